"""Reads a finished index file from blocking code, to add to it or to rebuild it."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, closing
from pathlib import Path
from typing import TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.engine.info import find_damage, stream_records
from streamfm.engine.producer import Producer
from streamfm.errors import StorageError
from streamfm.format import bwt, records, samples
from streamfm.format.alphabet import Symbols
from streamfm.format.codecs import decode
from streamfm.format.header import Header, damaged
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind, Section
from streamfm.indexer.suffixes import FLAG_BITS, INVERSE, SUFFIX
from streamfm.threads import Bridge, run_blocking

T = TypeVar("T")
_LONGEST_HEADER = 1 << 16
_CHUNK_KEYS = 1 << 20
_BUFFER_BYTES = 1 << 20


class Stored:
    """An index file. Nothing leaves here before its checksum has passed."""

    def __init__(self, path: Path, name: str = "") -> None:
        """`name` is what messages call it, if it is a copy."""
        self.path, self.name = path, name or str(path)
        try:
            with path.open("rb") as file:
                self.header = Header.unpack(file.read(_LONGEST_HEADER), self.name)
        except OSError as error:
            raise StorageError(f"{path}: cannot open: {error.strerror}") from error

    def verify(self, check: Callable[[], None]) -> None:
        """Raises at the first fault. Ranking and merging rely on the sections to agree."""

        async def first_fault() -> str | None:
            async with await Producer.open(self.path.absolute()) as producer:
                producer.buffer = _BUFFER_BYTES
                async with aclosing(find_damage(producer)) as faults:
                    return await anext(faults, None)

        if fault := run_blocking(first_fault(), check):
            raise damaged(self.name, fault)

    def rows(self) -> Iterator[Symbols]:
        """B, in order."""
        section = self.header[Kind.B]
        for chunk in self.chunks(section):
            first, end = chunk.keys(section.shift)
            yield bwt.symbols_of(decode(section, chunk), min(end, self.header.rows) - first)

    def samples(self) -> Iterator[Ints]:
        """The samples of each section that has any, as `sort_block` makes them, but in no order."""
        for kind, flag in (Kind.SUFFIX_SAMPLES, SUFFIX), (Kind.INVERSE_SAMPLES, INVERSE):
            for keys, values in self.sample_pieces(kind) if self.header.has(kind) else ():
                rows, positions = (keys, values) if flag == SUFFIX else (values, keys)
                yield np.stack([rows, positions << FLAG_BITS | flag], axis=1)

    def sample_pieces(self, kind: Kind) -> Iterator[tuple[Ints, Ints]]:
        """The keys and values of each piece of a section of samples. One can be large."""
        section = self.header[kind]
        for chunk in self.chunks(section):
            yield from (samples.decode(section, chunk.slice(n, n + 1)) for n in range(len(chunk)))

    def records(self) -> Iterator[records.Records]:
        """Every record in order, with all its fields."""
        return self._read(lambda file: stream_records(file, list(self.header.field_sections)))

    def chunks(self, section: Section) -> Iterator[Chunk]:
        """Every piece of a section."""
        return self._read(lambda file: file.whole(section, max(1, _CHUNK_KEYS >> section.shift)))

    def _read(self, stream: Callable[[Producer], AsyncGenerator[T]]) -> Iterator[T]:
        async def items() -> AsyncGenerator[T]:
            async with await Producer.open(self.path.absolute()) as producer:
                producer.buffer = _BUFFER_BYTES
                async with aclosing(stream(producer)) as found:
                    async for item in found:
                        yield item

        with closing(Bridge()) as bridge:
            yield from bridge.iterate(items())
