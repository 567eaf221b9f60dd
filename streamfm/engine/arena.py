"""Where the requests of a job wait for their section: in memory, or spilled to scratch.

The arena has two regions. A run's requests stay in the first if they fit. Otherwise they are filed
in the second, and written to scratch in order of bucket. A section is then served a *slab* at a
time: as many buckets as fit the second region, with every spilled run's blocks for them. That is a
distribution sort, with one read and one write for each run and slab.

Each bucket of a spilled run has a checksum. Reading it back must bring that to zero, before a
kernel sees its requests.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import NO_INTS, Bytes, FreeList, Ints, offsets_of, runs
from streamfm.errors import StorageError
from streamfm.format.sections import Section
from streamfm.jit import lean_kernel, multiply_high, unsigned
from streamfm.scratch.space import Scratch
from streamfm.search.requests import (
    BLOCKS,
    FULL,
    LINKS,
    LOOKAHEAD,
    MAX_BLOCK_SHIFT,
    MOST_SLOTS,
    SLOT,
    SLOT_BYTES,
    Answers,
    Links,
    RequestWriter,
    close_blocks,
    prefetch_block,
)

MAX_BUCKETS = 1024
_UNIT = 1 << MAX_BLOCK_SHIFT  # slots; space is lent in whole blocks of the largest size
_HEADROOM = 1.3  # over the requests that a run is expected to file
_COPY_SLOTS = 1 << 15  # between a run and scratch at a time: half a megabyte
_MIXER = 0x2545F4914F6CDD1D


class Filed(NamedTuple):
    """What its owner keeps of a run's requests."""

    ticket: int
    links: Links
    order: Links  #: if it is spilled, its blocks by bucket
    slots: int


@dataclass
class _Run:
    lent: range  # slots of the arena or, if spilled, bytes of scratch
    block_shift: int
    owners: NDArray[np.uint16] | None = None  # in memory: per block, its bucket
    directory: Ints = field(default_factory=lambda: NO_INTS)  # spilled: each bucket's first block
    checksums: Ints = field(default_factory=lambda: NO_INTS)  # spilled: per bucket


