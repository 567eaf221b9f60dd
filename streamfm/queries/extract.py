"""Finds regions by their records' names, and reads their text within the budget."""

from __future__ import annotations

import operator
import re
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings, offsets_of, ranges, runs
from streamfm.errors import InputError, StreamFMError, printable
from streamfm.jit import kernel
from streamfm.reader.backend import Backend
from streamfm.session.excerpts import RANGE_SYMBOLS, read_ranges
from streamfm.session.patterns import as_bytes
from streamfm.session.query import Question, require_samples
from streamfm.session.results import as_text, reply_refusal, text_limit
from streamfm.session.session import Session

#: A string as in samtools, 1-based and inclusive; or `(name, start, end)`, 0-based and half-open.
Region = str | bytes | tuple[str | bytes, int, int]

_RANGE = re.compile(rb"(.*):(?=-?\d)(\d[\d,]*)?(?:-(\d[\d,]*)?)?", re.DOTALL)
_PART = 60 << 10  # a multiple of the width of a line of FASTA
_COMPLEMENTS = bytes.maketrans(b"ACGTURYKMBVDHacgturykmbvdh", b"TGCAAYRMKVBHDtgcaayrmkvbhd")


class Excerpts(NamedTuple):
    """Consecutive parts of regions. Each region has one or more, and all but its last are full."""

    regions: Ints  #: the number of each part's region
    offsets: Ints  #: where the part starts in its region: a multiple of 60
    text: Strings


def reverse_complement(text: Strings, which: Flags) -> None:
    """Replaces these sequences by their reverse complements, ambiguity codes included."""
    for at in np.flatnonzero(which).tolist():
        region = text.data[text.offsets[at] : text.offsets[at + 1]]
        region[:] = np.frombuffer(region[::-1].tobytes().translate(_COMPLEMENTS), np.uint8)


class _Reading(NamedTuple):
    name: bytes
    start: int
    end: int | None
    least: int = 0  #: symbols; an inclusive range cannot be empty
    is_fallback: bool = False  #: whether it counts only if no other reading names a record


@dataclass(frozen=True)
class Extract(Question):
    """The text of each region."""

    name = "extract"
    subject = "region"

    def checked(self, backend: Backend) -> Self:
        require_samples(backend, "extract")
        if backend.one_pass(locating=True):
            raise backend.second_pass_error("extracting takes many passes", locating=True)
        return self

    async def reply_sizes(
        self, session: Session, subjects: list[Region]
    ) -> list[int | StreamFMError]:
        (starts, ends), errors = await resolve_each(session.backend, subjects)
        return [
            errors.get(at) or reply_refusal(self, session.backend, 1, size) or size
            for at, size in enumerate((ends - starts).tolist())
        ]

    async def outcomes(self, session: Session, subjects: list[Region]) -> list[bytes]:
        texts: list[list[bytes]] = [[] for _ in subjects]
        with session.using() as backend:
            async with aclosing(extract_parts(backend, subjects)) as blocks:
                async for parts in blocks:
                    for region, text in zip(parts.regions.tolist(), parts.text, strict=True):
                        texts[region].append(text)
        return [b"".join(parts) for parts in texts]

    def reply(self, outcome: bytes) -> dict[str, Any]:
        return {"text": as_text(outcome)}


async def extract_parts(backend: Backend, regions: Sequence[Region]) -> AsyncGenerator[Excerpts]:
    """Checks all the regions, then yields their text in order. Cancelling abandons the rest."""
    Extract().checked(backend)
    (starts, ends), errors = await resolve_each(backend, regions)
    for error in errors.values():
        raise error
    counts = (-(-(ends - starts) // _PART)).clip(1)
    owners = np.repeat(np.arange(len(counts)), counts)
    offsets = ranges(np.zeros_like(counts), counts) * _PART
    starts = starts[owners] + offsets
    ends = ends[owners].clip(max=starts + _PART)
    for first, last in runs(offsets_of(ends - starts + RANGE_SYMBOLS), text_limit(backend)):
        text = await read_ranges(backend, starts[first:last], ends[first:last])
        yield Excerpts(owners[first:last], offsets[first:last], text)


async def resolve_each(
    backend: Backend, regions: Sequence[Region]
) -> tuple[Ints, dict[int, InputError]]:
    """The positions of the regions, as a row of starts and one of ends, and the errors of any."""
    readings = [_readings(region) for region in regions]
    found = await _find(backend, {reading.name for some in readings for reading in some})
    spans, errors = np.zeros((2, len(regions)), np.int64), {}
    for number, some in enumerate(readings):
        known = [reading for reading in some if reading.name in found]
        if not known:
            plain = [reading for reading in some if not reading.is_fallback]
            missing = " or ".join(dict.fromkeys(printable(r.name) for r in (plain[-1], some[-1])))
            errors[number] = InputError(
                f"{backend.name}: no record is named {missing}; `info --records` lists them"
            )
            continue
        known = [reading for reading in known if not reading.is_fallback] or known[:1]
        (name, start, end, least, _), places = known[0], found[known[0].name]
        origin, length = places[0]
        end = length if end is None else end
        if len(known) > 1:
            problem = "is also a region of another record; put the name in braces, as in {NAME}"
        elif len(places) > 1:
            problem = "is the name of several records; rebuild the index with distinct names"
        elif not 0 <= start <= end - least or end > length:
            problem = f"has {length:,} symbols, and no range {start + 1}-{end} (1-based, inclusive)"
        else:
            spans[:, number] = origin + start, origin + end
            continue
        errors[number] = InputError(f"{backend.name}: {printable(name)} {problem}")
    return spans, errors


def _readings(region: Region) -> list[_Reading]:
    """What a region may mean, since a name may itself end like a range."""
    if isinstance(region, tuple | list):
        name, start, end = region
        return [_Reading(as_bytes(name), operator.index(start), operator.index(end))]
    readings = [_Reading(as_bytes(region), 0, None)]
    if match := _RANGE.fullmatch(readings[0].name):
        first, last = (
            None if digits is None else int(digits.replace(b",", b"")[:100])
            for digits in match.group(2, 3)
        )
        start = 0 if first is None else first - 1
        readings.append(_Reading(match[1], start, last, 1, first is None or last is None))
    quoted = [one for one in readings if one.name[:1] + one.name[-1:] == b"{}"]
    return readings + [one._replace(name=one.name[1:-1], is_fallback=True) for one in quoted]


async def _find(backend: Backend, names: set[bytes]) -> dict[bytes, list[tuple[int, int]]]:
    """The start and length of the first two records with each of these names."""
    packed = Strings.of(names)
    wanted = np.sort(_hashes(packed.data, packed.offsets))
    found: dict[bytes, list[tuple[int, int]]] = {}
    if not names:
        return found
    async with backend.admitted(1), aclosing(backend.all_records()) as blocks:
        async for block in blocks:
            hashes = _hashes(block.names.data, block.names.offsets)
            nearest = wanted.take(np.searchsorted(wanted, hashes), mode="clip")
            for i in np.flatnonzero(nearest == hashes).tolist():
                if (name := block.names[i]) in names and len(found.setdefault(name, [])) < 2:
                    found[name].append((int(block.starts[i]), int(block.lengths[i])))
    return found


@kernel
def _hashes(data: Bytes, offsets: Ints) -> Ints:
    hashes = np.zeros(len(offsets) - 1, np.int64)
    for i in range(len(hashes)):
        for byte in data[offsets[i] : offsets[i + 1]]:
            hashes[i] = (hashes[i] + byte + 1) * 0x100000001B3
    return hashes
