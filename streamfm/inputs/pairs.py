"""Paired reads as one stream of patterns, in which each first read is followed by its second.

Cancelling abandons the reads in hand, and closes the streams.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Strings, offsets_of
from streamfm.errors import InputError, printable
from streamfm.inputs.chunks import place
from streamfm.inputs.patterns import PatternBlock


async def paired(
    streams: list[AsyncGenerator[PatternBlock]], paths: list[str], warn: Callable[[str], None]
) -> AsyncGenerator[PatternBlock]:
    """The reads of two files, in turn. Warns of the first pair whose names disagree."""
    blocks: list[PatternBlock | None] = [None, None]
    pairs, warned = 0, False
    async with aclosing(streams[0]), aclosing(streams[1]):
        while True:
            one, two = [b or await anext(s, None) for b, s in zip(blocks, streams, strict=True)]
            if not (one and two):
                break
            size = min(len(one), len(two))
            mates = one.slice(0, size), two.slice(0, size)
            if not warned and (at := await asyncio.to_thread(_first_mismatch, *mates)) < size:
                warned = True
                warn(
                    f"read {pairs + at + 1:,} is '{printable(one.names[at])}' in {place(paths[0])} "
                    f"but '{printable(two.names[at])}' in {place(paths[1])}; "
                    "--mate needs the same reads in the same order"
                )
            yield await asyncio.to_thread(_zipped, *mates)
            blocks, pairs = [one.slice(size, len(one)), two.slice(size, len(two))], pairs + size
    if one or two:
        short, long = map(place, paths if two else paths[::-1])
        raise InputError(
            f"{short}: it ends at read {pairs:,}, but {long} goes on; "
            "--mate needs two files with the same reads in the same order"
        )


def _first_mismatch(one: PatternBlock, two: PatternBlock) -> int:
    """The first pair whose ids differ in more than a last byte, as in `/1`; else the length."""
    if np.array_equal(one.names.data, one.patterns.data):  # these reads have no ids
        return len(one)
    alike = int(np.append(one.names.lengths == two.names.lengths, False).argmin())
    first, second = one.names.slice(0, alike), two.names.slice(0, alike)
    differs = first.data != second.data
    differs[first.offsets[1:][first.lengths > 0] - 1] = False
    return int(np.searchsorted(first.offsets, np.append(differs, True).argmax(), "right")) - 1


def _zipped(one: PatternBlock, two: PatternBlock) -> PatternBlock:
    entries = None
    if one.entries is not None and two.entries is not None:
        entries = _alternating(one.entries, two.entries)
    return PatternBlock(
        _alternating(one.patterns, two.patterns), _alternating(one.names, two.names), entries
    )


def _alternating(one: Strings, two: Strings) -> Strings:
    lengths = np.stack([one.lengths, two.lengths], axis=1).ravel()
    is_first = np.tile([True, False], len(one)).repeat(lengths)
    data = np.empty(len(is_first), np.uint8)
    data[is_first], data[~is_first] = one.data, two.data
    return Strings(data, offsets_of(lengths))
