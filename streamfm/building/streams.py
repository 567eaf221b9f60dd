"""Arrays that are too big for memory: scratch files, queues over them, and sorting on disk.

Each file is written front to back and read front to back. The *key* of an item is the item itself,
or the first of a pair.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints
from streamfm.errors import StorageError
from streamfm.jit import kernel, prefetch, unsigned

Items = NDArray[Any]
_Head = tuple[Items, Iterator[Items]]

SYMBOL = np.dtype(np.int16)
INTEGER = np.dtype(np.int64)
PAIR = np.dtype((np.int64, 2))

_SORTING_COPIES = 3
_DIGIT_BITS = 11


class ArrayFile:
    """A scratch file of items of one type. It is kept closed, so there may be any number."""

    def __init__(self, path: Path, dtype: np.dtype[Any]) -> None:
        self.path, self.dtype = path, dtype

    def __len__(self) -> int:
        return self.path.stat().st_size // self.dtype.itemsize if self.path.exists() else 0

    def add(self, items: Items) -> None:
        """Appends items."""
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(items, self.dtype.base).data)

    def read(self, first: int, last: int) -> Items:
        """The items from `first` up to `last`."""
        items = np.empty(last - first, self.dtype)
        with self.path.open("rb") as file:
            file.seek(first * self.dtype.itemsize)
            if file.readinto(items.data) < items.nbytes:
                raise StorageError(f"{self.path}: this scratch file was cut short; build again")
        return items

    def slabs(self, size: int) -> Iterator[Items]:
        """All the items, so many at a time."""
        count = len(self)
        return (self.read(first, min(first + size, count)) for first in range(0, count, size))

    def truncate(self, count: int) -> None:
        """Keeps only the first items."""
        if count < len(self):
            os.truncate(self.path, count * self.dtype.itemsize)


class Queue:
    """Hands out the items of a stream of arrays in portions of the taker's choosing."""

    def __init__(self, parts: Iterable[Items], dtype: np.dtype[Any]) -> None:
        self._parts = iter(parts)
        self._front: Items = np.empty(0, dtype)

    def _next(self) -> Items:
        """Some of the next items, which stay in the queue. It is empty only at the end."""
        while not len(self._front) and (part := next(self._parts, None)) is not None:
            self._front = part
        return self._front

    def take(self, count: int) -> Items:
        """Exactly so many items."""
        taken = [self._pop(count)]
        while count := count - len(taken[-1]):
            if not len(self._next()):
                raise StorageError("the scratch files do not agree; remove them and build again")
            taken.append(self._pop(count))
        return np.concatenate(taken)

    def take_below(self, key: int) -> Items:
        """The items with smaller keys, if the keys ascend."""
        taken = [self._pop(0)]
        while count := int(np.searchsorted(_keys(self._next()), key)):
            taken.append(self._pop(count))
        return np.concatenate(taken)

    def _pop(self, count: int) -> Items:
        taken, self._front = self._front[:count], self._front[count:]
        return taken


def ascending(file: ArrayFile, room: int) -> Iterator[Items]:
    """A file's items by key, sorted in runs and merged within so many bytes. Uses up the file.

    While it sorts the runs, it yields an empty array after each, so that its caller may give up.
    """
    most = max(1, room // (_SORTING_COPIES * file.dtype.itemsize))
    runs: list[ArrayFile] = []
    while count := len(file):
        first = max(0, count - most)
        runs.append(ArrayFile(Path(f"{file.path}-{len(runs)}"), file.dtype))
        runs[-1].add(_in_order(file.read(first, count)))
        file.truncate(first)
        yield np.empty(0, file.dtype)
    size = max(1, most // max(1, len(runs)) // 2)
    heads = [(np.empty(0, file.dtype), run.slabs(size)) for run in runs]
    while heads := list(_topped_up(heads, size)):
        reached = min(_keys(items)[-1] for items, _ in heads)
        taken = []
        for i, (items, rest) in enumerate(heads):
            cut = _keys(items).searchsorted(reached, "right")
            taken.append(items[:cut])
            heads[i] = items[cut:], rest
        yield _in_order(np.concatenate(taken))
    for run in runs:
        run.path.unlink()


def _topped_up(heads: list[_Head], size: int) -> Iterator[_Head]:
    """The runs that have not ended. With many items of each in hand, a round takes many of all."""
    for items, rest in heads:
        if len(items) < size:
            items = np.concatenate([items, *islice(rest, 1)])
        if len(items):
            yield items, rest


def _in_order(items: Items) -> Items:
    """Sorted by key, a digit at a time: several times as fast as `np.sort`. Uses up the items."""
    least = int(_keys(items).min())
    bits = (int(_keys(items).max()) - least).bit_length()
    digit = -(-bits // max(1, -(-bits // _DIGIT_BITS)))
    spare = np.empty_like(items)
    for shift in range(0, bits, max(1, digit)):
        _distribute(items.ravel(), items.ndim == 2, least, shift, digit, spare.ravel())
        items, spare = spare, items
    return items


@kernel
def _distribute(words: Ints, pairs: bool, least: int, shift: int, digit: int, out: Ints) -> None:
    width, mask = 1 + pairs, (1 << digit) - 1
    cursors = np.zeros(mask + 2, np.int64)
    for at in range(0, len(words), width):
        cursors[unsigned((words[unsigned(at)] - least >> shift & mask) + 1)] += width
    cursors = np.cumsum(cursors)
    for at in range(0, len(words), width):
        value = unsigned(words[unsigned(at)] - least >> shift & mask)
        place = cursors[value]
        cursors[value] = place + width
        prefetch(out, place + 8)
        out[unsigned(place)] = words[unsigned(at)]
        if pairs:
            out[unsigned(place + 1)] = words[unsigned(at + 1)]


def _keys(items: Items) -> Items:
    return items if items.ndim == 1 else items[:, 0]
