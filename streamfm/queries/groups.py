"""Rows for each group of records: adds up what the files have found, and puts it in order.

All of it goes through sorters, so the memory does not grow with the records, groups or hits.
"""

from __future__ import annotations

import threading
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamfm.arrays import NO_INTS, Column, Fractions, Ints, Picked, Strings, offsets_of
from streamfm.format.ordering import run_starts
from streamfm.reader.backend import Backend
from streamfm.reader.walks import Sink
from streamfm.scratch import sorting
from streamfm.scratch.sorting import Columns, Sorter
from streamfm.session.results import PATTERN, Block

#: Makes one row of each run of sorted rows, given where the runs start. A row is three numbers.
Reduce = Callable[[Ints, Ints, Ints, Ints], tuple[Ints, Ints, Ints]]
_NUMBER_BITS = 17  # of the number that stands for a value, if there are few values
_ROW_BYTES = 512


@dataclass(frozen=True)
class Groups(Block):
    """A row for each pattern and group, by pattern, then most found, then group.

    A *group* is the records that have one value in a field. A pattern that is in no group has one
    row, with an empty group and 0 found. Each query sets only its own columns.
    """

    pattern: Ints | None  #: its place in the input, from 0; `find` has none
    group: Strings  #: a sequence of bytes
    count: Ints | None = None  #: of `count`: the occurrences
    records: Ints | None = None  #: of `count` and `find`: how many records hold any
    windows: Ints | None = None  #: of `screen`
    found: Ints | None = None  #: of `screen`: the windows that occur in the group
    _names: Picked | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.group)

    def columns(self) -> dict[str, Column]:
        """The columns that the command prints."""
        columns: dict[str, Any] = {} if self.pattern is None else {PATTERN: self.pattern}
        columns |= self.present("group", "count", "records", "windows", "found")
        if self.found is not None and self.windows is not None:
            columns["fraction"] = Fractions.of(self.found, self.windows)
        return columns


class GroupSums(Sink):
    """Takes rows of a pattern, a group and three numbers, and gives one row for each pair.

    A file calls `add(patterns, NO_INTS, Picked(values, places), x, y, z)`. The first values that
    are met get numbers, which sort much faster than text.
    """

    def __init__(self, backend: Backend, reduce: Reduce, entries: Ints | None = None) -> None:
        """With `entries`, the rows of pattern `i` count for pattern `entries[i]`."""
        self._backend, self._reduce, self._entries = backend, reduce, entries
        self._numbers: dict[bytes, int] = {}
        self._room, self._lock = backend.working_bytes // 32, threading.Lock()

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        (values, which), *numbers = more
        if not len(which):
            return
        values, which = values.slice(which.min(), which.max() + 1), which - which.min()
        starts = run_starts(values)
        with self._lock:
            known = np.array([self._number(value) for value in values.take(starts)], np.int64)
        known = known.repeat(np.diff(starts, append=len(values)))[which]
        starts = values.offsets[which]
        unnumbered = values.cut(starts, np.where(known, starts, values.offsets[which + 1]))
        patterns = labels if self._entries is None else self._entries[labels]
        self._sorter.add(patterns << _NUMBER_BITS | known, unnumbered, *numbers)

    def _number(self, value: bytes) -> int:
        if value not in self._numbers and self._room > 0:
            self._numbers[value] = len(self._numbers) + 1
            self._room -= len(value) + 128
            self._room *= len(self._numbers) + 1 < 1 << _NUMBER_BITS
        return self._numbers.get(value, 0)

    async def ranked(
        self, run: Callable[[Sink], Awaitable[object]], rank: Callable[..., tuple[Ints, Ints]]
    ) -> AsyncGenerator[Columns]:
        """Rows of pattern, amount, group and one more number, in the order of the output.

        `run` has the files add their rows. `rank(patterns, x, y, z)` gives each sum's amount and
        its other number; those with no amount are dropped.
        """
        workers = self._backend.workers

        async def add_rows(sorter: Sorter) -> None:
            self._sorter = sorter
            await run(self)
            del self._sorter
            self._values = Strings.of([b"", *self._numbers])

        def add_sums(sorter: Sorter, sums: Columns) -> None:
            amounts, other = rank(sums[0] >> _NUMBER_BITS, *sums[2:])
            keys, values, amounts, other = sorting.take(
                (*sums[:2], amounts, other), np.flatnonzero(amounts)
            )
            numbers = keys & (1 << _NUMBER_BITS) - 1
            groups = self._values.take(numbers)
            if len(values.data):
                places = np.arange(len(keys)) + len(keys) * (numbers == 0)
                groups = Strings.join([groups, values]).take(places)
            sorter.add(keys >> _NUMBER_BITS, -amounts, groups, other)

        async def add_all_sums(sorter: Sorter) -> None:
            held: list[Columns] = []  # the last sum, to which the next block may add
            async with aclosing(self._in_order(add_rows)) as blocks:
                async for rows in blocks:
                    sums = await workers.run(self._sums, sorting.join([*held, rows]))
                    last = max(len(sums[0]) - 1, 0)
                    held = [sorting.cut(sums, last, last + 1)]
                    await workers.run(add_sums, sorter, sorting.cut(sums, 0, last))
            for sums in held:
                add_sums(sorter, sums)

        async with aclosing(self._in_order(add_all_sums)) as blocks:
            async for patterns, amounts, groups, other in blocks:
                yield patterns, -amounts, groups, other

    def _in_order(self, fill: Callable[[Sorter], Awaitable[None]]) -> AsyncGenerator[Columns]:
        backend = self._backend
        memory, size = backend.working_bytes // 8, min(backend.working_bytes // _ROW_BYTES, 1 << 17)
        return sorting.in_order(fill, memory, size, backend.resources.scratch, backend.workers)

    def _sums(self, rows: Columns) -> Columns:
        keys, values, x, y, z = rows
        changes = np.diff(keys, prepend=-1) != 0
        changes[run_starts(values)] = True
        starts = np.flatnonzero(changes)
        return keys[starts], values.take(starts), *self._reduce(starts, x, y, z)


