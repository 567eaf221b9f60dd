"""Runs tasks, a pass at a time.

Calls that are pending together form one *job*, whose tasks share their passes. A pass serves each
section that any task waits for, in the order of the file, and moves those tasks on. Jobs take turns
between passes, so that a long one holds nobody up. Cancelling a call stops its tasks, and waits
until no thread works on them; if it was the last of its job, the reads stop too.
"""

from __future__ import annotations

import asyncio
import math
import operator
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any, TypeVar

import numpy as np

from streamfm.arrays import NO_INTS, Ints, offsets_of, runs
from streamfm.budget import MIB
from streamfm.engine.arena import MAX_BUCKETS, Arena, Asked
from streamfm.engine.costs import DIRECT_PART, STAGE_SECONDS, USUAL_REQUESTS, CostModel
from streamfm.engine.parts import Part, Parts
from streamfm.engine.serving import Gather, gathering, serve
from streamfm.engine.store import Store
from streamfm.engine.tasks import Context, Share, Task, Wait
from streamfm.errors import MemoryBudgetError
from streamfm.format.codecs import pieces_within
from streamfm.format.sections import Kind, Section
from streamfm.scratch.spillable import Spillable
from streamfm.search.compact import SEGMENT_BYTES
from streamfm.search.gather import gather_cells, gather_samples, gather_windows
from streamfm.search.requests import SLOT_BYTES
from streamfm.threads import stop

R = TypeVar("R")
#: Makes the task of a part, given its content.
Start = Callable[[Context, Any, Share], Task[R]]

_CHUNK_REQUESTS = 1 << 15  # beside so many, what Python spends on a chunk is small
_BUCKET_REQUESTS = 1 << 11  # of one spilled run
_TASK_BYTES = 4096  # what stays in memory of a spilled task
_MOST_ALLOWANCE = 256 * MIB
_LEAST_ARENA = 32 * MIB  # a small job reserves no more than this, and 32 times what it expects
_SLICE_SECONDS = 0.05  # of searching in memory, before those who wait get a turn
_INTERACTIVE_STEPS = 1 << 21  # of one task in one pass: about a tenth of a second


@dataclass(eq=False)
class _Call:
    """One await of `Scheduler.run`, or as much of it as fits the memory."""

    parts: Parts[Any]
    start: Start[Any]
    output: Any
    size: int  #: the memory that it is expected to take
    done: asyncio.Future[None]
    slots: list[_Slot] = field(default_factory=list)
    error: BaseException | None = None  #: once this is set, its tasks stop as soon as they can
    pauses: int = 0


@dataclass(eq=False)
class _Slot:
    """A task between two stages."""

    part: Part
    share: Share
    state: Spillable[Any] | None = None  #: the task and its work, and in the end its result
    waits: Section | Wait | None = Wait.TURN


