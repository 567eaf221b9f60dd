"""Paired reads as one stream of patterns, in which each first read is followed by its second.

Cancelling abandons the reads under way, and closes the streams.
"""

from __future__ import annotations

import asyncio
import re
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from itertools import pairwise

import numpy as np

from streamfm.arrays import Strings, offsets_of
from streamfm.errors import InputError, UsageError, printable
from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.messages import place

#: Reads that were not said to be paired are checked for mates, up to this many.
_WATCHED = 1000


async def paired(
    streams: list[AsyncGenerator[PatternBlock]], paths: list[str], warn: Callable[[str], None]
) -> AsyncGenerator[PatternBlock]:
    """The reads of two files, in turn. Warns of the first pair whose names disagree."""
    blocks: list[PatternBlock | None] = [None, None]
    pairs, check = 0, _NameCheck()
    async with aclosing(streams[0]), aclosing(streams[1]):
        while True:
            one, two = [b or await anext(s, None) for b, s in zip(blocks, streams, strict=True)]
            if not (one and two):
                break
            size = min(len(one), len(two))
            mates = _single(one, paths[0]).slice(0, size), _single(two, paths[1]).slice(0, size)
            names = [block.names for block in mates]
            if _has_ids(one) and (at := await asyncio.to_thread(check.first_mismatch, *names)) >= 0:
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


async def interleaved(
    stream: AsyncGenerator[PatternBlock], path: str, warn: Callable[[str], None]
) -> AsyncGenerator[PatternBlock]:
    """The reads of one file, in blocks of whole pairs. Warns as `paired` does."""
    odd: list[PatternBlock] = []
    reads, check = 0, _NameCheck()
    async with aclosing(stream):
        async for block in stream:
            block = PatternBlock.join([*odd, _single(block, path)])
            size = len(block) // 2 * 2
            odd = [block.slice(size, len(block))] * (size < len(block))
            if not size:
                continue
            names = block.names
            if _has_ids(block) and (at := await asyncio.to_thread(check.in_turn, names)) >= 0:
                warn(
                    f"{place(path)}: read {reads + at + 1:,} is '{printable(names[at])}' but the "
                    f"next is '{printable(names[at + 1])}'; --interleaved needs each read to be "
                    "followed by its mate"
                )
            reads += size
            yield block.slice(0, size)
    if odd:
        raise InputError(
            f"{place(path)}: its last read, number {reads + 1:,}, has no mate; "
            "--interleaved needs each read to be followed by its mate"
        )


async def unpaired(
    stream: AsyncGenerator[PatternBlock], path: str, warn: Callable[[str], None]
) -> AsyncGenerator[PatternBlock]:
    """The blocks unchanged. Warns if the first reads look like interleaved mates."""
    names: list[bytes] = []
    async with aclosing(stream):
        async for block in stream:
            if len(names) < _WATCHED and block.last is None and _has_ids(block):
                names += block.names.slice(0, min(len(block), _WATCHED - len(names))).tolist()
                if mates := next((pair for pair in pairwise(names) if _are_mates(*pair)), None):
                    warn(
                        f"{place(path)}: '{printable(mates[0])}' and '{printable(mates[1])}' look "
                        "like mates, but are judged apart; --interleaved keeps pairs together"
                    )
                    names = [b""] * _WATCHED
            yield block


def _are_mates(one: bytes, two: bytes) -> bool:
    """Whether two names are like r/1 and r/2, or SRR1.7.1 and SRR1.7.2, or the same."""
    is_first = re.search(rb"(/|\.\d+\.)1$", one)
    return bool(one) and (one == two or (bool(is_first) and two == one[:-1] + b"2"))


def _has_ids(block: PatternBlock) -> bool:
    """Whether the patterns have names of their own, and are not just named by their text."""
    return not np.array_equal(block.names.data, block.patterns.data)


def _single(block: PatternBlock, path: str) -> PatternBlock:
    if block.last is not None:
        raise UsageError(
            f"{place(path)}: an entry gives several patterns, so it cannot be one read of a pair; "
            "give one --field with one value"
        )
    return block


class _NameCheck:
    """Checks that the reads of each pair have matching names.

    Mates have the same name, or names that differ in the last byte in the same way in every pair.
    """

    def __init__(self) -> None:
        self._way: int | None = None
        self._has_failed = False

    def in_turn(self, names: Strings) -> int:
        """For interleaved names: the first read that its mate does not follow, or -1."""
        firsts = np.arange(0, len(names) - 1, 2)
        return max(-1, 2 * self.first_mismatch(names.take(firsts), names.take(firsts + 1)))

    def first_mismatch(self, one: Strings, two: Strings) -> int:
        """The place of the first pair whose names disagree, or -1. It reports one at most."""
        if self._has_failed:
            return -1
        alike = int(np.append(one.lengths == two.lengths, False).argmin())
        first, second = one.slice(0, alike), two.slice(0, alike)
        differs = first.data != second.data
        lasts = first.offsets[1:][first.lengths > 0] - 1
        lasts = lasts[differs[lasts]]
        if len(lasts):
            ways = (first.data[lasts].astype(np.int64) << 8) | second.data[lasts]
            self._way = self._way or int(ways[0])
            differs[lasts[ways == self._way]] = False
        at = int(np.searchsorted(first.offsets, np.append(differs, True).argmax(), "right")) - 1
        self._has_failed = at < len(one)
        return at if self._has_failed else -1


def _zipped(one: PatternBlock, two: PatternBlock) -> PatternBlock:
    """The patterns of two blocks of one length, in turn."""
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