@dataclass
class Asked:
    """All that is asked of one section in one pass."""

    shift: int  #: keys in a piece, as a power of two
    bucket_shift: int  #: keys in a bucket, likewise
    block_shift: int
    wanted: Bytes  #: per piece, whether any request asks for it
    runs: dict[int, _Run] = field(default_factory=dict)  #: by ticket

    @classmethod
    def empty(cls, section: Section, chunk_pieces: int, run_requests: int) -> Asked:
        """Buckets are one chunk wide, or as much wider as keeps them few. Blocks are smaller."""
        width = max(
            chunk_pieces.bit_length() - 1, ((section.pieces - 1) // MAX_BUCKETS).bit_length()
        )
        per_bucket = run_requests // (((section.pieces - 1) >> width) + 1)
        block_shift = min(max(per_bucket.bit_length() - 4, 0), MAX_BLOCK_SHIFT)
        return cls(
            section.shift, section.shift + width, block_shift, np.zeros(section.pieces, np.uint8)
        )

    @property
    def width(self) -> int:
        """Pieces in a bucket, as a power of two."""
        return self.bucket_shift - self.shift

    @property
    def buckets(self) -> int:
        """How many there are."""
        return ((len(self.wanted) - 1) >> self.width) + 1


class Blocks(NamedTuple):
    """Blocks of the arena, by bucket."""

    numbers: Ints
    directory: Ints  #: where each bucket's start among them

    @classmethod
    def of(cls, numbers: list[Ints], owners: list[NDArray[np.uint16]], buckets: int) -> Blocks:
        """Sorts blocks, given the bucket of each."""
        joined = np.concatenate([np.empty(0, np.uint16), *owners])
        order = np.argsort(joined, kind="stable")
        directory = offsets_of(np.bincount(joined, minlength=buckets))
        return cls(np.concatenate([NO_INTS, *numbers])[order], directory)


#: The spilled runs whose blocks are in memory together, each with its first slot there.
Slab = list[tuple[_Run, int]]


class Arena:
    """Safe across threads, but no run may be filed or read while a section is served."""

    def __init__(self, slots: Ints, transit: int, threads: int, scratch: Scratch) -> None:
        """The last `transit` slots are the second region, which each thread has two parts of."""
        self.slots, self._scratch = slots, scratch
        units = min(len(slots) // 2, SLOT) // _UNIT
        self._transit_units = min(transit // _UNIT, units) // (2 * threads)  # units in one part
        self._kept_units = units - 2 * threads * self._transit_units
        self._kept, self._transit = FreeList(0, self._kept_units), FreeList(self._kept_units, units)
        self._transit_slots = range(self._kept_units * _UNIT, units * _UNIT)
        self._runs: dict[int, tuple[Asked, _Run]] = {}
        self._tickets, self._lock = count(), threading.Lock()
        self._booked, self._refused = 0.0, False
        self._capacity = (
            self._kept_units * _UNIT + bool(self._transit_units) * scratch.free / SLOT_BYTES
        )

    @property
    def run_requests(self) -> int:
        """The requests that one run should be expected to have at most."""
        most = self._transit_units / 2 if self._transit_units else self._kept_units / 32
        return max(1, int(most * _UNIT))

    @property
    def touched_bytes(self) -> int:
        """About how much of its memory has been used."""
        return (self._kept.peak + self._transit.peak) * _UNIT * SLOT_BYTES

    @property
    def alone(self) -> bool:
        """Whether only one run is admitted at a time."""
        return self._capacity < 1

    def stop_spilling(self) -> bool:
        """If scratch has refused a run, joins the two regions. No run may be filed at the time."""
        if not (self._refused and self._transit_units):
            return False
        self._kept_units, self._transit_units = self._transit_slots.stop // _UNIT, 0
        self._kept, self._capacity = FreeList(0, self._kept_units), self._kept_units * _UNIT
        return True

    def admit_fewer(self) -> None:
        """Lowers what `book` admits."""
        self._capacity /= 4

    def book(self, requests: float) -> bool:
        """Admits a run to a pass if its largest stage is expected to fit, or if it is the first."""
        with self._lock:
            fits = self._booked < 1 or self._booked + requests <= 0.95 * self._capacity
            self._booked += fits * requests
            return fits

    def unbook(self, requests: float) -> None:
        """Undoes `book`."""
        with self._lock:
            self._booked -= requests

    def file(
        self, asked: Asked, steps: int, expected: int, fill: Callable[[RequestWriter], None]
    ) -> Filed | None:
        """Has `fill` file a run's requests, again if they overflow. None if there is no space."""
        padding = min(expected, asked.buckets) << asked.block_shift
        units = int(expected * _HEADROOM + padding) // _UNIT + 2
        while True:
            region, lent = self._kept, self._kept.take(units)
            if lent is None:
                region, lent = (
                    self._transit,
                    self._transit.take(self._transit_units) if self._transit_units else None,
                )
            if lent is None:
                return None
            writer = self._filer(asked, lent, steps)
            fill(writer)
            if not writer.tally[FULL]:
                break
            region.give_back(lent)
            if region is self._transit and units >= self._transit_units:
                return None
            units = 2 * max(units, len(lent))
        unused = close_blocks(writer)
        blocks, used = int(writer.tally[BLOCKS]), int(writer.tally[LINKS])
        owners, links, order = writer.owners[:blocks].copy(), writer.links, np.empty(0, np.uint32)
        links[used : used + LOOKAHEAD] = 0
        links.resize(used + LOOKAHEAD, refcheck=False)
        run: _Run | None
        if region is self._kept:
            keep = ((blocks << asked.block_shift) + MOST_SLOTS) // _UNIT + 1
            region.give_back(lent[keep:])
            run = _Run(lent[:keep], asked.block_shift, owners)
        else:
            order = np.argsort(owners, kind="stable").astype(np.uint32)
            run = self._spill(asked, writer.slots, owners, order)
            region.give_back(lent)
        if run is None:
            return None
        asked.runs[ticket := next(self._tickets)] = run
        self._runs[ticket] = asked, run
        return Filed(ticket, links, order, (blocks << asked.block_shift) - unused)

    @contextmanager
    def answers(self, filed: Filed) -> Iterator[Answers]:
        """A run's answers, which are freed at the end of the block."""
        _, run = self._runs[filed.ticket]
        if run.owners is not None:
            yield Answers(self._slots_of(run.lent), filed.links)
            self.release(filed)
            return
        lent = self._transit.take(self._transit_units)
        assert lent
        self._read_back(run, filed.order, slots := self._slots_of(lent))
        self.release(filed)
        yield Answers(slots, filed.links)
        self._transit.give_back(lent)

    def release(self, filed: Filed) -> None:
        """Frees a run's requests."""
        asked, run = self._runs.pop(filed.ticket)
        del asked.runs[filed.ticket]
        (self._scratch if run.owners is None else self._kept).give_back(run.lent)

    def close(self) -> None:
        """Frees the scratch space of a job that was abandoned."""
        for _, run in self._runs.values():
            if run.owners is None:
                self._scratch.give_back(run.lent)
        self._runs.clear()

    def kept_blocks(self, asked: Asked) -> Blocks:
        """The blocks of the runs that are in memory."""
        runs = [
            (run.lent.start * _UNIT, run.owners)
            for run in asked.runs.values()
            if run.owners is not None
        ]
        numbers = [(first >> asked.block_shift) + np.arange(len(owners)) for first, owners in runs]
        return Blocks.of(numbers, [owners for _, owners in runs], asked.buckets)

    def slabs(self, asked: Asked) -> Iterator[tuple[range, list[Slab]]]:
        """Cuts the buckets into ranges. Each has one slab, or several if one bucket overflows."""
        spilled = [run for run in asked.runs.values() if run.owners is None]
        totals = sum((run.directory for run in spilled), np.zeros(asked.buckets + 1, np.int64))
        region = self._transit_slots
        for first, last in runs(totals << asked.block_shift, len(region)):
            slabs: list[Slab] = [[]]
            slot = region.start
            for run in spilled:
                if size := int(run.directory[last] - run.directory[first]) << asked.block_shift:
                    if slot + size > region.stop:
                        slabs, slot = [*slabs, []], region.start
                    slabs[-1].append((run, slot))
                    slot += size
            yield range(first, last), slabs

    def slab_blocks(self, asked: Asked, buckets: range, slab: Slab) -> Blocks:
        """The blocks of a slab, once it is loaded."""
        names = np.arange(buckets.start, buckets.stop, dtype=np.uint16)
        owners = [
            names.repeat(np.diff(run.directory[buckets.start : buckets.stop + 1]))
            for run, _ in slab
        ]
        firsts = [slot >> asked.block_shift for _, slot in slab]
        numbers = [first + np.arange(len(own)) for first, own in zip(firsts, owners, strict=True)]
        return Blocks.of(numbers, owners, asked.buckets)

    def move(self, buckets: range, placed: tuple[_Run, int], *, load: bool) -> None:
        """Loads one run's part of a slab, or writes it back."""
        run, slot = placed
        first, last = run.directory.item(buckets.start), run.directory.item(buckets.stop)
        slots = self.slots[2 * slot : 2 * (slot + ((last - first) << run.block_shift))]
        offset = run.lent.start + (first << run.block_shift) * SLOT_BYTES
        if load:
            self._scratch.read(offset, slots.data)
        sign = -1 if load else 1
        _add_checksums(slots, first, run.block_shift, run.directory, run.checksums, sign)
        if not load:
            self._scratch.write(offset, slots.data)
        elif np.count_nonzero(run.checksums[buckets.start : buckets.stop]):
            raise self._scratch.damage()

    def _slots_of(self, units: range) -> Ints:
        return self.slots[2 * _UNIT * units.start : 2 * _UNIT * units.stop]

    def _filer(self, asked: Asked, lent: range, steps: int) -> RequestWriter:
        """The last slots stay unused, since a forged table can make refine look that far."""
        slots = len(lent) * _UNIT
        return RequestWriter(
            self._slots_of(lent),
            np.empty(steps + slots + LOOKAHEAD, np.uint32),
            np.empty((slots - MOST_SLOTS) >> asked.block_shift, np.uint16),
            np.zeros(asked.buckets, np.int64),
            np.array([0, steps, 0]),
            asked.wanted,
            asked.shift,
            asked.bucket_shift,
            asked.block_shift,
        )

    def _spill(
        self, asked: Asked, slots: Ints, owners: NDArray[np.uint16], order: Links
    ) -> _Run | None:
        shift = asked.block_shift
        if (lent := self._scratch.take((len(order) << shift) * SLOT_BYTES)) is None:
            self._refused = True
            return None
        directory = offsets_of(np.bincount(owners, minlength=asked.buckets))
        run = _Run(lent, shift, None, directory, np.zeros(asked.buckets, np.int64))
        try:
            for first, blocks, buffer in _in_buffers(order, shift):
                _copy_blocks(slots, blocks, shift, buffer, True)
                _add_checksums(buffer, first, shift, directory, run.checksums, 1)
                self._scratch.write(lent.start + (first << shift) * SLOT_BYTES, buffer.data)
        except StorageError:
            self._scratch.give_back(lent)
            raise
        return run

    def _read_back(self, run: _Run, order: Links, slots: Ints) -> None:
        shift = run.block_shift
        for first, blocks, buffer in _in_buffers(order, shift):
            self._scratch.read(run.lent.start + (first << shift) * SLOT_BYTES, buffer.data)
            _add_checksums(buffer, first, shift, run.directory, run.checksums, -1)
            _copy_blocks(slots, blocks, shift, buffer, False)
        if run.checksums.any():
            raise self._scratch.damage()


def _in_buffers(order: Links, shift: int) -> Iterator[tuple[int, Links, Ints]]:
    """A run's blocks a few at a time: the place of the first, their numbers, and a buffer."""
    buffer = np.empty(2 * min(_COPY_SLOTS, len(order) << shift), np.int64)
    for first in range(0, len(order), _COPY_SLOTS >> shift):
        blocks = order[first : first + (_COPY_SLOTS >> shift)]
        yield first, blocks, buffer[: 2 * (len(blocks) << shift)]


@lean_kernel
def _copy_blocks(slots: Ints, blocks: Links, shift: int, buffer: Ints, outwards: bool) -> None:
    words = 2 << shift
    for number in range(len(blocks)):
        prefetch_block(slots, int(blocks[min(number + 3, len(blocks) - 1)]) << shift)
        own, other = int(blocks[number]) * words, number * words
        if outwards:
            for word in range(words):
                buffer[unsigned(other + word)] = slots[unsigned(own + word)]
        else:
            for word in range(words):
                slots[unsigned(own + word)] = buffer[unsigned(other + word)]


@lean_kernel
def _add_checksums(
    slots: Ints, first: int, shift: int, directory: Ints, checksums: Ints, sign: int
) -> None:
    """Adds the checksums of a run's blocks from `first` to those of their buckets, or subtracts.

    A block's is Fletcher's two sums, mixed with its place in the run.
    """
    bucket = 0
    for block in range(len(slots) >> (shift + 1)):
        plain = weighted = first + block + 1
        for word in range(block << (shift + 1), (block + 1) << (shift + 1)):
            plain += slots[unsigned(word)]
            weighted += plain
        while directory[unsigned(bucket + 1)] <= first + block:
            bucket += 1
        mixed = multiply_high(plain, _MIXER) ^ (weighted * _MIXER + 2 * plain)
        checksums[unsigned(bucket)] += sign * mixed
