"""Sorts any number of rows within a fixed amount of memory.

Rows that do not fit are spilled in sorted runs, which are merged at the end. If the user's limit
on scratch space allows no more runs, the greater rows are dropped, and `in_order` asks for all the
rows again to get those. That is slow, but the answer is the same.
"""

from __future__ import annotations

import logging
import pickle
import threading
from bisect import bisect_right
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.budget import release_memory
from streamfm.scratch.space import Scratch
from streamfm.scratch.spillable import Buffers
from streamfm.threads import Workers

#: Columns of integers or, after the first, `Strings`.
#: Rows are ordered by the first, then by the second, and so on.
Columns = tuple[Any, ...]
_FAN_IN = 64  # runs that are merged at once
_TEXT_BYTES = 128  # of a row with text, which is sorted as an object
_BLOCK_ROW_BYTES = 128  # of a row in a block, while it is used
_LEAST_MEMORY, _MOST_MEMORY = 1 << 15, 1 << 31
_log = logging.getLogger("streamfm.scratch")


class Sorter:
    """Takes rows on any thread, and gives back in order those from `floor` up to `ceiling`."""

    def __init__(self, memory: int, scratch: Scratch, floor: int | None = None) -> None:
        self._memory, self._scratch = min(max(memory, _LEAST_MEMORY), _MOST_MEMORY), scratch
        self._floor = floor
        self.count = 0  #: how many rows were added
        self.ceiling: int | None = None  #: of the first column, once rows had to be dropped
        self._held: list[Columns] = []
        self._held_bytes = 0
        self._runs: list[list[Buffers]] = []
        self._lock = threading.Lock()

    def add(self, *columns: Any) -> None:
        """Takes some rows."""
        size = self._memory // _TEXT_BYTES
        if (count := len(columns[0])) > size and _has_text(columns):
            for at in range(0, count, size):
                self.add(*take(columns, np.arange(at, min(at + size, count))))
            return
        with self._lock:
            self.count += len(columns[0])
            if self._floor is not None:
                columns = take(columns, np.flatnonzero(columns[0] >= self._floor))
            if len((columns := self._below_ceiling(columns))[0]):
                self._held.append(columns)
                self._held_bytes += _bytes(columns) + 256
            if self._held_bytes * (2 if len(columns) == 1 else 3) > self._memory:  # sorting copies
                self._spill()

    def blocks(self, size: int) -> Iterator[Columns]:
        """The rows in order, at most `size` at a time."""
        last = [iter([self._sorted_held()])] if self._held else []
        while len(self._runs) > _FAN_IN:
            merged = _merged([_read(self._runs.pop(0)) for _ in range(_FAN_IN)])
            self._runs.append([self._write(rows) or self._fail() for rows in merged])
        ready: list[Columns] = []
        for rows in _merged([*map(_read, self._runs), *last]):
            ready.append(self._below_ceiling(rows))
            count = sum(len(some[0]) for some in ready)
            if count >= size or sum(map(_bytes, ready)) > self._memory:  # a block may cost a pass
                rows = join(ready) if len(ready) > 1 else ready[0]
                end = count - count % size or count
                yield from (cut(rows, at, min(at + size, end)) for at in range(0, end, size))
                ready = [cut(rows, end, count)]
        if any(len(some[0]) for some in ready):
            yield join(ready)

    def _sorted_held(self) -> Columns:
        rows, self._held, self._held_bytes = join(self._held), [], 0
        return _sorted(rows)

    def _spill(self) -> None:
        if run := self._write(rows := self._sorted_held()):
            self._runs.append([run])
            return
        self.ceiling = int(rows[0][len(rows[0]) // 2])
        if not self._scratch.limited_by_user or self.ceiling == rows[0][0]:
            self._fail()
        self._held = [self._below_ceiling(rows)]
        self._held_bytes = _bytes(self._held[0])

    def _write(self, rows: Columns) -> Buffers | None:
        size = max(1, len(rows[0]) * self._memory // (4 * _FAN_IN * _bytes(rows)))
        blocks = (cut(rows, at, at + size) for at in range(0, len(rows[0]), size))
        return Buffers.write(self._scratch, [memoryview(pickle.dumps(b, 5)) for b in blocks])

    def _below_ceiling(self, rows: Columns) -> Columns:
        return rows if self.ceiling is None else take(rows, np.flatnonzero(rows[0] < self.ceiling))

    def _fail(self) -> Buffers:
        raise self._scratch.no_room("the hits")


async def in_order(
    fill: Callable[[Sorter], Awaitable[object]],
    memory: int,
    size: int,
    scratch: Scratch,
    workers: Workers,
) -> AsyncGenerator[Columns]:
    """The rows that `fill` adds to a sorter, in order and at most `size` at a time.

    `fill` may be called again, and must then add the same rows.
    """
    floor = None
    while True:
        await fill(sorter := Sorter(memory, scratch, floor))
        if floor is None and sorter.ceiling is not None:
            _log.info("the hits do not fit --scratch-size, so the search is repeated for the rest")
        if sorter.count > max(size, memory // _BLOCK_ROW_BYTES):  # blocks need what `fill` freed
            release_memory()
        blocks = sorter.blocks(max(size, 1))
        while rows := await workers.run(next, blocks, None):
            yield rows
        if (floor := sorter.ceiling) is None:
            return


def take(rows: Columns, which: Ints) -> Columns:
    """A copy of the rows at these places."""
    return tuple(column.take(which) for column in rows)


def cut(rows: Columns, first: int, last: int) -> Columns:
    """The rows from `first` up to `last`."""
    return tuple(c.slice(first, last) if isinstance(c, Strings) else c[first:last] for c in rows)


def join(blocks: Sequence[Columns]) -> Columns:
    """A copy of the rows of one or more blocks."""
    return tuple(
        Strings.join(parts) if isinstance(parts[0], Strings) else np.concatenate(parts)
        for parts in zip(*blocks, strict=True)
    )


def _bytes(rows: Columns) -> int:
    return sum(column.nbytes for column in rows)


def _has_text(rows: Columns) -> bool:
    return any(isinstance(column, Strings) and len(column.data) for column in rows)


def _read(run: list[Buffers]) -> Iterator[Columns]:
    """A run's blocks. Its scratch space is freed as they are read."""
    while run:
        buffers = run.pop(0)
        yield from (pickle.loads(buffers.read(number)) for number in range(len(buffers)))


def _sorted(rows: Columns) -> Columns:
    """Uses up the rows."""
    if len(rows) > 1:
        return take(rows, order_of(rows))
    rows[0].sort()
    return rows


def order_of(rows: Columns) -> Ints:
    """The places of the rows in sorted order. Later columns are read only where rows tie."""
    order = np.argsort(rows[0])
    same = np.diff(rows[0][order]) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    if len(tied):
        keys = [ranks_of(c) if isinstance(c, Strings) else c for c in take(rows, order[tied])]
        order[tied] = order[tied][_lexical_order(keys)]
    return order


def _lexical_order(keys: list[Ints]) -> Ints:
    """Columns that fit one integer together are sorted as one, which is several times as fast."""
    packed: list[Ints] = []
    free = 0
    for key in keys:
        key = key - key.min()
        if (bits := int(key.max()).bit_length()) > free or not packed:
            packed.append(key)
            free = 63 - bits
        else:
            packed[-1], free = packed[-1] << bits | key, free - bits
    return np.argsort(packed[0]) if len(packed) == 1 else np.lexsort(packed[::-1])


def ranks_of(strings: Strings) -> Ints:
    """Each string's place among the different ones, in the order of their bytes."""
    if not len(strings.data):
        return strings.lengths
    values = strings.tolist()
    ranks = {value: rank for rank, value in enumerate(sorted(dict.fromkeys(values)))}
    return np.fromiter(map(ranks.__getitem__, values), np.int64, len(values))


def _merged(runs: list[Iterator[Columns]]) -> Iterator[Columns]:
    """Merges sorted runs. All rows up to the least of their last rows in hand can be given out."""
    if len(runs) == 1:
        yield from runs.pop()
    heads = [(rows, run, len(rows[0])) for run in runs for rows in islice(run, 1)]
    while heads:
        bound = min(_row(rows, len(rows[0]) - 1) for rows, _, _ in heads)
        ready, waiting = [], []
        for rows, run, usual in heads:
            count = _count_up_to(rows, bound)
            ready.append(cut(rows, 0, count))
            rows = cut(rows, count, len(rows[0]))
            if len(rows[0]) <= usual // 2:  # with many rows of each in hand, a round takes many
                rows = join([rows, *islice(run, 1)])
            if len(rows[0]):
                waiting.append((rows, run, usual))
        heads = waiting
        yield _sorted(join(ready))


def _row(rows: Columns, at: int) -> tuple[Any, ...]:
    return tuple(column[at] for column in rows)


def _count_up_to(rows: Columns, bound: tuple[Any, ...]) -> int:
    low, high = (int(rows[0].searchsorted(bound[0], side)) for side in ("left", "right"))
    return bisect_right(range(high), bound, low, key=lambda at: _row(rows, at))
