"""Shows the bounds of one search as they narrow from level to level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.errors import UsageError, printable
from streamfm.pipeline.index_file import IndexFile
from streamfm.search.head import ABSENT, Progress
from streamfm.search.refine import Lane
from streamfm.search.requests import REQUEST_BYTES, Arena
from streamfm.search.stages import Search

_LONGEST = 2000


class Explanation(NamedTuple):
    """Every step of backward search."""

    spacings: list[int]  #: of the levels, and then 1 for B
    bounds: Ints  #: by level and step: the start's least and greatest row after it, then the end's


async def explain(index: IndexFile, pattern: bytes) -> Explanation:
    """Runs one pass for one pattern, with no help from the lookup table. Cancelling abandons it."""
    head, text = index.scheduler.head, Strings.of([pattern]).data
    if not pattern:
        raise UsageError("the pattern is empty, so it counts 0 and has no steps to explain")
    if len(pattern) > _LONGEST:
        raise UsageError(f"a pattern to explain may have at most {_LONGEST:,} symbols")
    if len(absent := text[head.column_of[text] == ABSENT]):
        symbol = printable(absent[:1].tobytes())
        raise UsageError(f"the index lacks the symbol '{symbol}', so the pattern counts 0 at once")
    size = np.array([len(pattern)])
    progress = Progress(text, head.column_of, size, size.copy(), np.array([[0, head.header.rows]]))
    spacings = [level.spacing for level in head.levels] + [1]
    steps: list[list[Ints]] = [[] for _ in spacings]

    def observe(stage: int, lane: Lane, _: Ints) -> None:
        exact = stage == len(head.levels)
        steps[stage].append((lane.progress.intervals.repeat(2) if exact else lane.bounds[0]).copy())

    # With lanes of one step, the observer sees the bounds after each.
    arena = Arena(index.working_bytes // REQUEST_BYTES)
    search = Search(head, progress, arena, 1, prune=False, observer=observe, sharing=False)
    await index.scheduler.search(search)
    return Explanation(spacings, np.array(steps))
