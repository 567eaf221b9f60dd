"""Requests, and how they are put in file order without being sorted.

A request asks for some consecutive keys of one piece. It takes a *slot* of two words for every few
keys, and gather overwrites each of its slots with the answer for those:

    asked      | 0 | key                        |   | sample | extent | column |
    answered   | 1 | value: 48 | key's low 15   |   | counts, or mask              |

Its *extent* tells how many more slots it has, and how many bytes of its last word it can spare.

Requests are made in the order of their steps, and filed at once by *bucket*, a range of keys. A
bucket takes its slots a *block* at a time from one pool. A *link* per step says where its request
went, so that refine reads the answers back in the order in which it needs them.

A step that takes several requests has their links further on in the same array. It may have one
window for each endpoint, and a window that is long or spans two pieces is a series of requests.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, lean_kernel, prefetch, shift_right, unsigned
from streamfm.search.bounds import Level, slot_of
from streamfm.search.lanes import LANE

Links = NDArray[np.uint32]
Owners = NDArray[np.uint16]  #: per block, its bucket
SLOT_BYTES = 16
MAX_BLOCK_SHIFT = 5  #: a block is at most 32 slots, or eight cache lines
MOST_SLOTS = 8  #: of one request
COLUMN_BITS, EXTENT_BITS = 8, 6
SAMPLE_SHIFT = COLUMN_BITS + EXTENT_BITS
LOOKAHEAD = LANE  #: links from the answer that is read to the one that is prefetched

#: A step's link with either flag points to further links, for one window or for two. Among those
#: further links, `WINDOW_GOES_ON` marks every request of a window but the last.
WINDOW_GOES_ON = 1 << 30
SECOND_WINDOW = 1 << 31
SLOT = WINDOW_GOES_ON - 1
#: The fields of `RequestWriter.tally`.
BLOCKS, LINKS, FULL = range(3)

ANSWERED = -1 << 63  #: the flag in an answer's first word
_LOW_BITS = 15
_LOW = (1 << _LOW_BITS) - 1


class Answers(NamedTuple):
    """The answered requests of one run, and their links."""

    slots: Ints
    links: Links


class RequestWriter(NamedTuple):
    """Where the requests of one run go. If they overflow, `tally[FULL]` is set and all are void."""

    slots: Ints
    links: Links  #: one per step, and then those of steps with several requests
    owners: Owners
    cursors: Ints  #: per bucket, its next slot; at first 0
    tally: Ints  #: the blocks and the links used so far, and whether either ran out
    wanted: Bytes  #: per piece, whether any request asks for it
    shift: int  #: keys in a piece, as a power of two
    bucket_shift: int  #: keys in a bucket, likewise
    block_shift: int  #: slots in a block, likewise


class ChunkRequests(NamedTuple):
    """The blocks whose requests may fall in one decoded chunk, and the keys that the chunk has."""

    slots: Ints
    blocks: Ints
    block_shift: int
    first_key: int
    end_key: int
    shift: int
    places: Ints  #: per piece from the chunk's first, its place among the decoded ones


@inline
def with_extent(payload: int, offset: int, level: Level) -> int:
    """Adds the extent to a payload, for a last key `offset` beyond the first."""
    more = slot_of(offset, level)
    keys = (offset + 1 - (more & 7) * (level.cover & 127)) & 127  # narrow, so that it vectorises
    spare_bits = 64 - keys * (level.width & 127)
    return payload | (more | spare_bits & 56) << COLUMN_BITS


@inline
def last_slot_bytes(payload: int) -> int:
    """How many bytes of the second word of its last slot a request needs."""
    return 8 - (payload >> (COLUMN_BITS + 3) & 7)


@inline
def file_request(writer: RequestWriter, key: int, payload: int) -> int:
    """Files one request, and returns its first slot."""
    bucket, more = unsigned(key >> writer.bucket_shift), more_slots(0, payload)
    slot = writer.cursors[bucket]
    if -slot & ((1 << writer.block_shift) - 1) <= more:
        _close_block(writer, slot)
        block = writer.tally[BLOCKS]
        if block == len(writer.owners):
            block, writer.tally[FULL] = 0, 1
        writer.owners[unsigned(block)], writer.tally[BLOCKS] = bucket, block + 1
        slot = block << writer.block_shift
        prefetch_block(writer.slots, slot + (4 << MAX_BLOCK_SHIFT))
    writer.cursors[bucket] = slot + 1 + more
    prefetch(writer.slots, 2 * slot + 8)
    writer.slots[unsigned(2 * slot)], writer.slots[unsigned(2 * slot + 1)] = key, payload
    piece = unsigned(key >> writer.shift)
    if not writer.wanted[piece]:  # a needless write would evict it from the other threads' caches
        writer.wanted[piece] = 1
    return int(slot)


@inline
def _close_block(writer: RequestWriter, slot: int) -> int:
    """Marks a block's unused slots as answered, so that gather skips them. Returns their number."""
    end = slot
    while end & ((1 << writer.block_shift) - 1):
        writer.slots[unsigned(2 * end)] = ANSWERED
        end += 1
    return end - slot


@inline
def last_key(key: int, most: int, level: Level) -> int:
    """The last key that a request from `key` can reach, within `most` keys and within its piece."""
    return min(key + most - 1, key | ((1 << level.shift) - 1))


@inline
def file_window(
    writer: RequestWriter, key: int, last: int, payload: int, most: int, level: Level
) -> None:
    """Files as many requests as the keys from `key` to `last` need, and appends a link to each."""
    link = writer.tally[LINKS]
    while True:
        if link + LOOKAHEAD == len(writer.links):
            writer.tally[FULL] = 1
            break
        end = max(min(last, last_key(key, most, level)), key)
        slot = file_request(writer, key, with_extent(payload, end - key, level))
        writer.links[unsigned(link)] = slot | (WINDOW_GOES_ON if end < last else 0)
        key, link = end + 1, link + 1
        if key > last:
            break
    writer.tally[LINKS] = link


