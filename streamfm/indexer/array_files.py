"""A build's arrays that are too big for memory, in named files that outlive an interruption.

The *key* of an item is the item itself, or the first of a pair. Unlike `scratch.sorting`, the sort
here works within the file that holds the items, and so needs no further disk.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfm.errors import StorageError

Items = NDArray[Any]
_RunFront = tuple[Items, Iterator[Items]]

SYMBOL = np.dtype(np.int16)
INTEGER = np.dtype(np.int64)
PAIR = np.dtype((np.int64, 2))

_SORTING_COPIES = 3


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

    def write(self, first: int, items: Items) -> None:
        """Overwrites the items from `first` on."""
        with self.path.open("r+b") as file:
            file.seek(first * self.dtype.itemsize)
            file.write(items.data)

    def read(self, first: int, last: int) -> Items:
        """The items from `first` up to `last`."""
        items = np.empty(last - first, self.dtype)
        with self.path.open("rb") as file:
            file.seek(first * self.dtype.itemsize)
            if file.readinto(items.data) < items.nbytes:
                raise StorageError(f"{self.path}: a scratch file was cut short; run this again")
        return items

    def slabs(self, size: int, first: int = 0, last: int = 1 << 62) -> Iterator[Items]:
        """The items from `first` up to `last` or the end, `size` at a time."""
        last = min(last, len(self))
        return (self.read(at, min(at + size, last)) for at in range(first, last, size))

    def truncate(self, count: int) -> None:
        """Keeps only the first items."""
        if count < len(self):
            with self.path.open("r+b") as file:
                file.truncate(count * self.dtype.itemsize)


class ItemReader:
    """Hands out the items of a stream of arrays in parts of any size."""

    def __init__(self, parts: Iterable[Items], dtype: np.dtype[Any]) -> None:
        self._parts = iter(parts)
        self._front: Items = np.empty(0, dtype)

    def _next(self) -> Items:
        """Some of the next items, without taking them. They are empty only at the end."""
        while not len(self._front) and (part := next(self._parts, None)) is not None:
            self._front = part
        return self._front

    def take(self, count: int) -> Items:
        """Takes exactly `count` items."""
        taken = [self._pop(count)]
        while count := count - len(taken[-1]):
            if not len(self._next()):
                raise scratch_damage()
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


def scratch_damage() -> StorageError:
    """The error for scratch files that contradict each other."""
    return StorageError("the scratch files do not agree; remove them and build again")


def sort_runs(file: ArrayFile, memory: int, check: Callable[[], None]) -> int:
    """Sorts a file by key in runs that fit `memory` bytes. Returns their length in items."""
    length = max(1, memory // (file.dtype.itemsize * (_SORTING_COPIES if file.dtype.shape else 1)))
    for first in range(0, len(file), length):
        check()
        file.write(first, _in_order(file.read(first, min(first + length, len(file)))))
    return length


def ascending(file: ArrayFile, length: int, memory: int) -> Iterator[Items]:
    """Merges the runs that `sort_runs` has left, within `memory` bytes. Uses up the file."""
    most = max(1, memory // (_SORTING_COPIES * file.dtype.itemsize))
    firsts = range(0, len(file), length)
    size = max(1, most // max(1, len(firsts)) // 2)
    heads = [(np.empty(0, file.dtype), file.slabs(size, at, at + length)) for at in firsts]
    while heads := list(_topped_up(heads, size)):
        reached = min(_keys(items)[-1] for items, _ in heads)
        taken = []
        for i, (items, rest) in enumerate(heads):
            cut = _keys(items).searchsorted(reached, "right")
            taken.append(items[:cut])
            heads[i] = items[cut:], rest
        yield _in_order(np.concatenate(taken))
    file.truncate(0)


def _topped_up(heads: list[_RunFront], size: int) -> Iterator[_RunFront]:
    """The runs that have not ended, each with at least `size` items read if it has that many."""
    for items, rest in heads:
        if len(items) < size:
            items = np.concatenate([items, *islice(rest, 1)])
        if len(items):
            yield items, rest


def _in_order(items: Items) -> Items:
    """Sorted by key. Uses up the items."""
    if items.ndim == 2:
        return items.take(np.argsort(items[:, 0]), axis=0)
    items.sort()
    return items


def _keys(items: Items) -> Items:
    return items if items.ndim == 1 else items[:, 0]
