"""Streams the pieces of a section that are asked for, in file order. Imports no numba.

A *pass* is a run of reads that only move forward. The front of the file, up to some offset, is kept
in memory and read from there: at first the head, and later as many sections as `keep` loads.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from itertools import pairwise

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.errors import IndexFormatError
from streamfm.format.header import PAGE_PIECES, Header, Section, damaged
from streamfm.format.pieces import Chunk, page_ranges, piece_ranges, seed_of
from streamfm.storage import Location, Source, open_source
from streamfm.storage.source import SourceOwner

_FIRST_READ = 4096
_PAGES_PER_CHUNK = 256


class Producer(SourceOwner):
    """An open index file. Cancelling any coroutine here leaves it usable."""

    header: Header

    def __init__(self, source: Source) -> None:
        self.source = source
        self.buffer = 8 << 20  #: how far the source may read ahead
        self.passes = 1
        self.position = 0  #: where the last read of the source ended
        self.kept = 0  #: how much of the front is in memory
        self._front: Bytes = np.empty(0, np.uint8)

    @classmethod
    async def open(cls, location: Location) -> Producer:
        """Opens a file, and reads and checks its header. Cancelling leaves nothing open."""
        self = cls(source := await open_source(location))
        try:
            await self._load(_FIRST_READ)
            await self._load(Header.length_in(self._front[: self.kept].tobytes(), source.name))
            self.header = Header.unpack(self._front[: self.kept].tobytes(), source.name)
        except BaseException:
            await source.close()
            raise
        return self

    def check_size(self) -> None:
        """Refuses a file that is known to be cut short."""
        if self.source.size is not None and self.source.size < self.header.size:
            raise self._truncated(self.source.size)

    def reserve(self, end: int) -> None:
        """Makes room to keep the file up to an offset. Untouched, it costs no memory."""
        if end > len(self._front):
            front, self._front = self._front, np.empty(end, np.uint8)
            self._front[: self.kept] = front[: self.kept]

    async def keep(self, end: int) -> None:
        """Loads the file up to an offset. If cancelled, it goes on from there the next time."""
        await self._load(end)
        if self.kept < end:
            raise self._truncated(self.kept)

    async def chunks(
        self, section: Section, pieces: Ints, cuts: Iterable[int]
    ) -> AsyncGenerator[Chunk]:
        """Yields these pieces, cut into chunks at these places. `verify` each before using it."""
        starts, ends = await self._find(section, pieces)
        async with aclosing(self.cut(pieces, starts, ends, cuts)) as chunks:
            async for chunk in chunks:
                yield chunk

    async def whole(self, section: Section, per_chunk: int) -> AsyncGenerator[Chunk]:
        """Every piece of a section, verified, in chunks of so many."""
        cuts = [*range(0, section.pieces, per_chunk), section.pieces]
        async with aclosing(self.chunks(section, np.arange(section.pieces), cuts)) as chunks:
            async for chunk in chunks:
                self.verify(section, chunk)
                yield chunk

    def verify(self, section: Section, chunk: Chunk, *, pages: bool = False) -> None:
        """Checks a chunk's checksums, on any thread."""
        if failed := chunk.failures(seed_of(self.header, section, pages=pages)):
            what = "directory page" if pages else "piece"
            message = f"{what} {failed[0]} of the {section.name} fails its checksum"
            raise damaged(self.source.name, message.replace("the B", "B"))

    async def cut(
        self, numbers: Ints, starts: Ints, ends: Ints, cuts: Iterable[int]
    ) -> AsyncGenerator[Chunk]:
        """Reads the ranges, and yields those from each cut to the next as a chunk."""
        offsets = offsets_of(ends - starts)
        joined = np.flatnonzero(starts[1:] != ends[:-1])
        merged = starts[np.append(0, joined + 1)], ends[np.append(joined, -1)]
        block: Bytes | None = np.empty(0, np.uint8)
        async with aclosing(self.read(*merged)) as blocks:
            for first, last in pairwise(cuts):
                data, filled = np.empty(offsets[last] - offsets[first], np.uint8), 0
                while filled < len(data):
                    if block is None or not len(block):
                        block = await anext(blocks, None)
                    if block is None:
                        at = np.searchsorted(offsets, offsets[first] + filled, "right") - 1
                        raise self._truncated(int(ends[at]) - 1)
                    size = min(len(block), len(data) - filled)
                    data[filled : filled + size], block = block[:size], block[size:]
                    filled += size
                yield Chunk(numbers[first:last], data, offsets[first : last + 1] - offsets[first])

    async def read(self, starts: Ints, ends: Ints) -> AsyncGenerator[Bytes]:
        """As `Source.read`, but from memory as far as the file is kept."""
        kept = self.kept
        inside = int(np.searchsorted(starts, kept))
        for start, end in zip(starts[:inside].tolist(), ends[:inside].tolist(), strict=True):
            yield self._front[start : min(end, kept)]
        outside = int(np.searchsorted(ends, kept, "right"))
        if outside < len(ends):
            starts, ends = starts[outside:].clip(kept), ends[outside:]
            self.passes += int(starts[0] < self.position)
            self.position = int(ends[-1])
            async with aclosing(self.source.read(starts, ends, buffer=self.buffer)) as blocks:
                async for block in blocks:
                    yield block

    async def _load(self, end: int) -> None:
        if self.kept < end:
            self.reserve(end)
            try:
                async with aclosing(self.read(np.array([self.kept]), np.array([end]))) as blocks:
                    async for block in blocks:
                        self._front[self.kept : self.kept + len(block)] = block
                        self.kept += len(block)
            finally:
                self.position = self.kept

    async def _find(self, section: Section, pieces: Ints) -> tuple[Ints, Ints]:
        """Where the pieces lie, from the pages of the directory that describe them."""
        firsts = np.flatnonzero(np.diff(pieces // PAGE_PIECES, prepend=-1))
        pages = pieces[firsts] // PAGE_PIECES
        cuts = [*range(0, len(pages), _PAGES_PER_CHUNK), len(pages)]
        starts, ends = np.empty_like(pieces), np.empty_like(pieces)
        async with aclosing(self.cut(pages, *page_ranges(section, pages), cuts)) as chunks:
            async for chunk in chunks:
                self.verify(section, chunk, pages=True)
                described = (chunk.numbers[[0, -1]] + [0, 1]) * PAGE_PIECES
                own = slice(*np.searchsorted(pieces, described))
                starts[own], ends[own] = piece_ranges(chunk, pieces[own])
        return starts, ends

    def _truncated(self, size: int) -> IndexFormatError:
        what = f"it is cut short, to at most {size:,} of its {self.header.size:,} bytes"
        return damaged(self.source.name, what)
