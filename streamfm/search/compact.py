"""The compact forms that requests and answers take in scratch space.

A request keeps its key within its bucket, its extent, its column and the low bits of its sample.
It is written once, and read both to be answered and to give its answer a meaning. So an answer has
no key: for each slot it keeps the low bits of the value, and as many bytes of the second word as
the window reaches. The high bits follow from the resident table's base for the key.

Both come in the order of the slots, by *segment*: some blocks of one bucket. Words are loaded and
stored whole, so a buffer needs `SLACK` bytes after its data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.jit import (
    inline,
    lean_kernel,
    load_word,
    multiply_high,
    shift_right,
    store_word,
    unsigned,
)
from streamfm.search.bounds import Level, cell_of
from streamfm.search.head import Table
from streamfm.search.requests import (
    ANSWERED,
    COLUMN_BITS,
    EXTENT_BITS,
    SAMPLE_SHIFT,
    Links,
    Owners,
    answer_word,
    last_slot_bytes,
    more_slots,
    prefetch_block,
    value_in,
)

SLACK = 16
#: A row for each segment, and one for their end. `BLOCK`, `REQUESTS` and `ANSWERS` tell where its
#: blocks and its bytes start within the run, and the column after either of those has a checksum.
Segments = NDArray[np.uint32]
BUCKET, BLOCK, REQUESTS, ANSWERS = 0, 1, 2, 4
SEGMENT_BYTES = 6 * 4
_MIXER = 0x2545F4914F6CDD1D


class Form(NamedTuple):
    """How many bits each field of a run's requests and answers takes."""

    bucket_shift: int
    block_shift: int
    column_bits: int
    sample_bits: int
    value_bits: int

    @property
    def most_bytes(self) -> int:
        """What one slot's request and answer can take together."""
        request = self.bucket_shift + EXTENT_BITS + self.column_bits + self.sample_bits
        return -(-request // 8) + -(-self.value_bits // 8) + 8


@inline
def _signed(value: int) -> int:
    return int(np.int64(value))


@inline
def _requests_before(segments: Segments, segment: int) -> int:
    """The bytes of requests from the first of these segments up to another."""
    return _signed(segments[segment, REQUESTS]) - _signed(segments[0, REQUESTS])


@inline
def _head_bits(form: Form) -> int:
    return form.bucket_shift + EXTENT_BITS + form.column_bits


@inline
def _request_bytes(form: Form) -> int:
    return (_head_bits(form) + form.sample_bits + 7) >> 3


@inline
def _low(word: int, bits: int) -> int:
    return word & ((1 << bits) - 1)


@inline
def _first_slot(slots: Ints, order: Links, place: int, form: Form) -> int:
    """Where the block at this place in the order starts. It also prefetches a later block."""
    prefetch_block(slots, _signed(order[min(place + 3, len(order) - 1)]) << form.block_shift)
    return _signed(order[place]) << form.block_shift


@inline
def _request_at(data: Bytes, at: int, bucket: int, form: Form) -> tuple[int, int]:
    """The key and the payload of a compact request. The sample has only its low bits."""
    head, bits = load_word(data, at), _head_bits(form)
    sample = _low(load_word(data, at + (bits >> 3)) >> (bits & 7), form.sample_bits)
    extent = _low(head >> form.bucket_shift, EXTENT_BITS)
    column = _low(head >> (form.bucket_shift + EXTENT_BITS), form.column_bits)
    key = bucket << form.bucket_shift | _low(head, form.bucket_shift)
    return key, sample << SAMPLE_SHIFT | extent << COLUMN_BITS | column


@lean_kernel
def write_requests(slots: Ints, order: Links, segments: Segments, form: Form, out: Bytes) -> None:
    """Writes the requests of some segments, and notes where each one's bytes and answers end.

    `order` has the run's blocks by bucket.
    """
    bits, size, value_bytes = _head_bits(form), _request_bytes(form), (form.value_bits + 7) >> 3
    at, answered = 0, _signed(segments[0, ANSWERS])
    for segment in range(len(segments) - 1):
        for block in range(segments[segment, BLOCK], segments[segment + 1, BLOCK]):
            slot = _first_slot(slots, order, block, form)
            end = slot + (1 << form.block_shift)
            while slot < end and slots[unsigned(2 * slot)] >= 0:
                key, payload = slots[unsigned(2 * slot)], slots[unsigned(2 * slot + 1)]
                fields = _low(payload >> COLUMN_BITS, EXTENT_BITS)
                fields |= _low(payload, form.column_bits) << EXTENT_BITS
                head = _low(key, form.bucket_shift) | fields << form.bucket_shift
                rest = head >> (bits & -8) | payload >> SAMPLE_SHIFT << (bits & 7)
                store_word(out, at, head)
                store_word(out, at + (bits >> 3), rest)
                more = more_slots(0, payload)
                answered += more * (value_bytes + 8) + value_bytes + last_slot_bytes(payload)
                at, slot = at + size, slot + 1 + more
        segments[segment + 1, REQUESTS] = segments[0, REQUESTS] + at
        segments[segment + 1, ANSWERS] = answered


@lean_kernel
def read_requests(
    data: Bytes, segments: Segments, form: Form, slots: Ints, sizes: Bytes, owners: Owners
) -> None:
    """Lays requests out in consecutive blocks. `data` may lie at the end of those very slots.

    `sizes` gets the bytes that each slot's answer keeps of its second word, or 0 if it is unused.
    `owners` gets the bucket of each block.
    """
    size, at, slot = _request_bytes(form), 0, 0
    for segment in range(len(segments) - 1):
        bucket = _signed(segments[segment, BUCKET])
        last = _requests_before(segments, segment + 1)
        for _ in range(segments[segment, BLOCK], segments[segment + 1, BLOCK]):
            end = slot + (1 << form.block_shift)
            owners[unsigned(slot >> form.block_shift)] = bucket
            while at < last:
                key, payload = _request_at(data, at, bucket, form)
                more = more_slots(0, payload)
                if slot + more >= end:
                    break
                slots[unsigned(2 * slot)], slots[unsigned(2 * slot + 1)] = key, payload
                for full in range(slot + 1, slot + more):
                    sizes[unsigned(full)], slots[unsigned(2 * full)] = 8, 0
                sizes[unsigned(slot)] = 8
                sizes[unsigned(slot + more)] = last_slot_bytes(payload)
                slots[unsigned(2 * (slot + more))] = key  # so that it does not pass for answered
                at, slot = at + size, slot + 1 + more
            while slot < end:
                slots[unsigned(2 * slot)], sizes[unsigned(slot)] = ANSWERED, 0
                slot += 1


@lean_kernel
def write_answers(slots: Ints, sizes: Bytes, form: Form, out: Bytes) -> None:
    """Writes the answers in the slots of `read_requests`, over the slots themselves if need be.

    A request that has no answer yet gets zeros.
    """
    value_bytes, at = (form.value_bits + 7) >> 3, 0
    for slot in range(len(sizes)):
        first, second = slots[unsigned(2 * slot)], slots[unsigned(2 * slot + 1)]
        store_word(out, at, value_in(first) & (first >> 63))
        store_word(out, at + value_bytes, second & (first >> 63))
        at += sizes[slot] + value_bytes * (sizes[slot] > 0)


@lean_kernel
def read_answers(
    data: Bytes,
    order: Links,
    segments: Segments,
    form: Form,
    table: Table,
    level: Level,
    slots: Ints,
) -> None:
    """Puts answers where their requests were filed. `data` has the requests, followed by those."""
    size, value_bytes = _request_bytes(form), (form.value_bits + 7) >> 3
    at, answer = 0, _requests_before(segments, -1)
    for segment in range(len(segments) - 1):
        bucket = _signed(segments[segment, BUCKET])
        last = _requests_before(segments, segment + 1)
        for block in range(segments[segment, BLOCK], segments[segment + 1, BLOCK]):
            slot = _first_slot(slots, order, block, form)
            end = slot + (1 << form.block_shift)
            while at < last:
                key, payload = _request_at(data, at, bucket, form)
                final, value = slot + more_slots(0, payload), 0
                if final >= end:
                    break
                if form.value_bits:
                    column = _low(payload, COLUMN_BITS)
                    cell = cell_of((key - column * level.stride) * level.spacing, table.level)
                    value = table.bases[unsigned((column * table.stride + cell) >> table.group)]
                while True:
                    value += _low(load_word(data, answer) - value, form.value_bits)
                    slots[unsigned(2 * slot)] = answer_word(key, value)
                    slots[unsigned(2 * slot + 1)] = load_word(data, answer + value_bytes)
                    slot, key, answer = slot + 1, key + level.cover, answer + value_bytes + 8
                    if slot > final:
                        break
                at, answer = at + size, answer - 8 + last_slot_bytes(payload)


@lean_kernel
def checksums(data: Bytes, segments: Segments, stream: int, writing: bool) -> bool:
    """Notes each segment's checksum of a stream, or else tells whether all are as noted.

    `data` starts with the first segment. A checksum mixes Fletcher's two sums, which both start
    from the segment's offset.
    """
    origin, intact = _signed(segments[0, stream]), True
    for n in range(len(segments) - 1):
        at, end = _signed(segments[n, stream]) - origin, _signed(segments[n + 1, stream]) - origin
        plain = weighted = origin + at + 1
        while at + 8 <= end:
            plain += load_word(data, at)
            at, weighted = at + 8, weighted + plain
        plain += _low(load_word(data, at), 8 * (end - at))
        mixed = multiply_high(plain, _MIXER) ^ (weighted * _MIXER + 2 * plain)
        mixed = (mixed ^ shift_right(mixed, 32)) & 0xFFFFFFFF
        if writing:
            segments[n, stream + 1] = mixed
        intact &= segments[n, stream + 1] == mixed
    return intact
