"""The codec of a field: a value for each record, stored as runs of equal values. Imports no numba.

A field has a piece for each piece of the records, with the values of the same records:

    | first number | records | runs | bytes of all values | zstd frame |
    frame = lengths of the runs | lengths of their values | their values

As in the records, both arrays of lengths are stored a byte plane at a time.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from zstandard import ZstdCompressor, ZstdDecompressor, ZstdError, frame_content_size

from streamfm.arrays import NO_INTS, Ints, Strings, offsets_of, ranges
from streamfm.errors import InputError, printable
from streamfm.format.pieces import BadPiece, Chunk, bad_piece
from streamfm.format.sections import MAX_RECORDS_BYTES, MAX_ROWS, Section

_START = struct.Struct("<QIIQ")
_FRAME_COPIES = 5  # decoding takes at most this many times the size of a frame's content
_RECORD_BYTES = 32  # and, beside two copies of the values, this much for each record
_LONG_RUN = 64  # with runs of this length, a loop in Python expands them faster than numpy


class FieldValues(NamedTuple):
    """One field of some records, whose numbers ascend."""

    numbers: Ints
    values: Strings

    def of(self, numbers: Ints) -> Strings:
        """The values of the records with these numbers. Raises `BadPiece` if one is missing."""
        places = self.numbers.searchsorted(numbers)
        if (places >= len(self.numbers)).any() or (self.numbers[places] != numbers).any():
            raise BadPiece("a field disagrees with the records")
        return self.values.take(places)


class FieldRuns(NamedTuple):
    """One field of some records: `counts[i]` records from number `firsts[i]` have `values[i]`."""

    firsts: Ints
    counts: Ints
    values: Strings

    @classmethod
    def blank(cls, first: int, end: int) -> FieldRuns:
        """Empty values for the records from `first` up to `end`."""
        return cls(np.array([first]), np.array([end - first]), Strings.of([b""])).between(0, end)

    @classmethod
    def join(cls, parts: Sequence[FieldRuns]) -> FieldRuns:
        """The runs of all the parts, in order."""
        firsts = np.concatenate([NO_INTS, *(part.firsts for part in parts)])
        counts = np.concatenate([NO_INTS, *(part.counts for part in parts)])
        return cls(firsts, counts, Strings.join([part.values for part in parts]))

    @property
    def span(self) -> tuple[int, int]:
        """The first record's number and the number after the last, or zeros if there is none."""
        if not len(self.firsts):
            return 0, 0
        return int(self.firsts[0]), int(self.firsts[-1] + self.counts[-1])

    def between(self, first: int, end: int) -> FieldRuns:
        """The runs of the records from number `first` up to `end`."""
        starts, ends = self.firsts.clip(first), (self.firsts + self.counts).clip(max=end)
        kept = np.flatnonzero(starts < ends)
        values = self.values.slice(kept[0], kept[-1] + 1) if len(kept) else Strings.of([])
        return FieldRuns(starts[kept], (ends - starts)[kept], values)

    def expanded(self) -> Strings:
        """A value for each record."""
        records = int(self.counts.sum())
        if records == len(self.counts):
            return self.values
        if records < _LONG_RUN * len(self.counts):
            return self.values.take(np.arange(len(self.counts)).repeat(self.counts))
        repeated = map(bytes.__mul__, self.values, self.counts.tolist())
        data = np.frombuffer(bytearray().join(repeated), np.uint8)
        return Strings(data, offsets_of(self.values.lengths.repeat(self.counts)))


def encode(name: str, runs: FieldRuns, compressor: ZstdCompressor) -> bytes:
    """One piece, of consecutive records."""
    (first, end), lengths = runs.span, runs.values.lengths
    if 8 * len(lengths) + len(runs.values.data) > MAX_RECORDS_BYTES:
        raise InputError(
            f"the field '{printable(name)}' of records {first + 1:,} to {end:,} takes more than "
            f"{MAX_RECORDS_BYTES >> 20} MiB, which is too much for so little text; leave it out"
        )
    planes = np.concatenate([runs.counts, lengths]).astype("<u4").view(np.uint8).reshape(-1, 4).T
    start = _START.pack(first, end - first, len(lengths), int(runs.counts @ lengths))
    return start + compressor.compress(planes.tobytes() + runs.values.data.tobytes())


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece, where records are short."""
    return 4 << section.shift


def stated_bytes(section: Section, chunk: Chunk, *, expanded: bool = True) -> Ints:
    """The memory that decoding each piece takes, going by the sizes that the piece states.

    That is for `decode`, or without `expanded` for `decode_runs`.
    """
    sizes = [_stated(section, payload) or (0, 0, 0, 0, 0) for payload in chunk.payloads()]
    _, records, _, total, content = np.array(sizes, np.int64).reshape(-1, 5).T
    taken: Ints = _FRAME_COPIES * content + expanded * (_RECORD_BYTES * records + 2 * total)
    return taken


def decode(section: Section, chunk: Chunk) -> FieldValues:
    """The values of the records that a chunk's pieces list, each once."""
    runs = decode_runs(section, chunk)
    return FieldValues(ranges(runs.firsts, runs.counts), runs.expanded())


def decode_runs(section: Section, chunk: Chunk) -> FieldRuns:
    """As `decode`, but far cheaper where the runs are long. Neighbouring runs may be equal."""
    return FieldRuns.join(list(_new_runs(section, chunk)))


def _new_runs(section: Section, chunk: Chunk) -> Iterator[FieldRuns]:
    """The runs of each piece, without a record that the piece before has too."""
    decompressor, following = ZstdDecompressor(), 0
    for piece, payload in zip(chunk.numbers.tolist(), chunk.payloads(), strict=True):
        if (runs := _parse(section, payload, decompressor)) is None:
            raise bad_piece(section, piece, "has impossible values")
        first, end = runs.span
        if first < end:
            if first < following - 1:
                raise bad_piece(section, piece, "has records out of order")
            yield runs.between(following, end) if first < following else runs
            following = end


def _stated(section: Section, payload: memoryview) -> tuple[int, int, int, int, int] | None:
    """The numbers in front of the frame, and the size of its content, if they are possible."""
    try:
        first, records, runs, total = _START.unpack_from(payload)
        content = frame_content_size(payload[_START.size :])
    except (struct.error, ZstdError):
        return None
    counted = runs <= records <= 1 << section.shift and first + records <= section.extent
    sized = 8 * runs <= content <= MAX_RECORDS_BYTES and total < MAX_ROWS
    return (first, records, runs, total, content) if counted and sized else None


def _parse(section: Section, payload: memoryview, zstd: ZstdDecompressor) -> FieldRuns | None:
    """The runs of one piece, if its sizes add up."""
    if (stated := _stated(section, payload)) is None:
        return None
    first, records, runs, total, _ = stated
    try:
        body = np.frombuffer(bytearray(zstd.decompress(payload[_START.size :])), np.uint8)
    except ZstdError:
        return None
    both = body[: 8 * runs].reshape(4, 2 * runs).T.copy().view("<u4").astype(np.int64)
    counts, lengths = both.reshape(2, runs)
    values = Strings(body[8 * runs :], offsets_of(lengths))
    if not counts.all() or counts.sum() != records or values.offsets[-1] != len(values.data):
        return None
    if counts @ lengths != total:
        return None
    return FieldRuns(first + offsets_of(counts)[:-1], counts, values)
