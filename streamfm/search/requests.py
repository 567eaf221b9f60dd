"""Requests, and how they are put in file order without being sorted.

A request is two words, which gather overwrites with the answer:

    asked      | 0 | key                        |   | payload          |
    answered   | 1 | value: 48 | key's low 15   |   | counts, or mask  |

Requests are made in the order of their steps, and filed at once by *bucket*, a range of keys. A
bucket takes its slots a *block* at a time from one pool. A *link* per step says where its request
went, so that refine reads the answers back in the order in which it needs them.

A step that takes several requests has their links further on in the same array. Its window is then
a series of requests for consecutive keys, and it may have one window for each endpoint. The keys of
one request never span two pieces.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, lean_kernel, prefetch, unsigned
from streamfm.search.bounds import Level

Links = NDArray[np.uint32]
SLOT_BYTES = 16
MAX_BLOCK_SHIFT = 5  #: a block is at most 32 slots, or eight cache lines
COLUMN_BITS = 8  #: a payload is the sample below its window, then a column
LOOKAHEAD = 32  #: links from the answer that is read to the one that is prefetched

#: Flags of a step's link that points to further links. There, the first joins a window's requests.
WINDOW_GOES_ON = 1 << 30
SECOND_WINDOW = 1 << 31
SLOT = WINDOW_GOES_ON - 1
#: The fields of `Filer.tally`.
BLOCKS, LINKS, FULL = range(3)

_ANSWERED = -1 << 63
_LOW_BITS = 15
_LOW = (1 << _LOW_BITS) - 1


class Answers(NamedTuple):
    """The answered requests of one run, and their links."""

    slots: Ints
    links: Links


class Filer(NamedTuple):
    """Where the requests of one run go. If they do not fit, it says `FULL` and holds rubbish."""

    slots: Ints
    links: Links  #: one per step, and then those of steps with several requests
    owners: NDArray[np.uint16]  #: per block, its bucket
    cursors: Ints  #: per bucket, its next slot; at first 0
    tally: Ints
    wanted: Bytes  #: per piece, whether any request asks for it
    shift: int  #: keys in a piece, as a power of two
    bucket_shift: int  #: keys in a bucket, likewise
    block_shift: int  #: slots in a block, likewise


class Portion(NamedTuple):
    """What gather needs to know of a decoded chunk: which blocks may ask for it, and its keys."""

    slots: Ints
    blocks: Ints
    block_shift: int
    first_key: int
    end_key: int
    shift: int
    places: Ints  #: per piece from the chunk's first, its place among the decoded ones


@inline
def file_request(filer: Filer, key: int, payload: int) -> int:
    """Files one request, and returns its slot."""
    bucket = unsigned(key >> filer.bucket_shift)
    slot = filer.cursors[bucket]
    if not slot & ((1 << filer.block_shift) - 1):
        block = filer.tally[BLOCKS]
        if block == len(filer.owners):
            block, filer.tally[FULL] = 0, 1
        filer.owners[unsigned(block)], filer.tally[BLOCKS] = bucket, block + 1
        slot = block << filer.block_shift
        prefetch_block(filer.slots, slot + (4 << MAX_BLOCK_SHIFT))
    filer.cursors[bucket] = slot + 1
    filer.slots[unsigned(2 * slot)], filer.slots[unsigned(2 * slot + 1)] = key, payload
    if not filer.wanted[unsigned(key >> filer.shift)]:  # threads share it, so it is seldom written
        filer.wanted[unsigned(key >> filer.shift)] = 1
    return int(slot)


@inline
def next_key(key: int, level: Level) -> int:
    """The first key that a request for this one does not answer."""
    return min(key + level.cover, (key | ((1 << level.shift) - 1)) + 1)


@inline
def file_window(filer: Filer, key: int, last: int, payload: int, level: Level) -> None:
    """Files the requests for the keys up to `last`, with further links."""
    link = filer.tally[LINKS]
    while True:
        if link + LOOKAHEAD == len(filer.links):
            filer.tally[FULL] = 1
            break
        slot, key, link = file_request(filer, key, payload), next_key(key, level), link + 1
        filer.links[unsigned(link - 1)] = slot | (WINDOW_GOES_ON if key <= last else 0)
        if key > last:
            break
    filer.tally[LINKS] = link


@lean_kernel
def file_keys(keys: Ints, filer: Filer) -> None:
    """Files a request for each key, with a payload of 0."""
    for link in range(len(keys)):
        filer.links[link] = file_request(filer, keys[link], 0)


@lean_kernel
def close_blocks(filer: Filer) -> None:
    """Marks the unused slots of each bucket's last block, so that gather passes over them."""
    for slot in filer.cursors:
        while slot & ((1 << filer.block_shift) - 1):
            filer.slots[2 * slot], filer.slots[2 * slot + 1] = _ANSWERED, 0
            slot += 1


