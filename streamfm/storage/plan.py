"""Read planning, as a pure function: which stretches to fetch for the ranges that are wanted.

Fetches ascend, are disjoint, cover every wanted byte, and each holds at least one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfm.arrays import ranges
from streamfm.storage.ranges import Ranges

#: The memory that one open connection is reckoned to take.
LANE_BYTES = 256 << 10


@dataclass(frozen=True, slots=True)
class Medium:
    """What it costs to read from a kind of storage."""

    latency: float  #: seconds that one more fetch costs
    bandwidth: float  #: bytes a second within one fetch
    concurrency: int = 1  #: the most fetches in flight
    stripe: int | None = None  #: where connections add up, the size at which to cut long fetches

    @property
    def reach(self) -> int:
        """The widest gap that is quicker to read through than to skip."""
        return max(1, round(self.latency * self.bandwidth))

    def lanes(self, buffer: int) -> int:
        """How many fetches may be in flight within `buffer` bytes."""
        return max(1, min(self.concurrency, buffer // LANE_BYTES))


def plan_fetches(wanted: Ranges, medium: Medium, buffer: int) -> Ranges:
    """The fetches that bring the wanted ranges soonest.

    Gaps within the medium's reach are read through, so a dense read becomes one long fetch that
    streams. A sparse read that fits the buffer is spread over the lanes that would stand idle.
    """
    fetches = wanted.merged(medium.reach)
    lanes = medium.lanes(buffer)
    count = min(lanes, fetches.total // medium.reach)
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
