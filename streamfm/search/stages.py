"""One batch on its way through the stages. The caller serves the requests between two of them.

Stage 0 uses the first table, then comes a stage per finer table, and then B. Each refines the
bounds and plans the next one's requests, a lane at a time. A lane frees its answers before it files
new requests, so the arena holds little more than one stage. A lane that finds no room drops out,
unchanged, and waits for the next pass.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.search import follow
from streamfm.search.gather import file_keys
from streamfm.search.head import Head, Progress, Spans
from streamfm.search.refine import (
    Lane,
    refine_exactly,
    refine_from_answers,
    refine_from_table,
)
from streamfm.search.requests import WINDOW_WORDS, Arena, Requests, Windows, file, make_whole

#: Sees the stage and the lane after every refine, and after B's the trace, on a worker thread.
Observer = Callable[[int, Lane, Ints], None]

_NO_TRACE = np.empty((0, 2), np.int64)


@dataclass
class LaneState:
    """A lane's state between stages."""

    number: int
    progress: Progress
    first_links: Ints
    held: range = range(0)

    def hold(self, filed: range | None) -> bool:
        """Keeps the extent of its new requests, and says whether they found room."""
        self.held = filed or range(0)
        return filed is not None


@dataclass
class Job:
    """What one thread takes at a time: a lane of patterns, or the lanes of one long pattern."""

    first: int
    last: int
    parts: list[LaneState] = field(default_factory=list)
    dropped: bool = False
    followed: Ints | None = None  #: per pattern, the hits that were followed


@dataclass(frozen=True)
class Following:
    """Asks that long patterns be located by a last stage, on the suffix samples."""

    spans: Spans
    limit: int  #: the most hits of one pattern
    spacing: int
    room: int  #: the most requests that a lane may spend on it
    found: Callable[[Ints, Ints], None]  #: takes patterns' numbers, and a position for each


