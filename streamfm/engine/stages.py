"""Takes the searches of one task through the stages: the resident table, the finer ones, and B."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from streamfm.arrays import NO_INTS, Ints, offsets_of, runs
from streamfm.engine.arena import Filed
from streamfm.engine.spilled import Values
from streamfm.engine.tasks import Context, Share, Wait, Work
from streamfm.format.sections import Kind, Section
from streamfm.jit import leading_zeros, lean_kernel, unsigned
from streamfm.search.direct import search_directly
from streamfm.search.exact import refine_exactly
from streamfm.search.head import ABSENT, END, START, Progress
from streamfm.search.lanes import Lanes, transpose, visits_in
from streamfm.search.refine import MAX_WHOLE, refine_from_answers, refine_from_table
from streamfm.search.requests import MOST_SLOTS, Answers, RequestWriter
from streamfm.search.together import Next, new_workspace

_LONG = 0xFFFF  # steps; a longer pattern has runs of its own
_NO_TRACE = np.empty((0, 2), np.int64)
_NEVER = -1 << 62
#: To weed, a search takes a step for every so many bits of its interval's size, and some more.
#: A string that is absent then survives by chance about once in fifty times.
WEEDING = {"dna": (2.0, 3), "protein": (4.0, 2), "bytes": (1.5, 5)}
_LEAST_LESSON = 1 << 12  # steps, from which a run or a search corrects the cost model


@dataclass
class Run:
    """Patterns whose requests are filed together: some whole ones, or a part of a long one."""

    patterns: Ints
    lanes: Lanes
    booked: float
    skipped: int  #: the steps of its pattern that earlier runs of this pass take
    filed: Filed | None = None


class Search(Work):
    """Moves each search on as far as its pattern's suffix occurs.

    Each pass takes as many of the remaining steps as fit. A run that finds no space in a later
    stage drops out, unchanged, and is cut again for another pass.
    """

    prune = True  #: whether a search stops once its interval is empty
    sharing = True  #: whether close endpoints share a window, which loosens two of their bounds
    traces = False  #: whether `settled` is called even without `owners`
    joined_steps = 0  #: see `together.Next`

    def __init__(
        self, progress: Progress, kind: str = "", absent: float = 0, owners: Ints = NO_INTS
    ) -> None:
        """`absent` is the share of patterns that are assumed not to occur.

        It holds until earlier searches of this `kind` have measured it. With `owners`, a streamed
        search gives `visits`; see `lanes.visits_in`.
        """
        self.progress, self.owners = progress, owners
        self.visits: list[Ints] = []
        self._kind, self._absent = kind, absent
        self._runs: list[Run] = []
        self._stage = -1
        self._later = self._stops = NO_INTS  # the steps after those that weed, and where they start
        self.weeding = False

    def advance(self, context: Context, share: Share) -> Section | Wait | None:
        progress = self.progress
        if context.decoded:
            return None if search_directly(progress, context.decoded) else Wait.TURN
        if self._stage < 0:
            self._plan_weeding(context, share)
        if self._runs and self._stage + 2 < len(context.head.levels):
            self._stage += 1
            self._runs = list(self._narrowed(context, iter(self._runs)))
            return context.section_after(self._stage) if self._runs else Wait.SPACE
        self._settle(context, share)
        if self.weeding and not progress.steps.any():
            self.weeding = False
            self.resume(np.where(progress.cursors == self._stops, self._later, 0))
        if not progress.steps.any():
            if (later := int(self._later.sum())) > _LEAST_LESSON:
                context.costs.absent[self._kind] = (
                    int(self._later[progress.cursors > self._stops].sum()) / later
                )
            self._later = self._stops = NO_INTS
            return None
        self._stage = context.first_stage
        for run in self._narrowed(context, self._cut(context, share.pass_steps), give_up=True):
            self._runs.append(run)
        return context.section_after(self._stage) if self._runs else Wait.SPACE

    def resume(self, steps: Ints) -> None:
        """Gives the patterns that survived weeding the rest of their steps."""
        self.progress.steps[:] = steps

    def narrowed(self, stage: int, run: Run, bounds: Ints) -> None:
        """Sees the bounds after the last steps of each run on a table."""

    def settled(
        self, context: Context, share: Share, run: Run, answers: Answers, trace: Ints, taken: Ints
    ) -> None:
        """Sees each run after the stage of B, once the progress has moved on."""
        cursors = self.progress.cursors[run.patterns] + taken
        self.visits.append(visits_in(run.lanes, trace, taken, cursors, self.owners[run.patterns]))

    def _plan_weeding(self, context: Context, share: Share) -> None:
        """Decides whether to take only a few steps in the first pass.

        Bounds seldom prove that a pattern is absent, so in a single pass it costs all its steps.
        """
        progress, self._stage = self.progress, 0
        if not self._kind or not len(progress.steps):
            return
        bits, margin = WEEDING[context.head.header.alphabet.kind]
        _early_steps(progress.intervals, bits, margin, early := progress.steps.copy())
        self._later, self._stops = progress.steps - early, progress.cursors - early
        if self._kind not in context.weeding:
            later = int(self._later.sum()) / share.fraction
            seconds = context.pass_seconds(min(later, int(early.sum()) / share.fraction))
            sizes = len(early) / share.fraction, later, seconds, context.spilled
            context.weeding.setdefault(
                self._kind, context.costs.weeds(self._kind, self._absent, *sizes)
            )
        if context.weeding[self._kind]:
            progress.steps[:], self.weeding = early, True

    def _cut(self, context: Context, steps_left: int) -> Iterator[Run]:
        """Cuts the remaining steps into runs, for as long as the arena admits them."""
        progress, most = self.progress, min(context.run_steps, steps_left)
        order, long = _longest_first(progress.steps, min(most, _LONG))
        steps = progress.steps[order]
        # The run with a long pattern's last steps is a full one, so that hits can be followed.
        partial = (
            (order[n : n + 1], np.array([min(end, most)]), max(end - most, 0))
            for n in range(long)
            for end in range((steps[n] - 1) % most + 1, steps[n] + 1, most)
        )
        whole = (
            (order[long + a : long + b], steps[long + a : long + b], 0)
            for a, b in runs(offsets_of(steps[long:]), most)
        )
        for patterns, counts, skipped in chain(partial, whole):
            total = int(counts.sum())
            if (steps_left := steps_left - total) < 0:
                return
            if not context.arena.book(booked := total * max(context.costs.requests_per_step, 1)):
                return
            lanes = Lanes(
                counts,
                np.empty(total, np.uint8),
                context.head.header.rows,
                1 if self.prune else _NEVER,
            )
            substitutes = (
                progress.substitutes[patterns]
                if len(progress.substitutes) and not skipped
                else NO_INTS
            )
            transpose(progress.text, progress.cursors[patterns] - skipped, substitutes, lanes)
            yield Run(patterns, lanes, booked, int(skipped))

    def _narrowed(
        self, context: Context, pending: Iterator[Run], give_up: bool = False
    ) -> Iterator[Run]:
        """Takes runs through the stage in hand. Yields those whose new requests found space."""
        arena, bounds, dropped = context.arena, _NO_TRACE, False
        for run in pending:
            if not run.skipped:
                bounds, dropped = np.empty((len(run.patterns), 4), np.int64), False
                _exact_bounds(self.progress.intervals, run.patterns, bounds)
            if not run.filed:
                run.filed, bounds = self._narrow(context, run, bounds, None)
            elif dropped:
                arena.release(run.filed)
                run.filed = None
            else:
                with arena.answers(run.filed) as answers:
                    run.filed, bounds = self._narrow(context, run, bounds, answers)
            if dropped := run.filed is None:
                arena.unbook(run.booked)
                if give_up:
                    return
            else:
                self.narrowed(self._stage, run, bounds)
                yield run

    def _narrow(
        self, context: Context, run: Run, before: Ints, answers: Answers | None
    ) -> tuple[Filed | None, Ints]:
        """Refines the bounds on a table, and files the requests for the next level."""
        level, finer = context.head.levels[self._stage : self._stage + 2]
        section, steps = context.section_after(self._stage), len(run.lanes.columns)
        bounds, workspace = np.empty_like(before), new_workspace()
        joined = self.joined_steps if section.kind == Kind.B and not self.weeding else 0
        spare = min(2 * steps + MAX_WHOLE, context.arena.run_requests // 2) if joined else 0

        def fill(writer: RequestWriter) -> None:
            # `follow` reads requests of one slot, and large ones would waste much of a small block.
            slots = 1 if joined else min(MOST_SLOTS, (1 + (1 << writer.block_shift)) // 2)
            close = max(1, slots // 2) * finer.cover * finer.spacing if self.sharing else _NEVER
            following = Next(finer, slots * finer.cover, close, joined, np.array([spare]))
            bounds[:] = before
            if answers is None:
                refine_from_table(run.lanes, bounds, context.table, following, writer, workspace)
            else:
                refine_from_answers(run.lanes, bounds, answers, level, following, writer, workspace)

        values = Values(context.table, finer, context.head.lookup.columns)
        filed = context.arena.file(
            context.asked_of(section), values, steps, int(run.booked) + spare // 4, fill
        )
        if (
            filed
            and section.kind == Kind.B
            and steps > _LEAST_LESSON
            and not (joined or self.weeding)
        ):
            costs = context.costs
            costs.requests_per_step += (max(filed.slots / steps, 1) - costs.requests_per_step) / 2
        return filed, bounds

    def _settle(self, context: Context, share: Share) -> None:
        """Makes the intervals of each run exact, from the answers of B."""
        progress, ended, traces = self.progress, False, self.traces or len(self.owners) > 0
        for run in self._runs:
            assert run.filed
            patterns, lanes = run.patterns, run.lanes
            if run.skipped and ended:
                context.arena.release(run.filed)
            else:
                intervals, taken = (
                    progress.intervals.take(patterns, 0),
                    np.zeros(len(patterns), np.int64),
                )
                trace = np.empty((len(lanes.columns), 2), np.int64) if traces else _NO_TRACE
                with context.arena.answers(run.filed) as answers:
                    refine_exactly(lanes, intervals, answers, taken, trace, new_workspace())
                    _move_on(progress, patterns, lanes.steps, taken, intervals)
                    if traces:
                        self.settled(context, share, run, answers, trace, taken)
                ended = taken[0] < lanes.steps[0]
            context.arena.unbook(run.booked)
            context.finished_runs += 1
        self._runs = []


@lean_kernel
def _exact_bounds(intervals: Ints, patterns: Ints, bounds: Ints) -> None:
    for n in range(len(patterns)):
        bounds[n, 0] = bounds[n, 1] = intervals[unsigned(patterns[n]), START]
        bounds[n, 2] = bounds[n, 3] = intervals[unsigned(patterns[n]), END]


@lean_kernel
def _early_steps(intervals: Ints, bits: float, margin: int, steps: Ints) -> None:
    """Lowers the steps to those that weed."""
    for p in range(len(steps)):
        size = max(intervals[p, END] - intervals[p, START], 1)
        steps[p] = min(steps[p], int((64 - leading_zeros(size)) / bits) + margin)


def _longest_first(steps: Ints, long: int) -> tuple[Ints, int]:
    """The patterns that have steps, in that order, and how many have more than `long`."""
    top, order = min(long + 1, int(steps.max())), np.empty(np.count_nonzero(steps), np.int64)
    _sort_by_steps(steps, places := np.zeros(top + 2, np.int64), order)
    return order, int(places[0]) * (top > long)


@lean_kernel
def _sort_by_steps(steps: Ints, places: Ints, order: Ints) -> None:
    """A counting sort. It leaves in `places` where each number of steps ends, from the highest."""
    top = len(places) - 2
    for count in steps:
        places[unsigned(top - min(count, top) + 1)] += 1
    for place in range(top):
        places[place + 1] += places[place]
    for p in range(len(steps)):
        if steps[p]:
            rank = unsigned(top - min(steps[p], top))
            order[unsigned(places[rank])] = p
            places[rank] += 1


@lean_kernel
def _move_on(progress: Progress, patterns: Ints, steps: Ints, taken: Ints, intervals: Ints) -> None:
    for n in range(len(patterns)):
        p = unsigned(patterns[n])
        progress.intervals[p, START], progress.intervals[p, END] = (
            intervals[n, START],
            intervals[n, END],
        )
        progress.cursors[p] -= taken[n]
        progress.steps[p] = (progress.steps[p] - taken[n]) * (taken[n] == steps[n])
        if len(progress.substitutes):
            progress.substitutes[p] = ABSENT