def add_counts(
    starts: Ints, distances: Ints, counts: Ints, records: Ints
) -> tuple[Ints, Ints, Ints]:
    """A `Reduce` that adds up the counts and the records of the rows with the least distance."""
    least = distances == distances[starts].repeat(np.diff(starts, append=len(distances)))
    sums = np.add.reduceat([counts * least, records * least], starts, axis=1)
    return distances[starts], sums[0], sums[1]


def unite_ranges(starts: Ints, firsts: Ints, ends: Ints, before: Ints) -> tuple[Ints, Ints, Ints]:
    """A `Reduce` that gives the size of the union of sorted ranges, plus the sizes in `before`.

    Each result also has an empty range at the union's end, so that it can be reduced again.
    """
    sizes = np.diff(starts, append=len(ends))
    apart = (np.arange(len(starts)) * (ends.max() + 1)).repeat(sizes)  # so no run reaches the next
    reached = np.maximum.accumulate(ends + apart) - apart
    covered = np.roll(reached, 1)
    covered[starts] = 0
    new = (ends - np.maximum(firsts, covered)).clip(0)
    last = reached[offsets_of(sizes)[1:] - 1]
    return last, last, np.add.reduceat(new + before, starts)


async def for_every_pattern(
    ranked: AsyncGenerator[Columns], patterns: Ints, best: bool = False
) -> AsyncGenerator[Columns]:
    """Adds an empty row for each of these patterns that has no row.

    With `best`, only a pattern's rows with the greatest amount are kept.
    """
    done, last, most = 0, -1, 0  # patterns done, the last of them, and its greatest amount

    def filled(rows: Columns, end: int) -> Columns:
        lacking = np.delete(
            patterns[done:end], patterns[done:end].searchsorted(rows[0][rows[0] > last])
        )
        blank = Strings(np.empty(0, np.uint8), np.zeros(len(lacking) + 1, np.int64))
        rows = sorting.join([rows, (lacking, 0 * lacking, blank, 0 * lacking)])
        return sorting.take(rows, np.argsort(rows[0], kind="stable")) if len(lacking) else rows

    async with aclosing(ranked):
        async for rows in ranked:
            numbers, amounts = rows[:2]
            greatest = np.where(numbers == last, most, amounts[numbers.searchsorted(numbers)])
            rows = filled(rows, end := int(patterns.searchsorted(numbers[-1], "right")))
            last, most = numbers[-1], greatest[-1]
            if best:
                at = numbers.searchsorted(rows[0]).clip(max=len(numbers) - 1)
                rows = sorting.take(
                    rows, np.flatnonzero((rows[1] == 0) | (rows[1] == greatest[at]))
                )
            yield rows
            done = end
    yield filled((NO_INTS, NO_INTS, Strings.of([]), NO_INTS), len(patterns))
