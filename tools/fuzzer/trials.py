"""One case: a forged index, a way to open it, and a query."""

import asyncio
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

from streamfm import Index, StreamFMError, budget, inspection, open_index
from streamfm.arrays import Strings
from streamfm.format.header import MANIFEST_NAME
from streamfm.format.sections import Kind
from streamfm.queries.explain import explain
from streamfm.scratch import space as scratch
from streamfm.storage import Access, Source
from streamfm.threads import Workers
from tests.cases import tuned
from tools.fuzzer import specimens
from tools.fuzzer.forging import Forgery, changed_manifest, sealed_manifest
from tools.fuzzer.specimens import Specimen

BUDGET = 32 << 20
_TUNED_BUDGET = 256 << 20  # as `tuned` has it
_SEARCHED = Kind.LOOKUP, Kind.TABLE, Kind.B
_LOCATED = *_SEARCHED, Kind.SUFFIX_SAMPLES, Kind.RECORDS
_READ = Kind.TABLE, Kind.B, Kind.INVERSE_SAMPLES, Kind.RECORDS, Kind.TEXT
#: How an index is opened: by `open_index`, or for a dictionary by `tuned`.
WAYS: dict[str, Any] = {
    "resident": None,
    "piped": None,
    "streamed": {},
    "in small chunks": {"chunk": 1, "widest_chunk": 1},
    "in short runs": {"run_steps": 40, "weeding": True},
    "partly resident": {"resident": 12_000},
    "spilled": {"working_bytes": 30_000, "scratch": 1 << 26},
}
#: The share of the cases that slow queries, ways and specimens get, where others get 1.
_SHARES = {"spilled": 0.2, "in small chunks": 0.3, "in short runs": 0.5, "streamed": 1.5}
_SHARES |= {"mismatches": 0.5, "locate mismatches": 0.3, "matches with hits": 0.4, "count": 2}
_SHARES |= {"resident": 0.7, "piped": 0.5, "partly resident": 0.7}
_SHARES |= {"locate context": 0.5, "locate whole records": 0.5, "locate per record": 0.5}
_SHARES |= {"every-byte": 0.2, "dna-long": 0.3, "collection": 0.5}
_GOLDEN_SHARE = 0.15


def _chosen(rng: Random, names: Iterable[str]) -> str:
    shares = {name: _GOLDEN_SHARE if "/" in name else _SHARES.get(name, 1) for name in names}
    return rng.choices(list(shares), list(shares.values()))[0]


