"""What an index says of itself, and the check of every byte. Imports no numba."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from streamfm.arrays import Ints, offsets_of, ranges, runs
from streamfm.format import records
from streamfm.format.header import PAGE_PIECES, VERSION, Header, Kind, Section
from streamfm.format.pieces import Chunk, page_ranges, piece_ranges, seed_of
from streamfm.pipeline.producer import Producer


@dataclass(frozen=True)
class Info:
    """The facts in an index's header. For a collection, sizes are sums over its shards."""

    records: int
    symbols: int  #: the records' total length
    unmatchable: int  #: how many of those match nothing, such as N in DNA
    alphabet: str  #: "dna", "protein" or "bytes"
    ignore_case: bool
    count_only: bool
    format_version: int
    shards: int
    size: int  #: in bytes
    sections: dict[str, int]  #: the bytes of each, in file order

    @classmethod
    def of(cls, header: Header) -> Info:
        """The facts of one file."""
        sections = {section.name: section.length for section in header.sections}
        return cls(
            records=header.records,
            symbols=header.symbols,
            unmatchable=header.symbols - sum(header.counts),
            alphabet=header.alphabet.kind,
            ignore_case=header.alphabet.ignore_case,
            count_only=not (header.has(Kind.SUFFIX_SAMPLES) and header.has(Kind.INVERSE_SAMPLES)),
            format_version=VERSION,
            shards=1,
            size=header.size,
            sections={"header": header.sections[0].offset, **sections},
        )


@dataclass(frozen=True)
class Stats:
    """The work done since an index was opened."""

    patterns: int
    symbols: int  #: of the patterns
    passes: int  #: over the storage; those over resident sections do not count
    reads: int
    bytes_read: int


async def stream_records(producer: Producer) -> AsyncGenerator[records.Records]:
    """Every record, in order, a piece or a few at a time. Cancelling stops the reads."""
    section = producer.header[Kind.RECORDS]
    async with aclosing(producer.whole(section, 2)) as chunks:
        async for chunk in chunks:
            if len(block := records.decode(section, chunk, repeats=False)):
                yield block


_CHUNK_BYTES = 1 << 20
_PAGES_PER_READ = 256


async def find_damage(producer: Producer) -> AsyncGenerator[str]:
    """Yields a line per fault. Raises `IndexFormatError` where the file ends early.

    It holds 24 bytes for each piece of a section. Cancelling stops the reads.
    """
    for section in producer.header.sections:
        async with aclosing(_check_section(producer, section)) as faults:
            async for fault in faults:
                yield fault
    size = np.array([producer.header.size])
    async with aclosing(producer.read(size, size + 1)) as beyond:
        if await anext(beyond, None) is not None:
            yield f"byte {size[0]:,}: the index ends here, but the file goes on"


async def _check_section(producer: Producer, section: Section) -> AsyncGenerator[str]:
    """Only a sound page is believed, so no size in the header can make this allocate much."""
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
            described.append((pieces, *piece_ranges(chunk, pieces)))
    for pieces, starts, ends in described:
        cuts = [0, *(last for _, last in runs(offsets_of(ends - starts), _CHUNK_BYTES))]
        async with aclosing(producer.cut(pieces, starts, ends, cuts)) as chunks:
            async for chunk in chunks:
                own = np.searchsorted(pieces, chunk.numbers)
                failed = chunk.failures(seed_of(producer.header, section))
                for fault in _faults(section, "piece", chunk, starts[own], ends[own], failed):
                    yield fault


def _faults(
    section: Section, what: str, chunk: Chunk, starts: Ints, ends: Ints, failed: list[int]
) -> list[str]:
    return [
        f"bytes {starts[at]:,} to {ends[at] - 1:,}: {section.name}, {what} {chunk.numbers[at]}, "
        "fails its checksum"
        for at in np.searchsorted(chunk.numbers, failed)
    ]