@lean_kernel
def collect(answers: Answers, out: Ints) -> None:
    """The second word of each answer to `file_keys`."""
    for link in range(len(out)):
        prefetch_answer(answers, link)
        out[link] = answer_at(answers, link)[1]


@inline
def value_in(answer: int) -> int:
    """The value in the first word of an answer."""
    return (answer & ~_ANSWERED) >> _LOW_BITS


@inline
def offset_in(answer: int, key: int) -> int:
    """How far a key lies beyond the one that was asked for."""
    return (key - answer) & _LOW


@inline
def answer_at(answers: Answers, link: int) -> tuple[int, int]:
    """The two words of the answer that a link points to."""
    slot = answers.links[unsigned(link)] & SLOT
    return answers.slots[unsigned(2 * slot)], answers.slots[unsigned(2 * slot + 1)]


@inline
def prefetch_answer(answers: Answers, link: int) -> None:
    """Starts loading the answer of a step that comes soon."""
    prefetch(answers.slots, 2 * answers.links[unsigned(link + LOOKAHEAD)])


@inline
def windows_of(answers: Answers, step: int) -> tuple[int, int]:
    """The first link of the window of a step's start, and that of its end, which may
    be the same.
    """
    first = answers.links[unsigned(step)]
    if first <= SLOT:
        return step, step
    second = own = first & SLOT
    if first & SECOND_WINDOW:
        while answers.links[unsigned(second)] & WINDOW_GOES_ON:
            second += 1
        second += 1
    return own, second


@inline
def lies_beyond(answers: Answers, link: int, key: int) -> bool:
    """Whether a key of this request's window belongs to a later request."""
    if not answers.links[unsigned(link)] & WINDOW_GOES_ON:
        return False
    answer = answer_at(answers, link)[0]
    return offset_in(answer, key) >= offset_in(answer, answer_at(answers, link + 1)[0])


@inline
def prefetch_block(slots: Ints, slot: int) -> None:
    """Starts loading the largest block from a slot."""
    for line in range(0, 2 << MAX_BLOCK_SHIFT, 8):
        prefetch(slots, 2 * slot + line)


@inline
def slots_of(portion: Portion, number: int) -> range:
    """The slots of one of a portion's blocks."""
    ahead = portion.blocks[unsigned(min(number + 2, len(portion.blocks) - 1))]
    prefetch_block(portion.slots, ahead << portion.block_shift)
    first = portion.blocks[unsigned(number)] << portion.block_shift
    return range(first, first + (1 << portion.block_shift))


@inline
def request_at(portion: Portion, slot: int) -> tuple[int, int]:
    """The key and the payload in a slot."""
    return portion.slots[unsigned(2 * slot)], portion.slots[unsigned(2 * slot + 1)]


@inline
def answer(portion: Portion, slot: int, key: int, value: int, word: int) -> None:
    """Overwrites a request with its answer."""
    portion.slots[unsigned(2 * slot)] = _ANSWERED | (value << _LOW_BITS) | (key & _LOW)
    portion.slots[unsigned(2 * slot + 1)] = word


@inline
def asks_for(portion: Portion, key: int) -> bool:
    """False for an answered request, and for one that another chunk of its bucket will answer."""
    return unsigned(key - portion.first_key) < unsigned(portion.end_key - portion.first_key)


@inline
def local_key(portion: Portion, key: int) -> int:
    """Where a key lies among the decoded pieces."""
    place = portion.places[unsigned((key - portion.first_key) >> portion.shift)]
    return int((place << portion.shift) | (key & ((1 << portion.shift) - 1)))