class InMemory(Source):
    """Bytes as a file."""

    name, access, local = "forged", Access.RANDOM, True

    def __init__(self, data: bytes) -> None:
        self._data, self.size = np.frombuffer(data, np.uint8), len(data)

    async def read(self, starts: Any, ends: Any, *, buffer: int) -> AsyncGenerator[Any]:
        parts = [self._data[a:b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
        if len(block := np.concatenate([self._data[:0], *parts])):
            yield block

    async def replaced(self) -> bool:
        return False

    async def close(self) -> None:
        pass


def _at_once(_: Workers, function: Callable[..., Any], *arguments: Any) -> asyncio.Future[Any]:
    """Stands in for a worker thread. Handing calls over would take much of a case's time."""
    future = asyncio.get_running_loop().create_future()
    try:
        future.set_result(function(*arguments))
    except Exception as error:
        future.set_exception(error)
    return future


async def _piped(data: bytes) -> AsyncGenerator[bytes]:
    yield data


@dataclass
class Question:
    """What a query may choose its arguments from."""

    rng: Random
    specimen: Specimen
    steep: bool = False  #: whether a table was changed so that searches do not narrow

    def patterns(self, count: int, *lengths: int) -> list[bytes]:
        """Parts of the records, some with one symbol changed. At times there are many more."""
        rng, found = self.rng, []
        records = [record for record in self.specimen.records if len(record) > 30]
        least = 6 * (len(records[0]) > 10_000)  # so that the hits stay few
        for record in rng.choices(records, k=count * (12 if rng.random() < 0.06 else 1)):
            start = rng.randrange(len(record) - 8)
            part = bytearray(record[start : start + max(least, rng.choice(lengths))])
            if rng.random() < 0.2:
                part[rng.randrange(len(part))] = rng.choice(record)
            found.append(bytes(part))
        return found

    def degenerate(self) -> list[bytes]:
        """Patterns with codes. Without a guard, a run of them would branch for ever."""
        coded = [pattern.replace(b"A", b"R") for pattern in self.patterns(3, 8, 14)]
        return coded + [b"N" * 16] * (self.steep and len(self.specimen.records[0]) < 999)

    def regions(self) -> list[Any]:
        rng, records = self.rng, self.specimen.records
        numbers = rng.choices(range(len(records)), k=3)
        ends = [sorted(rng.choices(range(min(len(records[n]), 999) + 1), k=2)) for n in numbers]
        parts = [(f"r{n}", *own) for n, own in zip(numbers, ends, strict=True)]
        return [*parts, f"r{rng.randrange(len(records))}"]

    def maybe(self, value: Any) -> Any:
        return self.rng.choice([None, value])

    @property
    def dna(self) -> bool:
        return self.specimen.files[0].header.alphabet.is_dna

    @property
    def field(self) -> str:
        return self.rng.choice(["record", *self.specimen.files[0].header.fields])

    @property
    def both(self) -> bool:
        return self.dna and self.rng.random() < 0.5


async def _explain(index: Index, q: Question) -> Any:
    if q.specimen.manifest:
        return None
    return (await explain(index._session.backend, q.patterns(1, 3, 8)[0])).bounds


def _locate(index: Index, q: Question, **options: Any) -> Awaitable[Any]:
    patterns = q.patterns(2, 8, 14) if "mismatches" in options else q.patterns(6, 3, 6, 12, 30)
    return index.locate(patterns, both_strands=q.both, max_hits=q.maybe(3), **options)


async def _listed(items: AsyncGenerator[Any]) -> list[Any]:
    async with aclosing(items):
        return [item async for item in items]


_SWEPT = (*_LOCATED, *_READ, Kind.FIELD)
#: The sections that each query reads, and how it is asked of an open index.
QUERIES: dict[str, tuple[tuple[Kind, ...], Callable[[Index, Question], Awaitable[Any]]]] = {
    "count": (_SEARCHED, lambda i, q: i.count(q.patterns(20, 1, 3, 9, 50), both_strands=q.both)),
    "intervals": (_SEARCHED, lambda i, q: i.intervals(q.patterns(10, 2, 9, 30))),
    "mismatches": (
        _SEARCHED,
        lambda i, q: i.count(q.patterns(2, 2, 7, 12), mismatches=q.rng.randint(1, 1 + q.dna)),
    ),
    "degenerate": (_SEARCHED, lambda i, q: i.count(q.degenerate(), degenerate=q.dna)),
    "estimate": (_SEARCHED[:2], lambda i, q: i.estimate(q.patterns(30, 2, 9), both_strands=q.both)),
    "longest suffix": (
        _SEARCHED,
        lambda i, q: i.longest_suffix(q.patterns(10, 2, 9, 30), both_strands=q.both),
    ),
    "screen": (
        _SEARCHED,
        lambda i, q: i.screen(
            q.patterns(4, 5, 50), q.rng.randint(1, 14), words=not q.dna and bool(q.maybe(True))
        ),
    ),
    "matches": (_SEARCHED, lambda i, q: i.matches(q.patterns(3, 12, 40), q.rng.randint(2, 12))),
    "matches with hits": (_LOCATED, lambda i, q: i.matches(q.patterns(2, 30), 8, max_hits=2)),
    "explain": (_SEARCHED[1:], _explain),
    "locate": (_LOCATED, _locate),
    "locate per record": (_LOCATED, lambda i, q: _locate(i, q, per_record=True)),
    "locate mismatches": (_LOCATED, lambda i, q: _locate(i, q, mismatches=1)),
    "edits": (
        _SWEPT,
        lambda i, q: i.locate(q.patterns(2, 14, 40), edits="10%", both_strands=q.both),
    ),
    "count by": (
        _SWEPT,
        lambda i, q: i.count(q.patterns(4, 6, 12), by=q.field, whole_words=not q.dna),
    ),
    "screen by": (_SWEPT, lambda i, q: i.screen(q.patterns(3, 50), 12, by=q.field)),
    "find": (_SWEPT, lambda i, q: i.find(q.patterns(2, 3, 12), all=True, show=q.field)),
    "locate context": ((*_LOCATED, *_READ), lambda i, q: _locate(i, q, context=5)),
    "locate whole records": (
        (*_LOCATED, *_READ),
        lambda i, q: i.locate(q.patterns(3, 9, 20), max_hits=2, whole_record=True),
    ),
    "extract": (_READ, lambda i, q: i.extract(q.regions())),
}
#: Likewise for those that take a location.
INSPECTIONS: dict[str, tuple[tuple[Kind, ...], Callable[[Any], Awaitable[Any]]]] = {
    "info": ((), inspection.read_info),
    "records": ((Kind.RECORDS,), lambda location: _listed(inspection.read_records(location))),
    "verify": ((), lambda location: _listed(inspection.verify(location))),
}


def _check(answer: Any) -> None:
    """An answer may be wrong, but the kernels that print it rely on this much."""
    if isinstance(answer, np.ndarray):
        assert answer.dtype == np.int8 or answer.min(initial=0) >= 0, "a number is negative"
    elif isinstance(answer, Strings):
        assert answer.offsets[-1] == len(answer.data), "strings do not fill their bytes"
        _check(answer.lengths)
    elif isinstance(answer, list):
        for item in answer:
            _check(item)
    elif isinstance(answer, str):
        assert answer.isprintable(), "a message has a control character"
    elif hasattr(answer, "__dataclass_fields__"):
        _check(list(vars(answer).values()))


@dataclass
class Trial:
    """A case that is ready to run."""

    question: Question
    query: str
    way: str
    notes: list[str]
    location: bytes | str

    def __str__(self) -> str:
        changes = "; ".join(self.notes) or "nothing"
        return f"{self.query} on {self.question.specimen.name}, {self.way}; changed {changes}"

    @property
    def _tuning(self) -> dict | None:
        return None if self.question.specimen.manifest else WAYS[self.way]

    @property
    def budget(self) -> int:
        return _TUNED_BUDGET if self._tuning is not None and self.query in QUERIES else BUDGET

    async def run(self) -> StreamFMError | None:
        """The error of ours that it gave, if any. Any other exception is a finding."""
        location = self.location
        if isinstance(location, bytes):
            location = _piped(location) if self.way == "piped" else InMemory(location)
        try:
            if self.query in INSPECTIONS:
                return _check(await INSPECTIONS[self.query][1](location))
            if self._tuning is None:
                resident = None if WAYS[self.way] is None else 0
                opening = open_index(location, memory=BUDGET, resident=resident, threads=1)
            else:
                opening = tuned(location, **self._tuning)
            async with opening as index:
                return _check(await QUERIES[self.query][1](index, self.question))
        except StreamFMError as error:
            _check(str(error))
            return error


class Trials:
    """The cases of one seed. Each follows from its number alone."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.seed, self._specimens = seed, {own.name: own for own in specimens.load(folder)}
        self._folder = folder / "forged"
        self._folder.mkdir()
        Workers._start = _at_once
        scratch.default_folder = lambda: folder  # looking for one takes longer than most queries
        budget.available_memory = lambda: 2 * BUDGET  # what has no cap takes half of this

    def sound(self) -> list[Trial]:
        """Every query in every way on indexes that are not changed, which loads every kernel."""
        return [
            Trial(Question(Random(0), specimen), query, way, [], forgery.sealed())
            for specimen in map(self._specimens.get, ["repeats", "text-stored"])
            for forgery in [Forgery(specimen.files[0], None, Random(0))]
            for query in QUERIES | INSPECTIONS
            for way in WAYS
        ]

    def __getitem__(self, case: int) -> Trial:
        rng = Random(f"{self.seed} {case}")
        specimen = self._specimens[_chosen(rng, self._specimens)]
        kinds = {name: own for name, (own, _) in (QUERIES | INSPECTIONS).items()}
        query, way = _chosen(rng, kinds), _chosen(rng, WAYS)
        forgeries = [Forgery(file, specimen.twin, rng) for file in specimen.files]
        forgery, in_manifest = rng.choice(forgeries), specimen.manifest and rng.random() < 0.5
        if not in_manifest:
            forgery.change(kinds[query])
        question = Question(rng, specimen, any(n.startswith("steep") for n in forgery.notes))
        if not specimen.manifest:
            return Trial(question, query, way, forgery.notes, forgery.sealed())
        entries = zip(specimen.manifest["shards"], forgeries, strict=True)
        facts = specimen.manifest | {"shards": [self._shard(*pair) for pair in entries]}
        if in_manifest:
            facts, note = changed_manifest(rng, facts)
            forgery.notes.append(note)
        self._write(MANIFEST_NAME, sealed_manifest(facts))
        return Trial(question, query, way, forgery.notes, str(self._folder))

    def _shard(self, entry: dict, forgery: Forgery) -> dict:
        """Writes a shard, and returns an entry that agrees with it."""
        self._write(entry["path"], forgery.sealed())
        header = forgery.header
        own = {"records": header.records, "symbols": header.symbols, "size": header.size}
        return entry | own | {"checksum": f"{header.checksum:016x}"}

    def _write(self, name: str, data: bytes) -> None:
        """It overwrites in place, since some file systems flush a file that was emptied first."""
        with open(os.open(self._folder / name, os.O_WRONLY | os.O_CREAT), "wb") as file:
            file.write(data)
            file.truncate()
