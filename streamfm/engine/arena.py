"""Where the requests of a job wait for their section: in memory, or spilled to scratch.

The arena has two regions. A run's requests stay in the first if they fit. Otherwise they are filed
in the second, and written to scratch in order of bucket. A section is then served a *slab* at a
time: as many buckets as fit the second region, with every spilled run's blocks for them. That is a
distribution sort, with one read and one write for each run and slab.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count, starmap
from typing import NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, FreeList, Ints, offsets_of, runs
from streamfm.engine.spilled import SpilledRun, Values, extent
from streamfm.format.sections import Section
from streamfm.scratch.space import Scratch
from streamfm.search.compact import BLOCK, Segments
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
    Owners,
    RequestWriter,
    close_blocks,
)
from streamfm.threads import Workers

MAX_BUCKETS = 1024
_UNIT = 1 << MAX_BLOCK_SHIFT  # slots; space is lent in whole blocks of the largest size
_HEADROOM = 1.3  # over the requests that a run is expected to file
_MOST_RUN_SLOTS = 1 << 27  # of a spilled run, whose offsets have 32 bits


class Filed(NamedTuple):
    """What its owner keeps of a run's requests."""

    ticket: int
    links: Links
    order: Links  #: if it is spilled, its blocks by bucket
    slots: int


class _KeptRun(NamedTuple):
    lent: range  # units of the arena
    owners: Owners


@dataclass
class Asked:
    """All that is asked of one section in one pass."""

    shift: int  #: keys in a piece, as a power of two
    bucket_shift: int  #: keys in a bucket, likewise
    block_shift: int
    wanted: Bytes  #: per piece, whether any request asks for it
    runs: dict[int, _KeptRun | SpilledRun] = field(default_factory=dict)  #: by ticket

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
    def spilled(self) -> list[SpilledRun]:
        """The runs that are in scratch space."""
        return [run for run in self.runs.values() if isinstance(run, SpilledRun)]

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
    def of(cls, numbers: list[Ints], owners: list[Owners], buckets: int) -> Blocks:
        """Sorts blocks, given the bucket of each."""
        joined = np.concatenate([np.empty(0, np.uint16), *owners])
        order = np.argsort(joined, kind="stable")
        directory = offsets_of(np.bincount(joined, minlength=buckets))
        return cls(np.concatenate([NO_INTS, *numbers])[order], directory)


class Placed(NamedTuple):
    """Where the requests of a spilled run for some buckets are laid out."""

    run: SpilledRun
    segments: Segments
    slot: int  #: from the slab's first


#: The spilled runs whose blocks are in memory together.
Slab = list[Placed]


