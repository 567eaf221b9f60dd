"""What an index says of itself, and the check of every byte.

numba is imported only to decode pieces that have passed their checksums, for `find_damage`.
"""

from __future__ import annotations

import asyncio
import pickle
import tempfile
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import ExitStack, aclosing
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from streamfm.arrays import Ints, offsets_of, ranges, runs
from streamfm.engine.producer import Producer
from streamfm.format import fields as field_codec
from streamfm.format import records
from streamfm.format.header import Header
from streamfm.format.pieces import BadPiece, Chunk, bad_piece, page_ranges, piece_ranges, seed_of
from streamfm.format.sections import (
    PAGE_PIECES,
    RECORD,
    USUAL_SAMPLE_SPACING,
    Kind,
    Section,
    directory_bytes,
)
from streamfm.scratch.space import default_folder
from streamfm.storage import writing

if TYPE_CHECKING:
    from streamfm.format.audit import Audit


@dataclass(frozen=True)
class Info:
    """The facts in an index's header. For a collection, sizes are sums over its shards."""

    records: int
    symbols: int  #: the records' total length
    unmatchable: int  #: how many of those match nothing, such as N in DNA
    alphabet: str  #: "dna", "protein" or "bytes"
    ignore_case: bool
    count_only: bool
    format_version: int  #: for a collection, the highest among its shards
    shards: int
    size: int  #: in bytes
    sections: dict[str, int]  #: the bytes of each, in file order
    store_text: bool = False
    sample_spacing: int = USUAL_SAMPLE_SPACING  #: 0 if it only counts
    normalized: str = ""  #: the version of Unicode that normalised the text, if any did
    #: What `where`, `by` and `show` may name, with "record" first. A count-only index has none.
    fields: tuple[str, ...] = (RECORD,)
    kept_fields: tuple[str, ...] = ()  #: those that came from `keep`, which an append inherits

    @classmethod
    def of(cls, header: Header) -> Info:
        """The facts of one file."""
        sections = {section.name: section.length for section in header.sections}
        sampled = header.has(Kind.SUFFIX_SAMPLES)
        return cls(
            records=header.records,
            symbols=header.symbols,
            unmatchable=header.symbols - sum(header.counts),
            alphabet=header.alphabet.kind,
            ignore_case=header.alphabet.ignore_case,
            count_only=not sampled,
            format_version=header.version,
            shards=1,
            size=header.size,
            sections={"header": header.sections[0].offset, **sections},
            store_text=header.has(Kind.TEXT),
            sample_spacing=header[Kind.SUFFIX_SAMPLES].spacing if sampled else 0,
            normalized=header.alphabet.normalized,
            fields=(RECORD, *header.fields) if sampled else (),
            kept_fields=tuple(name for name in header.fields if header.field_sections[name].kept),
        )


@dataclass(frozen=True)
class Stats:
    """The work done since an index was opened."""

    patterns: int
    symbols: int  #: of the patterns
    passes: int  #: over the storage; those over resident sections do not count
    reads: int
    bytes_read: int
    scratch_bytes: int = 0  #: the most that spilled requests and a local copy took at once


_HELD_BYTES = 1 << 20  # of a section that waits for a later one; more goes to a temporary file
_BLOCK_BYTES, _RECORD_BYTES = 2 << 20, 64  # of one block; a record takes this beside its text


async def stream_records(
    producer: Producer, fields: Sequence[str] = ()
) -> AsyncGenerator[records.Records]:
    """Every record in order, a block at a time, in one pass. Cancelling stops the reads.

    The blocks carry the `fields` that are named. One that the file lacks is empty.
    """
    header = producer.header
    stored = [section for name, section in header.field_sections.items() if name in fields]
    sections = [header[Kind.RECORDS], *stored]
    with producer.naming_damage(), ExitStack() as stack:
        earlier = [await _held(producer, section, stack) for section in sections[:-1]]
        async with aclosing(producer.whole(sections[-1], 1)) as chunks:
            async for last in chunks:
                for block in _blocks(producer, sections, [*map(next, earlier), last]):
                    yield replace(block, fields={name: block.values(name) for name in fields})


async def _held(producer: Producer, section: Section, stack: ExitStack) -> Iterator[Chunk]:
    """Reads a whole section, and keeps its chunks as they are stored until they are asked for."""
    folder = str(default_folder())
    file = stack.enter_context(tempfile.SpooledTemporaryFile(_HELD_BYTES, dir=folder))  # noqa: SIM115
    async with aclosing(producer.whole(section, 1)) as chunks:
        async for chunk in chunks:
            with writing(folder):
                pickle.dump(chunk, file)
                file.flush()
    file.seek(0)
    return iter(lambda: pickle.load(file), None)


