"""Gathers patterns, however they arrive, into batches whose patterns share their passes."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from typing import Any

import numpy as np

from streamfm.arrays import Ints
from streamfm.engine.parts import Part, Parts
from streamfm.errors import MemoryBudgetError
from streamfm.inputs.blocks import PatternBlock
from streamfm.reader.backend import Backend
from streamfm.scratch.spillable import Spillable
from streamfm.session.patterns import Patterns, blocks_of
from streamfm.session.query import HUGE, Query

_SYMBOL_BYTES = 16  # of a long pattern: its copies, its strands as columns, and their links
_LEAST_PART = 1 << 20  # of cost; a smaller one is not worth a thread


def longest_pattern(backend: Backend) -> int:
    """The length beyond which one pattern does not fit the budget."""
    return backend.working_bytes // _SYMBOL_BYTES


def too_long(backend: Backend, length: int) -> MemoryBudgetError | None:
    """The refusal of a pattern of this length, if it does not fit the budget."""
    if length <= (longest := longest_pattern(backend)):
        return None
    needed = backend.budget.size + 3 * _SYMBOL_BYTES * (length - longest)
    return MemoryBudgetError(
        f"a pattern of {length:,} symbols is too long for the budget, which allows {longest:,}; "
        f"use {backend.budget.option(needed)}"
    )


async def batches(
    backend: Backend,
    patterns: Patterns,
    query: Query[Any, Any],
    model: Parts[Any],
) -> AsyncGenerator[Parts[PatternBlock]]:
    """Yields batches in input order. If there is only one pass, a second batch is refused first.

    The `model` has no parts. It says how much memory the caller holds, and whether the batches are
    interactive. Cancelling or closing drops the patterns that were read and not yet yielded.
    """
    gathering, earlier = _Gathering(backend, query, model, 0), 0
    async with aclosing(blocks_of(patterns)) as blocks:
        async for block in blocks:
            loads = _loads(backend, query, block)
            while len(block):
                taken = await gathering.add(block, loads)
                block, loads = block.slice(taken, len(block)), loads[:, taken:]
                if gathering.full:
                    if query.one_batch:
                        more = backend.budget.option(4 * backend.budget.size)
                        raise MemoryBudgetError(
                            f"{query.name} takes all its patterns at once, and the budget allows "
                            f"{gathering.size:,} of these; try {more}"
                        )
                    if query.passes and backend.one_pass(locating=query.locating):
                        await _refuse(backend, query, gathering.cost + int(loads[-1].sum()), blocks)
                    yield await gathering.finish(last=False)
                    earlier += gathering.cost
                    gathering = _Gathering(backend, query, model, earlier)
    if gathering.size:
        yield await gathering.finish(last=True)


class _Gathering:
    """A batch as it grows. Once it is too large for memory, its parts go to scratch."""

    def __init__(
        self, backend: Backend, query: Query[Any, Any], model: Parts[Any], earlier: int
    ) -> None:
        self._backend, self._model = backend, model
        self._most = query.most_patterns(backend)
        passes = max(query.passes, 1) if backend.costs.stages or query.locating else 2
        memory, limit = backend.batch_limits(passes, earlier)
        self._memory = max(min(memory, backend.working_bytes - model.held_bytes), memory // 4)
        self._limit = limit if query.passes and limit > memory else self._memory
        if query.one_batch:
            self._memory = self._limit = HUGE
        self._whole_entries = query.whole_entries
        self.cost = self.size = 0
        self._pinned_left = backend.working_bytes * 5 // 9
        self.full = False
        self._parts: list[Part] = []
        self._pending: list[PatternBlock] = []
        self._loads = np.zeros(4, np.int64)  # of the pending blocks
        self._content_bytes = self._symbols = self._spilled = 0

    async def add(self, block: PatternBlock, loads: Ints) -> int:
        """Takes as many patterns of a block as fit the part and the batch, and says how many."""
        costs = self._backend.costs
        part = costs.part_bytes
        if costs.threads > 1:  # at first smaller, so that even a small batch has some for each
            part = min(part, max(_LEAST_PART, self.cost // (2 * costs.threads)))
        totals = loads[-1].cumsum()
        fitting = min(
            int(totals.searchsorted(self._limit - self.cost, "right")),
            int(loads[2].cumsum().searchsorted(self._pinned_left, "right")),
            self._most - self.size,
        )
        taken = min(
            fitting,
            max(int(totals.searchsorted(part - self._loads[-1], "right")), not self._pending),
        )
        taken = max(taken, not self.size)
        if self._whole_entries and block.last is not None:  # it goes on to the end of the entry
            is_open = bool(self._pending) and not _ends_entry(self._pending[-1])
            if taken or is_open:
                ends = np.flatnonzero(block.last[(start := max(taken - 1, 0)) :])
                taken = start + int(ends[0]) + 1 if len(ends) else len(block)
        if taken:
            self._pending.append(block.slice(0, taken))
            self._pinned_left = max(self._pinned_left - int(loads[2, :taken].sum()), 0)
            self._loads += loads[:, :taken].sum(axis=1)
            self.cost, self.size = self.cost + int(totals[taken - 1]), self.size + taken
        self.full = fitting <= taken < len(block)
        if taken < len(block):
            await self._end_part()
        return int(taken)

    async def finish(self, *, last: bool) -> Parts[PatternBlock]:
        """Ends the batch, and gives it."""
        await self._end_part()
        parts, self._parts = self._parts, []
        batch = replace(self._model, parts=parts, last=last, spilled=self._spilled > 0)
        return batch.sparing(0 if self._spilled else self._content_bytes)

    async def _end_part(self) -> None:
        if self._pending:
            block, (steps, state, _, _) = PatternBlock.join(self._pending), self._loads.tolist()
            self._parts.append(
                Part(Spillable(block), self.size - len(block), len(block), steps, state)
            )
            self._pending, self._loads[:] = [], 0
            self._content_bytes += block.nbytes
            self._symbols += len(block.patterns.data) + len(block)
        if self.cost > self._memory and self._limit > self._memory:
            needed = self.cost
            if (most := self._backend.most_sent) is not None:
                needed = 2 * self._content_bytes  # only the patterns and their results wait here
                if self._symbols > most:
                    self._limit, self.full = self.cost, True
            if not await asyncio.to_thread(self._backend.resources.scratch.secure, needed):
                self._limit, self.full = self.cost, True  # the disk is fuller than was thought
                if not self._spilled:
                    return
            for part in self._parts[self._spilled :]:
                assert isinstance(part.content, Spillable)
                await asyncio.to_thread(part.content.spill, self._backend.resources.scratch)
            self._spilled = len(self._parts)


def _ends_entry(block: PatternBlock) -> bool:
    return block.last is None or bool(block.last[-1])


def _loads(backend: Backend, query: Query[Any, Any], block: PatternBlock) -> Ints:
    """A row for each field of `Load`, and one of all the bytes that each pattern takes."""
    if error := too_long(backend, int(block.patterns.lengths.max(initial=0))):
        raise error
    steps, state, pinned = query.load(backend, block.patterns)
    strings = {
        id(some): some for some in (block.patterns, block.names, block.entries) if some is not None
    }
    content = sum(some.lengths + 8 for some in strings.values())
    return np.stack(
        [steps, state, pinned + 0 * steps, state + steps * backend.costs.step_bytes + content]
    )


async def _refuse(
    backend: Backend, query: Query[Any, Any], cost: int, blocks: AsyncGenerator[PatternBlock]
) -> None:
    needed: int | None = cost
    async for block in blocks:
        needed = cost = cost + int(_loads(backend, query, block)[-1].sum())
        if cost > 2 * backend.info.size:  # keeping the index is cheaper, however many follow
            needed = None
            break
    why = "the patterns do not fit one batch"
    raise backend.second_pass_error(why, locating=query.locating, needed=needed and needed * 5 // 4)
