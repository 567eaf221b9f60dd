"""Sets of byte ranges, and the plan of *fetches*: the reads that bring the wanted ranges.

Ranges ascend and are disjoint. Fetches cover every wanted byte, and each holds at least one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfm.arrays import Bytes, Ints, masked, ranges

#: With fewer ranges than one in this many bytes, copying slices is quicker than building a mask.
SLICING_STRIDE = 2048


@dataclass(frozen=True, slots=True)
class Ranges:
    """The half-open ranges `[starts[i], ends[i])`."""

    starts: Ints
    ends: Ints

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> Ints:
        """The length of each range."""
        return self.ends - self.starts

    @property
    def gaps(self) -> Ints:
        """The distance from each range to the next."""
        return self.starts[1:] - self.ends[:-1]

    @property
    def total(self) -> int:
        """The number of bytes in all the ranges."""
        return int(self.lengths.sum())

    def merged(self, gap: int = 0) -> Ranges:
        """Joins the neighbours that are at most `gap` bytes apart."""
        return self.parted_after(np.flatnonzero(self.gaps > gap))

    def parted_after(self, numbers: Ints) -> Ranges:
        """Joins all neighbours, but keeps the gap after each range with one of these numbers."""
        return Ranges(
            np.concatenate([self.starts[:1], self.starts[numbers + 1]]),
            np.concatenate([self.ends[numbers], self.ends[-1:]]),
        )

    def within(self, start: int, end: int) -> Ranges:
        """The parts that lie in `[start, end)`."""
        first = self.ends.searchsorted(start, "right")
        stop = self.starts.searchsorted(end, "left") if start < end else first
        return Ranges(
            np.maximum(self.starts[first:stop], start), np.minimum(self.ends[first:stop], end)
        )

    def without_first(self, count: int) -> Ranges:
        """What is left after the first `count` bytes of the ranges."""
        totals = np.cumsum(self.lengths)
        first = int(totals.searchsorted(count, "right"))
        starts = self.starts[first:].copy()
        starts[:1] = self.ends[first:][:1] - (totals[first:][:1] - count)
        return Ranges(starts, self.ends[first:])

    def pick(self, block: Bytes, offset: int) -> Bytes:
        """The bytes of these ranges in a block that starts at `offset`.

        The result is the block itself or a copy, so it never keeps unwanted bytes in memory.
        """
        inside = self.within(offset, offset + len(block))
        if not inside:
            return np.empty(0, np.uint8)
        starts, ends = inside.starts - offset, inside.ends - offset
        if ends[0] - starts[0] == len(block):
            return block
        if len(inside) * SLICING_STRIDE <= len(block):
            slices = map(slice, starts.tolist(), ends.tolist())
            return np.concatenate(list(map(block.__getitem__, slices)))
        return masked(block, starts, ends)


#: The memory that one open connection is reckoned to take.
CONNECTION_BYTES = 256 << 10


@dataclass(frozen=True, slots=True)
class Medium:
    """What it costs to read from a kind of storage."""

    latency: float  #: seconds that one more fetch costs
    bandwidth: float  #: bytes a second within one fetch
    concurrency: int = 1  #: the most fetches in flight
    stripe: int | None = None  #: long fetches are cut to this size, if parallel ones are quicker

    @property
    def reach(self) -> int:
        """The widest gap that is quicker to read through than to skip."""
        return max(1, round(self.latency * self.bandwidth))

    def connections(self, buffer: int) -> int:
        """How many fetches may be in flight within `buffer` bytes."""
        return max(1, min(self.concurrency, buffer // CONNECTION_BYTES))


DISK = Medium(latency=8e-6, bandwidth=1024e6)
_FEW = 16


def plan_fetches(wanted: Ranges, medium: Medium, buffer: int) -> Ranges:
    """The fetches that bring the wanted ranges soonest.

    Gaps within the medium's reach are read through, so a dense read becomes one long fetch that
    streams. A sparse read that fits the buffer is spread over connections that would stand idle.
    If there are few ranges, as in a step of a walk, far narrower gaps are skipped too.
    """
    fetches = wanted.merged(medium.reach)
    connections = medium.connections(buffer)
    count = min(connections, fetches.total // medium.reach)
    if len(wanted) <= min(_FEW, connections):
        count = max(count, len(wanted.merged(medium.reach // _FEW)))
    if count > len(fetches) and wanted.total <= min(buffer, fetches.total // 2):
        fetches = _parted_at_widest_gaps(wanted.merged(), count)
    if medium.stripe and buffer >= 2 * medium.stripe:
        fetches = _striped(fetches, medium.stripe)
    return fetches


def _parted_at_widest_gaps(wanted: Ranges, count: int) -> Ranges:
    if len(wanted) <= count:
        return wanted
    widest = np.argpartition(-wanted.gaps, count - 1)[: count - 1]
    return wanted.parted_after(np.sort(widest))


def _striped(fetches: Ranges, stripe: int) -> Ranges:
    counts = -(-fetches.lengths // stripe)
    starts = np.repeat(fetches.starts, counts) + stripe * ranges(np.zeros_like(counts), counts)
    return Ranges(starts, np.minimum(starts + stripe, np.repeat(fetches.ends, counts)))
