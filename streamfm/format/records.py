"""The codec of the records: their names, and where they lie among the positions.

A piece lists every record that has a position in its range, so a long record recurs in several.
It is one zstd frame:

    | first number | first start | count | lengths | lengths of the names | names |

Both arrays of lengths are stored a byte plane at a time, which compresses far better.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from zstandard import ZstdCompressor, ZstdDecompressor, ZstdError, frame_content_size

from streamfm.arrays import NO_INTS, Ints, Strings, offsets_of
from streamfm.errors import InputError
from streamfm.format.pieces import Chunk, bad_piece
from streamfm.format.sections import MAX_RECORDS_BYTES, MAX_ROWS, RECORD, Section

_START = struct.Struct("<QQQ")
_COPIES = 5  # decoding takes this many times the size of a frame's content, at most


@dataclass(frozen=True)
class Records:
    """Some records of an index, in order."""

    numbers: Ints  #: counting from 0
    starts: Ints  #: the position of each one's first symbol
    lengths: Ints
    names: Strings
    fields: dict[str, Strings] = field(default_factory=dict)  #: those that were asked for

    def __len__(self) -> int:
        return len(self.numbers)

    @classmethod
    def join(cls, parts: Sequence[Records]) -> Records:
        """The records of all the parts. A field that a part lacks is empty for its records."""
        if len(parts) == 1:
            return parts[0]
        columns = [(part.numbers, part.starts, part.lengths) for part in parts]
        numbers, starts, lengths = map(np.concatenate, zip([NO_INTS] * 3, *columns, strict=True))
        wanted = dict.fromkeys(name for part in parts for name in part.fields)
        fields = {name: Strings.join([part.values(name) for part in parts]) for name in wanted}
        return cls(numbers, starts, lengths, Strings.join([part.names for part in parts]), fields)

    def take(self, which: Ints) -> Records:
        """The records at these places."""
        names = self.names.take(which)
        fields = {name: values.take(which) for name, values in self.fields.items()}
        return Records(self.numbers[which], self.starts[which], self.lengths[which], names, fields)

    def slice(self, first: int, last: int) -> Records:
        """The records at the places from `first` up to `last`, sharing their memory with these."""
        columns = self.numbers[first:last], self.starts[first:last], self.lengths[first:last]
        fields = {name: values.slice(first, last) for name, values in self.fields.items()}
        return Records(*columns, self.names.slice(first, last), fields)

    def values(self, name: str) -> Strings:
        """A field's values: the names for `RECORD`, and empty ones if it is not in `fields`."""
        if name == RECORD:
            return self.names
        if name in self.fields:
            return self.fields[name]
        return Strings(np.empty(0, np.uint8), np.zeros(len(self) + 1, np.int64))

    def holding(self, positions: Ints) -> Ints:
        """For each position, the place among these records of the record that holds it."""
        return np.searchsorted(self.starts, positions, "right") - 1


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece, where records are short."""
    return 4 << section.shift


def stated_bytes(section: Section, chunk: Chunk) -> Ints:
    """The memory that decoding each piece takes, going by the size that its frame states."""
    return np.array([_COPIES * _stated_size(payload) for payload in chunk.payloads()], np.int64)


def _stated_size(frame: memoryview) -> int:
    """The size of a frame's content by its header, or 0 if no piece can have that size."""
    try:
        size = frame_content_size(frame)
    except ZstdError:
        return 0
    return size if _START.size <= size <= MAX_RECORDS_BYTES else 0


def encode(parts: Sequence[Records], compressor: ZstdCompressor) -> bytes:
    """One piece, of consecutive records. They come in parts, which saves joining their names."""
    parts = [part for part in parts if len(part)]
    first = (parts[0].numbers[0], parts[0].starts[0]) if parts else (0, 0)
    lengths = [part.lengths for part in parts] + [part.names.lengths for part in parts]
    count = sum(map(len, parts))
    size = _START.size + 16 * count + sum(len(part.names.data) for part in parts)
    if size > MAX_RECORDS_BYTES:
        raise InputError(
            f"the names of records {first[0] + 1:,} to {first[0] + count:,} take more than "
            f"{MAX_RECORDS_BYTES >> 20} MiB, which is too much for so little text; shorten them"
        )
    stream = compressor.compressobj(size)
    planes = np.concatenate([NO_INTS, *lengths]).view(np.uint8).reshape(-1, 8).T
    frame = [stream.compress(_START.pack(*first, count))]
    frame += [stream.compress(plane.tobytes()) for plane in planes]
    frame += [stream.compress(part.names.data.data) for part in parts]
    return b"".join([*frame, stream.flush()])


def decode(section: Section, chunk: Chunk, *, repeats: bool) -> Records:
    """A chunk's records, each once. Without `repeats`, only those that start in its pieces."""
    decompressor = ZstdDecompressor()
    parts = []
    following = reached = 0  # the number and the position of the record after those so far
    for piece, payload in zip(chunk.numbers.tolist(), chunk.payloads(), strict=True):
        if (listed := _parse(payload, decompressor)) is None or not _covers(listed, section, piece):
            raise bad_piece(section, piece, "has impossible records")
        if not len(listed):
            continue
        number, start = int(listed.numbers[0]), int(listed.starts[0])
        if number < following - 1 or (number < following) != (start < reached):
            raise bad_piece(section, piece, "has records out of order")
        skip = int(number < following or not (repeats or start >> section.shift == piece))
        following, reached = number + len(listed), int(listed.starts[-1] + listed.lengths[-1]) + 1
        parts.append(listed.slice(skip, len(listed)) if skip else listed)
    return Records.join(parts)


def _parse(frame: memoryview, decompressor: ZstdDecompressor) -> Records | None:
    """The records of one piece, if its sizes add up."""
    try:
        data = decompressor.decompress(frame) if _stated_size(frame) else b""
    except ZstdError:
        return None
    if len(data) < _START.size:
        return None
    number, start, count = _START.unpack_from(data)
    body = np.frombuffer(data, np.uint8)[_START.size :]
    if 16 * count > len(body) or not number <= start < MAX_ROWS:
        return None
    lengths = body[: 16 * count].reshape(8, 2 * count).T.copy().view(np.int64).ravel()
    if lengths.view(np.uint64).sum(dtype=np.float64) >= MAX_ROWS:  # as integers they could wrap
        return None
    characters = body[16 * count :].copy()
    del data, body
    names = Strings(characters, offsets_of(lengths[count:]))
    if names.offsets[-1] != len(names.data):
        return None
    starts = start + offsets_of(lengths[:count] + 1)[:-1]
    return Records(np.arange(number, number + count), starts, lengths[:count], names)


def _covers(records: Records, section: Section, piece: int) -> bool:
    """Whether these are the records of the piece's positions. The last piece may end early."""
    low, high = piece << section.shift, (piece + 1) << section.shift
    if not len(records):
        return low == section.extent
    starts, ends = records.starts, records.starts + records.lengths + 1
    reaches = piece == section.pieces - 1 or high <= ends[-1]
    inside = starts[-1] < high and ends[-1] <= section.extent
    return bool(starts[0] <= low < ends[0] and reaches and inside)
