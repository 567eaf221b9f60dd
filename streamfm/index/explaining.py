"""Shows the bounds of one search as they narrow from level to level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.errors import UsageError, printable
from streamfm.index.single import Single
from streamfm.search.head import ABSENT, Progress
from streamfm.search.refine import END_HIGH, END_LOW, START_HIGH, START_LOW, Lane


@dataclass(frozen=True)
class Explanation:
    """Every step of backward search, with no help from the lookup table."""

    spacings: list[int]  #: of the levels, and then 1 for B
    #: Indexed by level, then by step: the start's least and greatest row after it, then the end's.
    bounds: Ints


async def explain(index: Single, pattern: bytes) -> Explanation:
    """Runs one pass for one pattern. Cancelling abandons it."""
    head, text = index.scheduler.head, Strings.of([pattern]).data
    if not pattern:
        raise UsageError("the pattern is empty, so it counts 0 and has no steps to explain")
    if len(absent := text[head.column_of[text] == ABSENT]):
        symbol = printable(absent[:1].tobytes())
        raise UsageError(f"the index lacks the symbol '{symbol}', so the pattern counts 0 at once")
    size = np.array([len(pattern)])
    progress = Progress(text, head.column_of, size, size.copy(), np.array([[0, head.header.rows]]))
    spacings = [level.spacing for level in head.levels] + [1]
    steps: list[list[Ints]] = [[] for _ in spacings]

    def observe(stage: int, lane: Lane, trace: Ints) -> None:
        after = trace[1 : lane.first_steps[1]]
        if stage < len(head.levels):
            steps[stage] += [
                after[:, [START_LOW, START_HIGH, END_LOW, END_HIGH]],
                lane.bounds.copy(),
            ]
        else:
            exact = np.vstack([after[:, [START_LOW, END_HIGH]], lane.progress.intervals])
            steps[stage].append(exact.repeat(2, axis=1))

    await index.finish(progress, 0, prune=False, observer=observe)
    return Explanation(spacings, np.stack([np.vstack(level) for level in steps]))