class Search:
    """The stages of one batch. Each may run on many threads, every one with a job of its own."""

    def __init__(
        self,
        head: Head,
        progress: Progress,
        arena: Arena,
        lane_steps: int,
        prune: bool = True,
        following: Following | None = None,
        observer: Observer | None = None,
        *,
        sharing: bool = True,
    ) -> None:
        """Without `sharing`, close endpoints keep a window each, and all four bounds stay tight."""
        self.head, self.progress, self.arena = head, progress, arena
        self.following = following
        self._lane_steps, self._prune, self._observer = lane_steps, prune, observer
        self._full = False
        self._local = threading.local()
        self._sharing = sharing
        #: The jobs that are not done yet.
        self.jobs = [Job(*run) for run in runs(offsets_of(progress.steps + 1), lane_steps)]

    def start_pass(self, jobs: list[Job]) -> int:
        """Readies these jobs for stage 0, and returns how many lanes they have."""
        self._full, lanes = False, 0
        for job in jobs:
            job.dropped, job.parts = False, []
            for progress in self._cut(self.progress.select(job.first, job.last)):
                job.parts.append(
                    LaneState(lanes, progress, np.empty(len(progress.steps), np.int64))
                )
                lanes += 1
        return lanes

    def narrow(self, job: Job, stage: int, asked: Requests) -> None:
        """Refines the bounds on a table, and asks for their windows in the next level."""
        job.dropped |= stage == 0 and self._full
        if not job.dropped:
            self._narrow(job, stage, asked)

    def settle(self, job: Job, asked: Requests | None = None) -> None:
        """Makes the intervals exact on B. If following, it asks for the samples of the hits."""
        if not job.dropped:
            self._settle(job, asked)

    def report_followed(self, job: Job) -> None:
        """Turns the samples into the positions of the hits."""
        if self.following and not job.dropped and job.followed is not None:
            extent = self.arena[job.parts[-1].held]
            positions = follow.followed_positions(extent, job.followed, self.following.spacing)
            self.following.found(np.repeat(np.arange(job.first, job.last), job.followed), positions)
            self._release(job.parts[-1])

    def estimate(self, job: Job) -> Ints:
        """The least and the greatest size of each last interval, from the first table alone."""
        start_low, start_high, end_low, end_high = self._narrow(job, 0, None).T
        return np.stack([end_low - start_high, end_high - start_low], axis=1).clip(0)

    def _cut(self, progress: Progress) -> list[Progress]:
        """Cuts a long pattern into lanes, so that the one with its last steps is a full one."""
        steps, cursor = int(progress.steps[0]), int(progress.cursors[0])
        if steps <= self._lane_steps:
            return [progress]
        ends = np.arange(steps, 0, -self._lane_steps)[::-1]
        lengths = np.diff(ends, prepend=0)
        cursors = cursor - ends + lengths
        return [
            progress._replace(cursors=cursors[i : i + 1], steps=lengths[i : i + 1])
            for i in range(len(ends))
        ]

    def _lane(self, part: LaneState, bounds: Ints, close: int = 0) -> Lane:
        first_steps = offsets_of(part.progress.steps)
        return Lane(part.progress, bounds, first_steps, part.first_links, self._prune, close)

    def _narrow(self, job: Job, stage: int, asked: Requests | None) -> Ints:
        head = self.head
        level, finer = [*head.levels, head.bwt][stage : stage + 2]
        never = -head.header.rows - 1  # no two endpoints are so close
        close = finer.cover * finer.spacing if self._sharing else never
        bounds = self.progress.intervals[job.first : job.last].repeat(2, axis=1)
        for part in job.parts:
            lane = self._lane(part, bounds, close)
            firsts, seconds = self._scratch().reshape(2, -1)
            windows = Windows(
                firsts, seconds, lane.first_steps, lane.progress.steps, lane.first_links, finer
            )
            if stage == 0:
                refine_from_table(lane, head.first_table, level, windows)
            else:
                refine_from_answers(lane, self.arena[part.held], level, windows)
            self._release(part)
            if self._observer:
                self._observer(stage, lane, _NO_TRACE)
            if self.following and finer is head.bwt:
                make_whole(windows, self.following.spacing - 1, self.following.room // 2)
            if asked and not part.hold(file(asked, part.number, windows)):
                job.dropped = self._full = True
                for other in job.parts:
                    self._release(other)
                    asked.withdraw(other.number)
                break
        return bounds

    def _settle(self, job: Job, asked: Requests | None) -> None:
        cursors = self.progress.cursors[job.first : job.last]
        trace = self._scratch().reshape(-1, 2) if asked or self._observer else _NO_TRACE
        for part, later in zip(job.parts, [*job.parts[1:], None], strict=True):
            lane = self._lane(part, part.progress.intervals)
            refine_exactly(lane, self.arena[part.held], trace)
            cursors[:] = part.progress.cursors
            if self._observer:
                self._observer(len(self.head.levels), lane, trace)
            if later is None and asked:
                self._follow(job, lane, trace, asked)
                return
            self._release(part)
            if later and cursors[0] != later.progress.cursors[0]:  # the long pattern ends here
                break
        for part in job.parts:
            self._release(part)

    def _follow(self, job: Job, lane: Lane, trace: Ints, asked: Requests) -> None:
        assert self.following
        part, spacing = job.parts[-1], self.following.spacing
        extent = self.arena[part.held]
        spans = self.following.spans.select(slice(job.first, job.last))
        eligible = (lane.progress.cursors == spans.starts) & (spans.lengths >= spacing)
        limits = self.following.limit, spacing, self.following.room
        hits = follow.choose_followed(lane, extent, trace, eligible, *limits)
        rows = np.empty(hits.sum() * spacing, np.int64)
        follow.follow(lane, extent, trace, hits, spacing, rows)
        self._release(part)
        if len(rows) and part.hold(file_keys(asked, part.number, rows)):
            job.followed = hits

    def _release(self, part: LaneState) -> None:
        self.arena.give_back(part.held)
        part.held = range(0)

    def _scratch(self) -> Ints:
        """This thread's room for a lane's windows, or its trace. It stays in the cache."""
        if not hasattr(self._local, "scratch"):
            self._local.scratch = np.empty(2 * WINDOW_WORDS * self._lane_steps, np.int64)
        scratch: Ints = self._local.scratch
        return scratch
