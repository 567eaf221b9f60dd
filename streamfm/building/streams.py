"""Arrays that are too big for memory: scratch files, queues over them, and sorting on disk.

Each file is written front to back and read front to back. The *key* of an item is the item itself,
or the first of a pair.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfm.errors import StorageError

Items = NDArray[Any]

SYMBOL = np.dtype(np.int16)
INTEGER = np.dtype(np.int64)
PAIR = np.dtype((np.int64, 2))

_SORTING_COPIES = 4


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

    def front(self) -> Items:
        """Some of the next items, which stay in the queue. It is empty only at the end."""
        while not len(self._front) and (part := next(self._parts, None)) is not None:
            self._front = part
        return self._front

    def take(self, count: int) -> Items:
        """Exactly so many items."""
        taken = [self._pop(count)]
        while count := count - len(taken[-1]):
            if not len(self.front()):
                raise StorageError("the scratch files do not agree; remove them and build again")
            taken.append(self._pop(count))
        return np.concatenate(taken)

    def take_below(self, key: int) -> Items:
        """The items with smaller keys, if the keys ascend."""
        taken = [self._pop(0)]
        while count := int(np.searchsorted(_keys(self.front()), key)):
            taken.append(self._pop(count))
        return np.concatenate(taken)

    def take_front(self, key: int) -> Items:
        """The items of `front` up to this key, inclusive."""
        return self._pop(int(np.searchsorted(_keys(self._front), key, "right")))

    def _pop(self, count: int) -> Items:
        taken, self._front = self._front[:count], self._front[count:]
        return taken


def in_order(items: Items) -> Items:
    """Sorted by key."""
    return np.sort(items) if items.ndim == 1 else items.take(np.argsort(items[:, 0]), axis=0)


def ascending(file: ArrayFile, room: int) -> Iterator[Items]:
    """A file's items by key, sorted in runs and merged within so many bytes. Uses up the file.

    While it sorts the runs, it yields an empty array after each, so that its caller may give up.
    """
    most = max(1, room // (_SORTING_COPIES * file.dtype.itemsize))
    runs: list[ArrayFile] = []
    while count := len(file):
        first = max(0, count - most)
        runs.append(ArrayFile(Path(f"{file.path}-{len(runs)}"), file.dtype))
        runs[-1].add(in_order(file.read(first, count)))
        file.truncate(first)
        yield np.empty(0, file.dtype)
    queues = [Queue(run.slabs(max(1, most // len(runs))), file.dtype) for run in runs]
    while queues := [queue for queue in queues if len(queue.front())]:
        reached = min(_keys(queue.front())[-1] for queue in queues)
        yield in_order(np.concatenate([queue.take_front(reached) for queue in queues]))
    for run in runs:
        run.path.unlink()


def _keys(items: Items) -> Items:
    return items if items.ndim == 1 else items[:, 0]
