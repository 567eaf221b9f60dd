"""Streams the pieces of a section that are asked for, in file order. Imports no numba.

A *pass* is a series of reads that only move forward. The front of the file is kept in memory and
read from there: at first the head, and later as many sections as `keep` loads. What follows may be
in a local copy. Only the rest is read from the source, and only that counts as a pass.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Iterable, Iterator
from contextlib import aclosing, contextmanager
from itertools import pairwise

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.budget import Budget
from streamfm.errors import IndexFormatError
from streamfm.format.header import Header, damaged
from streamfm.format.pieces import BadPiece, Chunk, page_ranges, piece_ranges, seed_of
from streamfm.format.sections import PAGE_PIECES, Kind, Section, directory_bytes
from streamfm.format.stated import afford
from streamfm.storage import Location, Source, open_source
from streamfm.storage.copy import LocalCopy
from streamfm.storage.ranges import Ranges
from streamfm.storage.source import SourceOwner

_FIRST_READ = 4096
_PAGES_PER_CHUNK = 256
_SMALL_DIRECTORY = 1 << 20  # bytes: about what a network brings in the time of one round trip
_NO_END = 1 << 62
_PIECE_BYTES = 128  # of the arrays that say where a piece lies


class Producer(SourceOwner):
    """An open index file. Cancelling any coroutine here leaves it usable."""

    header: Header

    def __init__(self, source: Source) -> None:
        self.source = source
        self.buffer = 8 << 20  #: how far the source may read ahead
        self.budget: Budget | None = None
        self.threads = 1  #: that each work on a chunk
        self.passes = 1
        self.position = 0  #: where the last read of the source ended
        self.kept = 0  #: how much of the front is in memory
        self.copy: LocalCopy | None = None
        self.copying = False  #: whether reads beyond the copy extend it, gaps included
        self._directories: dict[Section, Chunk] = {}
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

    async def close(self) -> None:
        """Removes the local copy, and closes the source."""
        if self.copy:
            self.copy.close()
        await self.source.close()

    def check_size(self) -> None:
        """Refuses a file that is known to be cut short."""
        if self.source.size is not None and self.source.size < self.header.size:
            raise self._truncated(self.source.size)

    def afford(self, size: int) -> None:
        """Refuses a chunk that takes so many bytes, if those of all threads would not fit."""
        afford(self.budget, size, self.source.name, 2 * self.threads)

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
        afford(self.budget, _PIECE_BYTES * section.pieces, self.source.name)
        cuts = [*range(0, section.pieces, per_chunk), section.pieces]
        async with aclosing(self.chunks(section, np.arange(section.pieces), cuts)) as chunks:
            async for chunk in chunks:
                self.verify(section, chunk)
                yield chunk

    @contextmanager
    def naming_damage(self) -> Iterator[None]:
        """Gives the fault that a decoder finds the name of this file."""
        try:
            yield
        except BadPiece as error:
            raise damaged(self.source.name, str(error)) from None

    def verify(self, section: Section, chunk: Chunk, *, pages: bool = False) -> None:
        """Checks a chunk's checksums, on any thread."""
        if failed := chunk.failures(seed_of(self.header, section, pages=pages)):
            if self.copy:
                self.copy.check()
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
                self.afford(length := int(offsets[last] - offsets[first]))
                data, filled = np.empty(length, np.uint8), 0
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
        wanted, copy = Ranges(starts, ends).within(kept, _NO_END), self.copy
        if copy and wanted and copy.start <= wanted.starts[0]:
            async for block in copy.read(wanted.within(copy.start, copy.end)):
                yield block
            wanted = wanted.within(copy.end, _NO_END)
        if not wanted:
            return
        fetched = wanted
        if not (copy and self.copying and copy.end <= wanted.starts[0] < copy.limit):
            copy = None
        else:
            fetched = Ranges(np.array([copy.end]), wanted.ends[-1:])
        self.passes += int(fetched.starts[0] < self.position)
        offset, self.position = int(fetched.starts[0]), int(fetched.ends[-1])
        async with aclosing(
            self.source.read(fetched.starts, fetched.ends, buffer=self.buffer)
        ) as blocks:
            async for block in blocks:
                if copy:
                    copy.extend(block)
                    # If this is cancelled, the rest is still to come.
                    self.position = offset + len(block)
                    block, offset = wanted.pick(block, offset), self.position
                if len(block):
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
        starts, ends = np.empty_like(pieces), np.empty_like(pieces)
        async with aclosing(self._directory(section, pieces[firsts] // PAGE_PIECES)) as chunks:
            async for chunk in chunks:
                described = (chunk.numbers[[0, -1]] + [0, 1]) * PAGE_PIECES
                some = slice(*np.searchsorted(pieces, described))
                with self.naming_damage():
                    starts[some], ends[some] = piece_ranges(chunk, pieces[some], section)
        return starts, ends

    async def _directory(self, section: Section, pages: Ints) -> AsyncGenerator[Chunk]:
        """These pages, verified. A small directory that is dear to go back to is read only once."""
        size, kept = directory_bytes(section.pieces), self._directories
        fits = size + sum(len(chunk.data) for chunk in kept.values()) <= self.buffer // 4
        is_swept = section.kind >= Kind.RECORDS  # it is read a block at a time, still forwards
        dear = (is_swept or not self.source.local) and section.end > self.kept
        if section not in kept and dear and fits and size <= _SMALL_DIRECTORY:
            every = np.arange(-(-section.pieces // PAGE_PIECES))
            [kept[section]] = [c async for c in self._pages(section, every, len(every))]
        if section in kept:
            yield kept[section]
        else:
            async with aclosing(self._pages(section, pages, _PAGES_PER_CHUNK)) as chunks:
                async for chunk in chunks:
                    yield chunk

    async def _pages(self, section: Section, pages: Ints, per_chunk: int) -> AsyncGenerator[Chunk]:
        cuts = [*range(0, len(pages), per_chunk), len(pages)]
        async with aclosing(self.cut(pages, *page_ranges(section, pages), cuts)) as chunks:
            async for chunk in chunks:
                self.verify(section, chunk, pages=True)
                yield chunk

    def _truncated(self, size: int) -> IndexFormatError:
        what = f"it is cut short, to at most {size:,} of its {self.header.size:,} bytes"
        return damaged(self.source.name, what)
