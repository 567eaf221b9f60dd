"""Checks every byte of an index in one pass. Imports no numba."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Ints, offsets_of, ranges, runs
from streamfm.format.header import PAGE_PIECES, Section
from streamfm.format.pieces import Chunk, page_ranges, piece_ranges, seed_of
from streamfm.pipeline.producer import Producer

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