@lean_kernel
def file_keys(keys: Ints, writer: RequestWriter) -> None:
    """Files a request for each key, with a payload of 0."""
    for link in range(len(keys)):
        writer.links[link] = file_request(writer, keys[link], 0)


@lean_kernel
def close_blocks(writer: RequestWriter) -> int:
    """Closes each bucket's last block. Returns the slots that this leaves unused."""
    unused = 0
    for slot in writer.cursors:
        unused += _close_block(writer, slot)
    return unused


@lean_kernel
def collect(answers: Answers, out: Ints) -> None:
    """Copies the answers to the requests of `file_keys` into `out`, in the order of the keys."""
    for link in range(len(out)):
        prefetch_answer(answers, link)
        out[link] = answer_at(answers, link)[1]


@inline
def answer_word(key: int, value: int) -> int:
    """The first word of an answer."""
    return ANSWERED | (value << _LOW_BITS) | (key & _LOW)


@inline
def value_in(answer: int) -> int:
    """The value in the first word of an answer."""
    return shift_right(answer & ~ANSWERED, _LOW_BITS)


@inline
def offset_in(answer: int, key: int) -> int:
    """How far a key lies beyond the one that was asked for."""
    return (key - answer) & _LOW


@inline
def answer_at(answers: Answers, link: int) -> tuple[int, int]:
    """The two words of the first slot that a link points to."""
    slot = answers.links[unsigned(link)] & SLOT
    return answers.slots[unsigned(2 * slot)], answers.slots[unsigned(2 * slot + 1)]


@inline
def answer_for(slots: Ints, slot: int, key: int, level: Level) -> tuple[int, int]:
    """The two words that answer `key`, within the request that starts at `slot`."""
    slot += slot_of(offset_in(slots[unsigned(2 * slot)], key), level) & (MOST_SLOTS - 1)
    return slots[unsigned(2 * slot)], slots[unsigned(2 * slot + 1)]


@inline
def samples_in(answer: int, counts: int, cell: int, level: Level) -> tuple[int, int]:
    """The samples before and after a cell, from the two words that answer it."""
    bit = (offset_in(answer, cell) & ((1 << level.shift) - 1)) * (level.width & 63)
    field = (1 << level.width) - 1
    before = shift_right(counts << level.width, bit) & field
    return value_in(answer) + before, value_in(answer) + (shift_right(counts, bit) & field)


@inline
def prefetch_answer(answers: Answers, link: int) -> None:
    """Starts loading the answer of a step that comes soon."""
    prefetch(answers.slots, 2 * answers.links[unsigned(link + LOOKAHEAD)])


@inline
def windows_of(answers: Answers, step: int) -> tuple[int, int]:
    """The first links of the windows of a step's start and end. They are equal if it has one."""
    first = answers.links[unsigned(step)]
    if first <= SLOT:
        return step, step
    second = start = first & SLOT
    prefetch_answer(answers, start)
    prefetch_answer(answers, min(start + 1, len(answers.links) - LOOKAHEAD - 1))
    if first & SECOND_WINDOW:
        while answers.links[unsigned(second)] & WINDOW_GOES_ON:
            second += 1
        second += 1
    return start, second


@inline
def lies_beyond(answers: Answers, link: int, key: int) -> bool:
    """Whether a key of this request's window belongs to a later request."""
    if not answers.links[unsigned(link)] & WINDOW_GOES_ON:
        return False
    answer = answer_at(answers, link)[0]
    return offset_in(answer, key) >= offset_in(answer, answer_at(answers, link + 1)[0])


@inline
def prefetch_block(slots: Ints, slot: int) -> None:
    """Starts loading the slots from `slot` on, as many as the largest block has."""
    for line in range(0, 2 << MAX_BLOCK_SHIFT, 8):
        prefetch(slots, 2 * slot + line)


@inline
def slots_of(requests: ChunkRequests, number: int) -> tuple[int, int]:
    """The range of slots in the block with this number. It also prefetches a later block."""
    ahead = requests.blocks[unsigned(min(number + 2, len(requests.blocks) - 1))]
    prefetch_block(requests.slots, ahead << requests.block_shift)
    first = requests.blocks[unsigned(number)] << requests.block_shift
    return first, first + (1 << requests.block_shift)


@inline
def more_slots(key: int, payload: int) -> int:
    """How many slots follow this one in its request; none once it is answered."""
    return (payload >> COLUMN_BITS) & (MOST_SLOTS - 1) & ~(key >> 63)


@inline
def request_at(requests: ChunkRequests, slot: int) -> tuple[int, int]:
    """The key and the payload in a slot."""
    return requests.slots[unsigned(2 * slot)], requests.slots[unsigned(2 * slot + 1)]


@inline
def answer(requests: ChunkRequests, slot: int, key: int, value: int, word: int) -> None:
    """Overwrites a request with its answer."""
    requests.slots[unsigned(2 * slot)] = answer_word(key, value)
    requests.slots[unsigned(2 * slot + 1)] = word


@inline
def asks_for(requests: ChunkRequests, key: int) -> bool:
    """False for an answered request, and for one that another chunk of its bucket will answer."""
    return unsigned(key - requests.first_key) < unsigned(requests.end_key - requests.first_key)


@inline
def local_key(requests: ChunkRequests, key: int) -> int:
    """Where a key lies among the decoded pieces."""
    place = requests.places[unsigned((key - requests.first_key) >> requests.shift)]
    return int((place << requests.shift) | (key & ((1 << requests.shift) - 1)))
