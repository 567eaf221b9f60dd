"""The codec of the records: their names, and where they lie among the positions.

A piece lists every record that has a position in its range, so a long record recurs in several.
It is one zstd frame:

    | first number | first start | count | lengths | lengths of the names | names |

Both arrays of lengths are stored a byte plane at a time, which compresses far better.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from zstandard import ZstdCompressor, ZstdDecompressor

from streamfm.arrays import Ints, Strings, offsets_of
from streamfm.format.header import Section
from streamfm.format.pieces import Chunk

_START = struct.Struct("<QQQ")


@dataclass(frozen=True)
class Records:
    """Some records of an index, in order."""

    numbers: Ints  #: counting from 0
    starts: Ints  #: the position of each one's first symbol
    lengths: Ints
    names: Strings

    def __len__(self) -> int:
        return len(self.numbers)

    @classmethod
    def join(cls, parts: Sequence[Records]) -> Records:
        """The records of all the parts."""
        columns = [(part.numbers, part.starts, part.lengths) for part in parts]
        numbers, starts, lengths = np.hstack([np.empty((3, 0), np.int64), *columns])
        return cls(numbers, starts, lengths, Strings.join([part.names for part in parts]))

    def take(self, which: Ints) -> Records:
        """The records at these places."""
        names = self.names.take(which)
        return Records(self.numbers[which], self.starts[which], self.lengths[which], names)

    def holding(self, positions: Ints) -> Ints:
        """The place among these records of the one that holds each position."""
        return np.searchsorted(self.starts, positions, "right") - 1


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece, where records are short."""
    return 4 << section.shift


def encode(records: Records, compressor: ZstdCompressor) -> bytes:
    """One piece, of consecutive records."""
    first = (records.numbers[0], records.starts[0]) if len(records) else (0, 0)
    lengths = np.concatenate([records.lengths, records.names.lengths])
    planes = lengths.view(np.uint8).reshape(-1, 8).T
    parts = _START.pack(*first, len(records)), planes.tobytes(), records.names.data.tobytes()
    return compressor.compress(b"".join(parts))


def decode(section: Section, chunk: Chunk, *, repeats: bool) -> Records:
    """A chunk's records, each once. Those that start in an earlier piece are the `repeats`."""
    decompress = ZstdDecompressor().decompress
    parts = []
    following = 0
    for piece, payload in zip(chunk.numbers.tolist(), chunk.payloads(), strict=True):
        data = decompress(payload)
        number, start, count = _START.unpack_from(data)
        skip = int(number < following or not (repeats or start >> section.shift == piece))
        following = number + count
        if count <= skip:
            continue
        body = np.frombuffer(bytearray(data), np.uint8)[_START.size :]
        lengths = body[: 16 * count].reshape(8, -1).T.copy().view(np.int64).ravel()
        names = Strings(body[16 * count :], offsets_of(lengths[count:])).slice(skip, count)
        starts = start + offsets_of(lengths[:count] + 1)[skip:-1]
        numbers = np.arange(number + skip, following)
        parts.append(Records(numbers, starts, lengths[skip:count], names))
    return Records.join(parts)
