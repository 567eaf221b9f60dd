"""The requests of one run in scratch space, and their answers after them.

`search.compact` has their form. Each segment's checksum is verified before a kernel sees it.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints, runs
from streamfm.format.sections import MAX_ROWS
from streamfm.scratch.space import Scratch
from streamfm.search.bounds import Level
from streamfm.search.compact import (
    ANSWERS,
    BLOCK,
    BUCKET,
    REQUESTS,
    SLACK,
    Form,
    Segments,
    checksums,
    read_answers,
    read_requests,
    write_answers,
    write_requests,
)
from streamfm.search.head import Table
from streamfm.search.requests import SLOT_BYTES, Links, Owners

_COPY_SLOTS = 1 << 15  # between a run and scratch at a time, and so the most of one segment


class Values(NamedTuple):
    """What is needed to restore the high bits of a run's answers."""

    table: Table  #: the resident one
    level: Level | None = None  #: the one that is asked, or None if only the second words count
    columns: int = 1

    def form(self, bucket_shift: int, block_shift: int) -> Form:
        """The form of such requests.

        A value is stored as its low bits, since it lies a little above the table's base or the
        value before it.
        """
        if (level := self.level) is None:
            return Form(bucket_shift, block_shift, 0, 0, 0)
        reach = max((self.table.level.spacing << self.table.group) - 1, level.cover * level.spacing)
        bits = min(reach, MAX_ROWS).bit_length()
        sample_bits = 0 if level.stride else bits  # only B adds to a sample
        return Form(bucket_shift, block_shift, (self.columns - 1).bit_length(), sample_bits, bits)


class SpilledRun:
    """A run's requests, by bucket. Its owner keeps the `order` of its blocks."""

    def __init__(self, scratch: Scratch, form: Form, values: Values, owners: Owners):
        """`owners` has the bucket of each block, in order."""
        self._scratch, self._form, self._values = scratch, form, values
        firsts = np.diff(owners, prepend=-1) > 0
        firsts[:: _COPY_SLOTS >> form.block_shift] = True
        self._segments: Segments = np.zeros((np.count_nonzero(firsts) + 1, 6), np.uint32)
        self._segments[:, BLOCK] = np.append(np.flatnonzero(firsts), len(owners))
        self._segments[:, BUCKET] = np.append(owners[firsts], 0xFFFF)
        self._buckets, self._lent = self._segments[:, BUCKET].data, range(0)

    def write(self, slots: Ints, order: Links) -> bool:
        """Writes the requests. False if scratch has no room for them and their answers."""
        most = (len(order) << self._form.block_shift) * self._form.most_bytes
        if (lent := self._scratch.take(most)) is None:
            return False
        self._lent = lent
        try:
            for segments, buffer in self._in_buffers():
                write_requests(slots, order, segments, self._form, buffer)
                self._write(segments, REQUESTS, buffer)
        except BaseException:
            self.free()
            raise
        self._lent = self._scratch.shorten(
            lent, self._offset(self._segments[-1:], ANSWERS) - lent.start
        )
        return True

    def read_back(self, order: Links, slots: Ints) -> None:
        """Puts the answers where the requests were filed."""
        table, level, _ = self._values
        for segments, buffer in self._in_buffers():
            self._read(segments, REQUESTS, buffer)
            self._read(segments, ANSWERS, buffer[extent(segments, REQUESTS) :])
            read_answers(buffer, order, segments, self._form, table, level or table.level, slots)

    def free(self) -> None:
        """Gives its scratch space back."""
        self._scratch.give_back(self._lent)

    def segments_of(self, buckets: range) -> Segments:
        """Those that belong to these buckets, and the row that ends them."""
        first, last = (bisect_left(self._buckets, b) for b in (buckets.start, buckets.stop))
        return self._segments[first : last + 1]

    def blocks_before(self, buckets: Ints) -> Ints:
        """How many of its blocks belong to earlier buckets than each of these."""
        places = self._segments[:, BUCKET].searchsorted(buckets)
        return np.array(self._segments[places, BLOCK], np.int64)

    def load(self, segments: Segments, slots: Ints, sizes: Bytes, owners: Owners) -> None:
        """Lays the requests of some segments out at the start of `slots`; see `read_requests`.

        It may read a few bytes of the next run's slots, but never writes them.
        """
        count = extent(segments, BLOCK) << self._form.block_shift
        data = slots.view(np.uint8)[count * SLOT_BYTES - extent(segments, REQUESTS) :]
        self._read(segments, REQUESTS, data)
        read_requests(data, segments, self._form, slots, sizes, owners)

    def store(self, segments: Segments, slots: Ints, sizes: Bytes, *, again: bool) -> None:
        """Writes the answers to what `load` laid out. `again` keeps those of an earlier load."""
        data, count = slots.view(np.uint8), extent(segments, BLOCK) << self._form.block_shift
        write_answers(slots, sizes[:count], self._form, data)
        for some, earlier in self._in_buffers(segments) if again else ():
            self._read(some, ANSWERS, earlier)
            at, size = int(some[0, ANSWERS] - segments[0, ANSWERS]), extent(some, ANSWERS)
            data[at : at + size] |= earlier[:size]
        self._write(segments, ANSWERS, data)

    def _in_buffers(self, segments: Segments | None = None) -> Iterator[tuple[Segments, Bytes]]:
        """The segments a few at a time, with a buffer for their requests and answers."""
        segments = self._segments if segments is None else segments
        slots = segments[:, BLOCK].astype(np.int64) << self._form.block_shift
        size = min(_COPY_SLOTS, slots[-1] - slots[0]) * self._form.most_bytes
        buffer = np.empty(size + SLACK, np.uint8)
        for first, last in runs(slots, _COPY_SLOTS):
            yield segments[first : last + 1], buffer

    def _write(self, segments: Segments, stream: int, data: Bytes) -> None:
        checksums(data, segments, stream, True)
        self._scratch.write(self._offset(segments, stream), data[: extent(segments, stream)].data)

    def _read(self, segments: Segments, stream: int, data: Bytes) -> None:
        self._scratch.read(self._offset(segments, stream), data[: extent(segments, stream)].data)
        if not checksums(data, segments, stream, False):
            raise self._scratch.damage()

    def _offset(self, segments: Segments, stream: int) -> int:
        before = extent(self._segments, REQUESTS) if stream == ANSWERS else 0
        return self._lent.start + before + segments.item(0, stream)


def extent(segments: Segments, column: int) -> int:
    """How many blocks some segments have, or how many bytes of a stream."""
    return segments.item(-1, column) - segments.item(0, column)
