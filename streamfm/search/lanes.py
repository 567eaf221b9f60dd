"""The order in which steps are taken.

The patterns of a *lane* go side by side: each takes its first step, then each its second, and so
on. So no step waits for the one before it. Columns and links are stored in that order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, kernel, lean_kernel, unsigned
from streamfm.search.head import ABSENT, END, START

LANE = 128  #: patterns; what a step keeps of them takes half of the first-level cache


class Lanes(NamedTuple):
    """The patterns of one run, longest first."""

    steps: Ints  #: per pattern
    columns: Bytes  #: per step
    rows: int  #: of B
    least: int  #: a search stops once its interval is narrower: 1, or far below 0 for never


@inline
def still_going(steps: Ints, end: int, step: int) -> int:
    """The end of a lane's patterns that take this step, given that for the step before."""
    while steps[unsigned(end - 1)] <= step:
        end -= 1
    return end


@lean_kernel
def transpose(text: Bytes, cursors: Ints, substitutes: Ints, lanes: Lanes) -> None:
    """Fills the columns. See `Progress` for the other arguments."""
    at = 0
    for first in range(0, len(cursors), LANE):
        end = min(first + LANE, len(cursors))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            for p in range(first, end):
                place = cursors[unsigned(p)] - 1 - step
                lanes.columns[unsigned(at + p - first)] = text[unsigned(place)]
            for p in range(first, end if step == 0 and len(substitutes) else 0):
                if substitutes[p] != ABSENT:
                    lanes.columns[at + p - first] = substitutes[p]
            at += end - first


@kernel
def visits_in(lanes: Lanes, trace: Ints, taken: Ints, cursors: Ints, owners: Ints) -> Ints:
    """A trace as rows of (owner, cursor, start, end). A negative owner has none."""
    total = 0
    for p in range(len(taken)):
        total += min(taken[p] + 1, lanes.steps[p]) * (owners[p] >= 0)
    visits, count, at = np.empty((total, 4), np.int64), 0, 0
    for first in range(0, len(lanes.steps), LANE):
        end = min(first + LANE, len(lanes.steps))
        for step in range(lanes.steps[first]):
            end = still_going(lanes.steps, end, step)
            for p in range(first, end):
                if owners[p] >= 0 and step <= taken[p]:
                    visits[count, 0], visits[count, 1] = owners[p], cursors[p] - step
                    visits[count, 2], visits[count, 3] = trace[at, START], trace[at, END]
                    count += 1
                at += 1
    return visits