def _blocks(
    producer: Producer, sections: list[Section], chunks: list[Chunk]
) -> Iterable[records.Records]:
    """The records that start in the same pieces of the records and of some fields."""
    stored = list(zip(sections[1:], chunks[1:], strict=True))
    sizes = [field_codec.stated_bytes(*pair, expanded=False) for pair in stored]
    producer.afford(int(sum(sizes, records.stated_bytes(sections[0], chunks[0])).sum()))
    if not len(block := records.decode(sections[0], chunks[0], repeats=False)):
        return
    first, columns, lengths = int(block.numbers[0]), {}, block.names.lengths + _RECORD_BYTES
    for section, chunk in stored:
        column = field_codec.decode_runs(section, chunk).between(first, first + len(block))
        if column.counts.sum() != len(block):
            raise bad_piece(section, chunk.numbers[0], "disagrees with the records")
        columns[section.field] = column
        lengths += column.values.lengths.repeat(column.counts)
    for a, b in runs(offsets_of(lengths), _BLOCK_BYTES):
        values = {name: c.between(first + a, first + b).expanded() for name, c in columns.items()}
        part = block.slice(a, b)  # a copy, so that the caller does not hold on to the whole piece
        yield replace(part if b - a == len(block) else deepcopy(part), fields=values)


_CHUNK_BYTES = 1 << 20
_PAGES_PER_READ = 256


class _Contents:
    """Checks what the pieces say, up to the first fault. Later ones would only follow from it."""

    def __init__(self, producer: Producer, wanted: bool) -> None:
        self._producer, self.wanted = producer, wanted
        self._audit: Audit | None = None

    def fault_in(self, section: Section, chunk: Chunk) -> str | None:
        """Takes the next pieces, whose checksums have passed. It blocks."""
        from streamfm.format.audit import Audit

        self._audit = self._audit or Audit(self._producer.header, self._producer.afford)
        try:
            self._audit.add(section, chunk)
        except BadPiece as error:
            return f"bytes {section.offset:,} to {section.end - 1:,}: {error}"
        return None


async def find_damage(producer: Producer, *, contents: bool = True) -> AsyncGenerator[str]:
    """Yields a line per fault. Raises `IndexFormatError` where the file ends early.

    Without `contents` it decodes nothing. It holds 24 bytes for each piece of a section.
    Cancelling stops the reads.
    """
    checker = _Contents(producer, contents)
    for section in producer.header.sections:
        async with aclosing(_check_section(producer, section, checker)) as faults:
            async for fault in faults:
                checker.wanted = False
                yield fault
    size = np.array([producer.header.size])
    async with aclosing(producer.read(size, size + 1)) as beyond:
        if await anext(beyond, None) is not None:
            yield f"byte {size[0]:,}: the index ends here, but the file goes on"


async def _check_section(
    producer: Producer, section: Section, checker: _Contents
) -> AsyncGenerator[str]:
    """Yields the faults of a section's directory, and then those of its pieces.

    It believes only sound pages, so a wrong size in the header cannot make it allocate much.
    """
    described: list[tuple[Ints, Ints, Ints]] = []
    count = -(-section.pieces // PAGE_PIECES)
    for first in range(0, count, _PAGES_PER_READ):
        pages = np.arange(first, min(first + _PAGES_PER_READ, count))
        starts, ends = page_ranges(section, pages)
        async with aclosing(producer.cut(pages, starts, ends, [0, len(pages)])) as chunks:
            chunk = await anext(chunks)
        failed = chunk.failures(seed_of(producer.header, section, pages=True))
        for fault in _faults(section, "directory page", chunk, starts, ends, failed):
            yield f"{fault}, so its pieces cannot be checked"
        firsts = np.setdiff1d(pages, failed) * PAGE_PIECES
        if len(pieces := ranges(firsts, (section.pieces - firsts).clip(max=PAGE_PIECES))):
            try:
                described.append((pieces, *piece_ranges(chunk, pieces, section)))
            except BadPiece as fault_in_page:
                yield f"bytes {starts[0]:,} to {ends[-1] - 1:,}: {fault_in_page}"
    following, reached = 0, section.offset + directory_bytes(section.pieces)
    for pieces, starts, ends in described:
        # Each page repeats the end of the one before, and all bytes belong to a piece.
        before, adjacent = (
            np.append(reached, ends[:-1]),
            np.diff(pieces, prepend=following - 1) == 1,
        )
        astray = (starts < before) | (adjacent & (starts != before))
        astray |= (pieces == section.pieces - 1) & (ends != section.end)
        if astray.any():
            at = astray.argmax()
            error = bad_piece(section, pieces[at], "leaves a gap, or overlaps another")
            yield f"bytes {starts[at]:,} to {ends[at] - 1:,}: {error}"
            return
        following, reached = int(pieces[-1]) + 1, int(ends[-1])
        cuts = [0, *(last for _, last in runs(offsets_of(ends - starts), _CHUNK_BYTES))]
        async with aclosing(producer.cut(pieces, starts, ends, cuts)) as chunks:
            async for chunk in chunks:
                at = np.searchsorted(pieces, chunk.numbers)
                failed = chunk.failures(seed_of(producer.header, section))
                for fault in _faults(section, "piece", chunk, starts[at], ends[at], failed):
                    yield fault
                if checker.wanted and (
                    found := await asyncio.to_thread(checker.fault_in, section, chunk)
                ):
                    yield found


def _faults(
    section: Section, what: str, chunk: Chunk, starts: Ints, ends: Ints, failed: list[int]
) -> list[str]:
    return [
        f"bytes {starts[at]:,} to {ends[at] - 1:,}: {section.name}, {what} {chunk.numbers[at]}, "
        "fails its checksum"
        for at in np.searchsorted(chunk.numbers, failed)
    ]
