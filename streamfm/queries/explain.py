"""Shows the bounds of one search as they narrow from level to level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.engine.parts import Part, Parts
from streamfm.engine.stages import Run, Search
from streamfm.engine.tasks import Context, OneRound, Share, Task
from streamfm.errors import UsageError, printable
from streamfm.reader.backend import IndexFile
from streamfm.scratch.spillable import Spillable
from streamfm.search.head import ABSENT, Progress
from streamfm.search.requests import Answers

_LONGEST = 2000


class Explanation(NamedTuple):
    """Every step of backward search."""

    spacings: list[int]  #: of the levels, and then 1 for B
    bounds: Ints  #: by level and step: the start's least and greatest row after it, then the end's


class _Explaining(Search):
    """A search that takes one step at a time, and notes the bounds after each."""

    prune = sharing = False
    traces = True

    def __init__(self, progress: Progress, bounds: Ints) -> None:
        super().__init__(progress)
        self._bounds = bounds

    def narrowed(self, stage: int, run: Run, bounds: Ints) -> None:
        self._bounds[stage, run.skipped - self.progress.cursors[0]] = bounds[0]

    def settled(
        self, context: Context, share: Share, run: Run, answers: Answers, trace: Ints, taken: Ints
    ) -> None:
        self._bounds[-1, -1 - self.progress.cursors[0]] = self.progress.intervals.repeat(2)


async def explain(index: IndexFile, pattern: bytes) -> Explanation:
    """Runs one pass for one pattern, with no help from the lookup table. Cancelling abandons it."""
    head, text = index.reader.head, Strings.of([pattern]).data
    if not pattern:
        raise UsageError("the pattern is empty, so it counts 0 and has no steps to explain")
    if len(pattern) > _LONGEST:
        raise UsageError(f"a pattern to explain may have at most {_LONGEST:,} symbols")
    if len(absent := text[head.column_of_symbol[index.alphabet.symbol_of[text]] == ABSENT]):
        symbol = printable(absent[:1].tobytes())
        raise UsageError(f"the index lacks the symbol '{symbol}', so the pattern counts 0 at once")
    size, bounds = np.array([len(pattern)]), np.empty((len(head.levels), len(pattern), 4), np.int64)
    progress = Progress(head.column_of[text], size, size.copy(), np.array([[0, head.header.rows]]))

    def start(context: Context, _: None, __: Share) -> Task[None]:
        context.table, context.decoded, context.run_steps = head.first_table, None, 1
        return OneRound(_Explaining(progress, bounds))

    await index.reader.scheduler.run(Parts([Part(Spillable(None), 0, 1, 0, 0)]), start)
    return Explanation([level.spacing for level in head.levels], bounds)