class Arena:
    """Safe across threads, but no run may be filed or read while a section is served."""

    def __init__(self, slots: Ints, transit: int, threads: int, scratch: Scratch) -> None:
        """The last `transit` slots are the second region, and each thread has two parts of it."""
        self.slots, self._scratch = slots, scratch
        units = min(len(slots) // 2, SLOT) // _UNIT
        part = min(transit // _UNIT, units) // (2 * threads)
        self._transit_units = min(part, _MOST_RUN_SLOTS // _UNIT)
        self._kept_units = units - 2 * threads * self._transit_units
        self._kept, self._transit = FreeList(0, self._kept_units), FreeList(self._kept_units, units)
        self._transit_slots = range(self._kept_units * _UNIT, units * _UNIT)
        # A slab leaves the end of that region for a byte for each of its slots.
        self._slab_slots = self._transit_slots[: len(self._transit_slots) * 15 // 16]
        self._sizes = slots[2 * self._slab_slots.stop :].view(np.uint8)
        self._runs: dict[int, tuple[Asked, _KeptRun | SpilledRun]] = {}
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
        self,
        asked: Asked,
        values: Values,
        steps: int,
        expected: int,
        fill: Callable[[RequestWriter], None],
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
        run: _KeptRun | SpilledRun
        if region is self._kept:
            keep = ((blocks << asked.block_shift) + MOST_SLOTS) // _UNIT + 1
            region.give_back(lent[keep:])
            run = _KeptRun(lent[:keep], owners)
        else:
            order = np.argsort(owners, kind="stable").astype(np.uint32)
            form = values.form(asked.bucket_shift, asked.block_shift)
            run = SpilledRun(self._scratch, form, values, owners[order])
            written = run.write(writer.slots, order)
            region.give_back(lent)
            if not written:
                self._refused = True
                return None
        asked.runs[ticket := next(self._tickets)] = run
        self._runs[ticket] = asked, run
        return Filed(ticket, links, order, (blocks << asked.block_shift) - unused)

    @contextmanager
    def answers(self, filed: Filed) -> Iterator[Answers]:
        """A run's answers, which are freed at the end of the block."""
        _, run = self._runs[filed.ticket]
        if isinstance(run, _KeptRun):
            yield Answers(self._slots_of(run.lent), filed.links)
            self.release(filed)
            return
        lent = self._transit.take(self._transit_units)
        assert lent
        run.read_back(filed.order, slots := self._slots_of(lent))
        self.release(filed)
        yield Answers(slots, filed.links)
        self._transit.give_back(lent)

    def release(self, filed: Filed) -> None:
        """Frees a run's requests."""
        asked, run = self._runs.pop(filed.ticket)
        del asked.runs[filed.ticket]
        if isinstance(run, _KeptRun):
            self._kept.give_back(run.lent)
        else:
            run.free()

    def close(self) -> None:
        """Frees the scratch space of a job that was abandoned."""
        for _, run in self._runs.values():
            if isinstance(run, SpilledRun):
                run.free()
        self._runs.clear()

    def kept_blocks(self, asked: Asked) -> Blocks:
        """The blocks of the runs that are in memory."""
        runs = [
            (run.lent.start * _UNIT, run.owners)
            for run in asked.runs.values()
            if isinstance(run, _KeptRun)
        ]
        numbers = [(first >> asked.block_shift) + np.arange(len(owners)) for first, owners in runs]
        return Blocks.of(numbers, [owners for _, owners in runs], asked.buckets)

    def slab_buckets(self, asked: Asked) -> Iterator[range]:
        """Cuts the buckets into ranges whose spilled requests fit one slab, or into single ones."""
        every = np.arange(asked.buckets + 1)
        totals = sum((run.blocks_before(every) for run in asked.spilled), 0 * every)
        return starmap(range, runs(totals << asked.block_shift, len(self._slab_slots)))

    def slabs(self, asked: Asked, buckets: range) -> list[Slab]:
        """The one slab of such a range, or several if a single bucket overflows."""
        slabs: list[Slab] = [[]]
        slot = 0
        for run in asked.spilled:
            segments = run.segments_of(buckets)
            if size := extent(segments, BLOCK) << asked.block_shift:
                if slot + size > len(self._slab_slots):
                    slabs, slot = [*slabs, []], 0
                slabs[-1].append(Placed(run, segments, slot))
                slot += size
        return slabs

    async def load(self, asked: Asked, slab: Slab, workers: Workers) -> Blocks:
        """Reads the requests of a slab, and gives its blocks."""
        shift, last = asked.block_shift, slab[-1]
        owners = np.empty((last.slot >> shift) + extent(last.segments, BLOCK), np.uint16)

        def load(placed: Placed) -> None:
            run, segments, slot = placed
            run.load(segments, *self._place(slot), owners[slot >> shift :])

        await workers.each(load, slab)
        numbers = (self._slab_slots.start >> shift) + np.arange(len(owners))
        return await workers.run(Blocks.of, [numbers], [owners], asked.buckets)

    async def store(self, slab: Slab, again: bool, workers: Workers) -> None:
        """Writes the answers of a slab. `again` says that it was loaded and stored before."""

        def store(placed: Placed) -> None:
            placed.run.store(placed.segments, *self._place(placed.slot), again=again)

        await workers.each(store, slab)

    def _place(self, slot: int) -> tuple[Ints, Bytes]:
        return self.slots[2 * (self._slab_slots.start + slot) :], self._sizes[slot:]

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
