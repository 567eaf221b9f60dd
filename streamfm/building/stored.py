"""Reads whole sections of a local index, front to back, for a build that adds to it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.building.sorting import FLAG_BITS, INVERSE, SUFFIX
from streamfm.errors import StorageError
from streamfm.format import bwt, records, samples
from streamfm.format.alphabet import Symbols
from streamfm.format.header import PAGE_PIECES, Header, Kind, Section, damaged
from streamfm.format.pieces import Chunk, page_ranges, piece_ranges, seed_of

_LONGEST_HEADER = 1 << 16
_CHUNK_KEYS = 1 << 18


class Stored:
    """An index file. Nothing leaves here before its checksum has passed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                self.header = Header.unpack(file.read(_LONGEST_HEADER), str(path))
        except OSError as error:
            raise StorageError(f"{path}: cannot open: {error.strerror}") from error

    def rows(self) -> Iterator[Symbols]:
        """B, and then the padding of its last piece."""
        section = self.header[Kind.B]
        for chunk in self._chunks(section):
            decoded = bwt.allocate(section, len(chunk))
            bwt.decode(section, chunk, decoded)
            yield bwt.symbols_of(decoded, len(chunk) << section.shift)

    def samples(self) -> Iterator[Ints]:
        """The samples of both sections, as `sorting` makes them, but in no order."""
        for kind, flag in (Kind.SUFFIX_SAMPLES, SUFFIX), (Kind.INVERSE_SAMPLES, INVERSE):
            for chunk in self._chunks(self.header[kind]):
                keys, values = samples.decode(self.header[kind], chunk)
                rows, positions = (keys, values) if flag == SUFFIX else (values, keys)
                yield np.stack([rows, positions << FLAG_BITS | flag], axis=1)

    def records(self) -> Iterator[records.Records]:
        """Every record, in order."""
        section = self.header[Kind.RECORDS]
        return (records.decode(section, chunk, repeats=False) for chunk in self._chunks(section))

    def _chunks(self, section: Section) -> Iterator[Chunk]:
        most = max(1, _CHUNK_KEYS >> section.shift)
        with self.path.open("rb") as pages, self.path.open("rb") as pieces:
            for first in range(0, section.pieces, PAGE_PIECES):
                number = np.array([first // PAGE_PIECES])
                page = self._read(pages, section, number, page_ranges(section, number), pages=True)
                end = min(first + PAGE_PIECES, section.pieces)
                for start in range(first, end, most):
                    numbers = np.arange(start, min(start + most, end))
                    yield self._read(pieces, section, numbers, piece_ranges(page, numbers))

    def _read(
        self,
        file: BinaryIO,
        section: Section,
        numbers: Ints,
        places: tuple[Ints, Ints],
        *,
        pages: bool = False,
    ) -> Chunk:
        starts, ends = places
        file.seek(starts[0])
        data: Bytes = np.frombuffer(bytearray(file.read(ends[-1] - starts[0])), np.uint8)
        chunk = Chunk(numbers, data, np.append(starts, ends[-1]) - starts[0])
        if len(data) < chunk.offsets[-1]:
            raise damaged(str(self.path), "it is cut short")
        if chunk.failures(seed_of(self.header, section, pages=pages)):
            raise damaged(str(self.path), f"a checksum fails in the section '{section.name}'")
        return chunk
