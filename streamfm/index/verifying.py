"""Checks every byte of an index in one pass. Imports no numba."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.format.header import PAGE_PIECES, Section
from streamfm.format.pieces import page_ranges, piece_ranges, seed_of
from streamfm.pipeline.producer import Producer

_CHUNK_BYTES = 1 << 20


async def find_damage(producer: Producer) -> AsyncGenerator[str]:
    """Yields a line per fault. Raises `IndexFormatError` where the file ends early.

    It holds 16 bytes for each piece of a section. Cancelling stops the reads.
    """
    for section in producer.header.sections:
        if not section.pieces:
            continue
        pages = np.arange(-(-section.pieces // PAGE_PIECES))
        places = np.zeros((2, section.pieces), np.int64)
        for is_page in True, False:
            numbers = pages if is_page else np.flatnonzero(places[1])
            starts, ends = page_ranges(section, pages) if is_page else places[:, numbers]
            async with aclosing(
                _check(producer, section, numbers, starts, ends, places, is_page)
            ) as faults:
                async for fault in faults:
                    yield fault
    size = np.array([producer.header.size])
    async with aclosing(producer.read(size, size + 1)) as beyond:
        if any([len(block) async for block in beyond]):
            yield f"byte {size[0]:,}: the index ends here, but the file goes on"


async def _check(
    producer: Producer,
    section: Section,
    numbers: Ints,
    starts: Ints,
    ends: Ints,
    places: Ints,
    pages: bool,
) -> AsyncGenerator[str]:
    """Checks pieces, or pages. Of a sound page, it notes the places of the pieces."""
    if not len(numbers):
        return
    cuts = [0, *(last for _, last in runs(offsets_of(ends - starts), _CHUNK_BYTES))]
    seed = seed_of(producer.header, section, pages=pages)
    async with aclosing(producer.cut(numbers, starts, ends, cuts)) as chunks:
        async for chunk in chunks:
            failed = chunk.failures(seed)
            for at in np.searchsorted(numbers, failed).tolist():
                what = f"directory page {numbers[at]}" if pages else f"piece {numbers[at]}"
                where = f"bytes {starts[at]:,} to {ends[at] - 1:,}"
                also = ", so its pieces cannot be checked" if pages else ""
                yield f"{where}: {section.name}, {what}, fails its checksum{also}"
            if pages:
                sound = np.setdiff1d(chunk.numbers, failed)
                pieces = np.add.outer(sound * PAGE_PIECES, np.arange(PAGE_PIECES)).ravel()
                pieces = pieces[pieces < section.pieces]
                places[:, pieces] = piece_ranges(chunk, pieces)
