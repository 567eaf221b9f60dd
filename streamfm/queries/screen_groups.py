"""How much of each pattern is in each group of records."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from streamfm.arrays import NO_INTS, Ints, Picked, Strings
from streamfm.engine.info import Info
from streamfm.engine.parts import Parts
from streamfm.errors import UsageError
from streamfm.inputs.blocks import PatternBlock
from streamfm.queries.groups import Groups, GroupSums, for_every_pattern, unite_ranges
from streamfm.queries.screen import Screen, Screening, is_matched
from streamfm.reader.backend import Backend
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.session.query import Answer, Question, in_parts, patterns_in, require_records


@dataclass(frozen=True)
class ScreenGroups(Screening[Groups]):
    """`Screen` with `by`. A file gives the sink runs of windows, which are united in each group.

    The patterns of one entry, such as the reads of a pair, add up in the rows of the first.
    """

    name = "screen"
    locating = True
    passes = 32
    whole_entries = True
    advice = "use where, best or min_fraction"
    by: str | None = None
    min_fraction: float = 0.0
    best: bool = False

    @classmethod
    def create(cls, **options: Any) -> Question:
        if options.get("by") is not None:
            return cls(**options)
        if options.get("best") or options.get("min_fraction"):
            raise UsageError("best and min_fraction choose among groups, so they need by")
        return Screen.of(options)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.min_fraction <= 1:
            raise UsageError(f"min_fraction must be from 0 to 1, not {self.min_fraction}")

    def needs_records(self, info: Info) -> bool:
        return True

    def checked(self, backend: Backend) -> Self:
        require_records(backend, "use --by", [str(self.by)])
        return super().checked(backend)

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        async with aclosing(self.covered(reader, patterns, [str(self.by)])) as blocks:
            async for matches, which, firsts, ends in blocks:
                groups = Picked(matches.records.values(str(self.by)), matches.places[which])
                rows = matches.patterns[which], NO_INTS, groups, firsts, ends, 0 * ends
                await reader.store.workers.run(sink.add, *rows)
        return self.nothing(patterns)

    def nothing(self, patterns: Parts[Strings]) -> Parts[Ints]:
        return patterns.firsts.map(lambda _: NO_INTS)

    def combine(self, one: Ints, other: Ints) -> Ints:
        return one

    def answers(
        self, backend: Backend, batch: Parts[PatternBlock], first: int
    ) -> AsyncGenerator[Answer[Groups]]:
        return in_parts(batch, first, self._blocks(backend, batch))

    async def _blocks(self, backend: Backend, batch: Parts[PatternBlock]) -> AsyncGenerator[Groups]:
        firsts, windows = await backend.workers.run(self._entries, batch)
        entries = firsts.repeat(np.diff(firsts, append=batch.size))
        if windows[firsts].sum() > backend.working_bytes // 8:  # each file makes its own copy
            await backend.workers.run(batch.spill, backend.resources.scratch)

        def rank(patterns: Ints, _: Ints, __: Ints, found: Ints) -> tuple[Ints, Ints]:
            return found * is_matched(
                np.stack([windows[patterns], found], 1), self.min_fraction
            ), found

        run = partial(backend.run, self, patterns_in(batch).sparing(backend.working_bytes // 8))
        ranked = GroupSums(backend, unite_ranges, entries).ranked(run, rank)
        async with aclosing(for_every_pattern(ranked, firsts, self.best)) as blocks:
            async for patterns, found, groups, _ in blocks:
                yield Groups(patterns, groups, windows=windows[patterns], found=found)

    def _entries(self, batch: Parts[PatternBlock]) -> tuple[Ints, Ints]:
        """The first pattern of each entry, and an array with the entry's windows at that place."""
        counts, ends = [], []
        for block in batch:
            counts.append(np.diff(self.windows(block.patterns).offsets))
            ends.append(np.ones(len(block), np.bool_) if block.last is None else block.last)
        firsts = np.flatnonzero(np.append(True, np.concatenate(ends)[:-1]))
        windows = np.concatenate(counts)
        windows[firsts] = np.add.reduceat(windows, firsts)
        return firsts, windows

    def empty(self) -> Groups:
        return Groups(NO_INTS, Strings.of([]), windows=NO_INTS, found=NO_INTS)

    def reply(self, outcome: Groups) -> dict[str, Any]:
        return {"groups": outcome.objects()}