class Scheduler:
    """Runs jobs on one open file."""

    def __init__(self, store: Store) -> None:
        self.store, self.workers = store, store.workers
        header, memory, head = store.header, store.memory, store.head
        stages = 0 if memory.direct else len(store.streamed(memory.table))
        self.costs = CostModel(
            memory.working_bytes,
            memory.threads,
            store.resources.scratch,
            header.lookup_length,
            USUAL_REQUESTS[header.alphabet.kind],
            stages,
            store.pass_seconds(math.inf, memory.table) if stages else 0,
            memory.budget.default,
        )
        self.gathers = {
            t: gathering(t, gather_cells, level)
            for t, level in zip(header.tables, head.levels, strict=False)
        }
        if header.has(Kind.SUFFIX_SAMPLES):
            samples = header[Kind.SUFFIX_SAMPLES]
            self.gathers[samples] = gathering(samples, gather_samples)
        self.forming: list[_Job] = []  #: the jobs that have not begun, and so may be joined

    async def run(
        self,
        parts: Parts[Any],
        start: Start[R],
        output: Any = None,
        *,
        gathers: Mapping[Section, Gather] | None = None,
        final: bool = False,
    ) -> Parts[R]:
        """The result of a task for each part. Parts that do not fit together take several jobs.

        `gathers` answer the requests of tasks that do not search. `final` says that nothing will
        be asked afterwards.
        """
        costs, listed = self.costs, parts.parts
        sizes = offsets_of(
            np.array([p.state_bytes + p.steps * costs.step_bytes for p in listed], np.int64)
        )
        usable = self.store.usable(costs.working_bytes - parts.held_bytes, int(sizes[-1]))
        spilled = parts.spilled or bool(sizes[-1] > usable and costs.spills())
        most = max(usable * 5 // 4, self.store.resources.scratch.free if spilled else 0)
        results: list[Any] = []
        for first, last in [(0, len(listed))] if parts.spilled else runs(sizes, most):
            some = replace(parts, parts=listed[first:last], spilled=spilled)
            done = asyncio.get_running_loop().create_future()
            call = _Call(some, start, output, int(sizes[last] - sizes[first]), done)
            job = next((job for job in self.forming if job.takes(call, gathers)), None)
            job = job or _Job(self, usable, spilled, gathers, final and last == len(listed))
            await job.complete(call)
            results += [slot.state for slot in call.slots]
        return parts.holding(results)

    def arena_slots(self, size: int, least: int) -> Ints:
        """Memory for an arena: that of the last job, if it was kept and has the `least` bytes."""
        kept = self.store.resources.spare
        words, spare = size // SLOT_BYTES * 2, kept.pop() if kept else NO_INTS
        return spare[:words] if spare.nbytes >= min(size, least) else np.empty(words, np.int64)

    def keep_arena(self, arena: Arena, usable: int) -> None:
        """Keeps a job's arena for the next, if it touched a small part of the usable memory."""
        if 8 * arena.touched_bytes < usable:
            self.store.resources.spare[:] = [arena.slots]


class _Job:
    """Tasks that share their passes."""

    def __init__(
        self,
        scheduler: Scheduler,
        usable: int,
        spilled: bool,
        gathers: Mapping[Section, Gather] | None,
        final: bool,
    ) -> None:
        self._scheduler, self._store, self._workers = scheduler, scheduler.store, scheduler.workers
        self._usable, self._spilled, self._gathers, self._final = usable, spilled, gathers, final
        self._scratch = self._store.resources.scratch
        self._asked: dict[Section, Asked] = {}
        self._calls: list[_Call] = []  # that have not been given their results
        self._slots: list[_Slot] = []
        self._context: Context
        scheduler.forming.append(self)
        self._task = asyncio.create_task(self._run())

    def takes(self, call: _Call, gathers: Mapping[Section, Gather] | None) -> bool:
        """Whether a call can share this job's passes."""
        size = call.size + sum(other.size for other in self._calls)
        spilled = self._spilled or call.parts.spilled
        return gathers is self._gathers and size <= self._usable and not spilled

    async def complete(self, call: _Call) -> None:
        """Adds a call, and waits until its tasks have ended."""
        self._calls.append(call)
        try:
            await asyncio.shield(call.done)
        except asyncio.CancelledError:
            call.error = call.error or asyncio.CancelledError()
            if all(other.error for other in self._calls):
                self._stop_forming()
                await stop([self._task])
            else:
                await asyncio.shield(call.done)
            raise
        if call.error:
            raise call.error

    async def _run(self) -> None:
        arena = None
        try:
            with self._store.producer.naming_damage():
                while arena is None or self._release_finished():
                    async with self._store.turn():
                        arena = arena or await self._begin()
                        await self._pass()
            self._scheduler.keep_arena(arena, self._usable)
        except BaseException as error:
            for call in self._calls:
                call.error = call.error or error
        finally:
            self._stop_forming()
            if arena:
                arena.close()
                del self._context
            for call in self._calls:
                call.done.set_result(None)

    def _stop_forming(self) -> None:
        if self in self._scheduler.forming:
            self._scheduler.forming.remove(self)

    def _release_finished(self) -> bool:
        """Whether any call goes on. If so, the others are given their results now."""
        going = [call for call in self._calls if any(slot.waits for slot in call.slots)]
        if all(call.error for call in going):
            return False
        for call in set(self._calls) - set(going):
            call.done.set_result(None)
        self._calls = going
        return True

    async def _begin(self) -> Arena:
        """Shares the memory out among the tasks and the arena."""
        self._stop_forming()
        store, costs = self._store, self._scheduler.costs
        parts = [part for call in self._calls for part in call.parts.parts]
        self._steps = max(1, sum(part.steps for part in parts))
        spare = min(self._usable / 4, self._usable - 2 * self._steps * costs.step_bytes)
        states = max(1, sum(part.state_bytes for part in parts))
        scale = 1 if self._spilled else max(1, spare / states)  # spare memory allows larger rounds
        for call in self._calls:
            most = _INTERACTIVE_STEPS if call.parts.interactive else 1 << 62
            for part in call.parts.parts:
                size = max(part.state_bytes, min(int(part.state_bytes * scale), _MOST_ALLOWANCE))
                share = Share(size, max(part.steps, 1) / self._steps, most, call.output)
                call.slots.append(_Slot(part, share))
            self._slots += call.slots
        expected = int(self._steps * costs.requests_per_step) * SLOT_BYTES
        if self._final and store.producer.copy and store.pipe and 4 * expected < self._usable:
            store.producer.copy.stop()  # one pass is sure to do
        if self._gathers is None and any(part.steps for part in parts):
            stage_seconds = STAGE_SECONDS * costs.requests_per_step
            await store.prepare(self._steps, len(store.header.tables) * stage_seconds)
        arena = self._arena(expected)
        fitting = max(1, int(arena.run_requests / costs.requests_per_step))
        self._context = Context(
            store.head,
            costs,
            arena,
            store.table,
            store.decoded,
            self._asked_of,
            partial(store.pass_seconds, table=store.head.stage_of(store.table)),
            self._spilled,
            min(store.memory.run_steps, fitting),
        )
        return arena

    def _arena(self, expected: int) -> Arena:
        """The arena gets what the tasks leave. Some of it serves spilling, if need be."""
        store, costs, threads = self._store, self._scheduler.costs, self._workers.threads
        states = [slot.share.allowance + slot.part.steps * costs.link_bytes for slot in self._slots]
        taken = 2 * threads * max(states) if self._spilled else sum(states)
        if self._spilled:  # each task has about one run, whose segments stay in memory
            transform = store.header[Kind.B]
            chunks = transform.pieces // pieces_within(transform, store.memory.chunk) + 1
            taken += len(states) * (_TASK_BYTES + SEGMENT_BYTES * min(chunks, MAX_BUCKETS))
        if store.decoded:  # only walks file requests
            taken = sum(slot.part.state_bytes for slot in self._slots)
        size = min(max(self._usable - taken, self._usable // 4), _LEAST_ARENA + 32 * expected)
        slots = self._scheduler.arena_slots(size, _LEAST_ARENA + 8 * expected)
        size, transit = slots.nbytes, 0
        just_fits = 0.6 * size < expected < 0.9 * size and math.isfinite(costs.pass_seconds)
        if self._spilled or (costs.spills() and not just_fits):
            transit = size if expected > 4 * size else size * 3 // 8
        return Arena(slots, transit // SLOT_BYTES, threads, store.resources.scratch)

    def _asked_of(self, section: Section) -> Asked:
        """Where requests are dense, narrow buckets pay for themselves by staying in the cache.

        But a short run needs wide ones, or it would not fill its blocks.
        """
        if section not in self._asked:
            memory, most = self._store.memory, pieces_within(section, self._store.memory.chunk)
            per_run = min(self._context.run_steps, self._steps // len(self._slots))
            dense = max(most // 4, section.pieces * _CHUNK_REQUESTS // self._steps, 1)
            filled = section.pieces * _BUCKET_REQUESTS // max(per_run, 1) * self._spilled
            width = max(min(most, dense), min(filled, pieces_within(section, memory.widest_chunk)))
            self._asked.setdefault(section, Asked.empty(section, width, per_run))
        return self._asked[section]

    async def _pass(self) -> None:
        context, finished, position = self._context, self._context.finished_runs, -1
        await self._advance(lambda waits: isinstance(waits, Wait))
        while ahead := [
            slot.waits
            for slot in self._slots
            if isinstance(slot.waits, Section) and slot.waits.offset > position
        ]:
            section = min(ahead, key=lambda section: section.offset)
            asked, gather = self._asked.pop(section), self._gather_for(section)
            await serve(self._store, context.arena, section, asked, gather)
            position = section.offset
            await self._advance(partial(operator.eq, section))
        waits = {slot.waits for slot in self._slots} - {None}
        if waits == {Wait.SPACE} and finished == context.finished_runs:
            self._shorten_runs()

    def _gather_for(self, section: Section) -> Gather:
        if self._gathers is None and section.kind == Kind.B:
            columns = self._store.header.columns
            return gathering(section, gather_windows, columns, self._context.finest)
        return (self._gathers or self._scheduler.gathers)[section]

    def _shorten_runs(self) -> None:
        """Recovers from a pass in which no run fitted, since its steps took many requests."""
        context, budget = self._context, self._store.memory.budget
        if context.arena.stop_spilling():
            context.run_steps = min(context.run_steps, context.arena.run_requests)
            self._asked.clear()
            return
        if context.run_steps == 1 and context.arena.alone:
            raise MemoryBudgetError(
                "a step takes more requests than the budget allows; "
                f"try {budget.option(4 * budget.size)}"
            )
        context.run_steps = max(1, min(context.run_steps, self._steps) // 4)
        context.arena.admit_fewer()
        self._asked.clear()

    async def _advance(self, is_ready: Callable[[object], bool]) -> None:
        """Moves on the tasks whose wait is over. Calls that were paused least often go first."""
        ready = [(call, s) for call in self._calls for s in call.slots if is_ready(s.waits)]
        ready.sort(key=lambda each: (each[0].pauses, not each[1].state, -each[1].part.steps))
        done, deadline = count(1), time.monotonic() + _SLICE_SECONDS

        def must_pause() -> bool:
            others = self._store.contested or len(self._calls) > 1
            return others and bool(self._context.decoded) and time.monotonic() > deadline

        def advance(each: tuple[_Call, _Slot]) -> None:
            if (number := next(done)) == 1 or each[1].waits is not Wait.TURN or not must_pause():
                self._move_on(*each, must_pause)
                self._store.resources.report("searching", number, len(ready))

        await self._workers.each(advance, ready)

    def _move_on(self, call: _Call, slot: _Slot, must_pause: Callable[[], bool]) -> None:
        """Takes a task as far as it can go without reading."""
        context, waits = self._context, slot.waits
        state: Any = slot.state.load() if slot.state else (None, None)
        task, work = state
        slot.state = state = None
        if context.decoded:  # no task waits for its searches, so small rounds cost nothing
            size = min(DIRECT_PART, self._usable // (4 * self._workers.threads))
            slot.share = slot.share._replace(allowance=size)
        while not (call.error and waits is Wait.TURN):  # then it has no requests in the arena
            waits = work.advance(context, slot.share) if work else None
            if waits is None:
                try:
                    with self._store.producer.naming_damage():
                        task = task or call.start(context, slot.part.content.load(), slot.share)
                        work = task.next(context, work, slot.share)
                except Exception as error:  # the other calls of the job go on
                    call.error = call.error or error
                    break
                waits = Wait.TURN if work else None
            if waits is not Wait.TURN or must_pause():
                call.pauses += waits is Wait.TURN
                state = (task, work) if work else task.result
                slot.waits = waits
                slot.state = Spillable(state, self._scratch if self._spilled else None)
                return
        slot.waits = None
