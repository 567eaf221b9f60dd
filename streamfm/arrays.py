"""The array types that every layer shares."""

from __future__ import annotations

import builtins
import threading
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
NO_INTS: Ints = np.empty(0, np.int64)


_LARGEST_MASK = 1 << 22
SCALE = 10_000  #: a fraction has four decimals


def offsets_of(lengths: Ints) -> Ints:
    """Where items of these lengths start when laid end to end, and where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    lengths.cumsum(out=offsets[1:])
    return offsets


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)` for each pair."""
    offsets = offsets_of(lengths)
    values = np.repeat(starts - offsets[:-1], lengths)
    values += np.arange(offsets[-1])
    return values


def masked(data: Bytes, starts: Ints, ends: Ints) -> Bytes:
    """A copy of some ascending, disjoint ranges. It takes time and memory for the gaps too."""
    sizes = np.diff(np.column_stack([starts, ends]).ravel())
    mask = np.tile([True, False], len(starts))[:-1].repeat(sizes)
    picked: Bytes = data[starts[0] : ends[-1]][mask]
    return picked


def cache_aligned(size: int) -> Bytes:
    """So many bytes, which start where a line of the processor's cache does."""
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size]


def distinct(ascending: Ints) -> Ints:
    """Each value once. None may be negative."""
    return ascending[np.flatnonzero(np.diff(ascending, prepend=-1))]


def runs(offsets: Ints, most: int) -> Iterator[tuple[int, int]]:
    """Cuts items into runs `(first, last)` whose sizes add up to `most` at most, or of one item."""
    first = 0
    while first < len(offsets) - 1:
        last = int(offsets.searchsorted(offsets[first] + most, "right")) - 1
        yield first, max(last, first + 1)
        first = max(last, first + 1)


@dataclass(frozen=True, slots=True)
class Strings:
    """Byte strings laid end to end: string `i` is `data[offsets[i]:offsets[i + 1]]`.

    `offsets` runs from 0 to `len(data)`. Both arrays are contiguous and writable, so that each
    kernel is compiled for one signature.
    """

    data: Bytes
    offsets: Ints

    @classmethod
    def of(cls, items: Iterable[bytes]) -> Strings:
        """Packs Python byte strings."""
        listed = list(items)
        lengths = np.fromiter(map(len, listed), np.int64, len(listed))
        return cls(np.frombuffer(bytearray().join(listed), np.uint8), offsets_of(lengths))

    @classmethod
    def join(cls, parts: Sequence[Strings]) -> Strings:
        """The strings of all the parts, in order."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.of([])
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(np.concatenate([part.data for part in parts]), offsets_of(lengths))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @overload
    def __getitem__(self, key: int) -> bytes: ...

    @overload
    def __getitem__(self, key: builtins.slice) -> list[bytes]: ...

    def __getitem__(self, key: int | builtins.slice) -> bytes | list[bytes]:
        if isinstance(key, slice):
            return self.take(np.arange(*key.indices(len(self)))).tolist()
        number = range(len(self))[key]
        return self.data[self.offsets[number] : self.offsets[number + 1]].tobytes()

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.tolist())

    @property
    def lengths(self) -> Ints:
        """The length of each string."""
        return np.diff(self.offsets)

    @property
    def nbytes(self) -> int:
        """The memory that the two arrays take."""
        return self.data.nbytes + self.offsets.nbytes

    def slice(self, start: int, stop: int) -> Strings:
        """Strings `start` to `stop`, sharing their bytes with these."""
        offsets = self.offsets[start : stop + 1]
        return Strings(self.data[offsets[0] : offsets[-1]], offsets - offsets[0])

    def take(self, which: Ints) -> Strings:
        """A copy of the strings at these places."""
        return self.cut(self.offsets[which], self.offsets[which + 1])

    def cut(self, starts: Ints, ends: Ints) -> Strings:
        """A copy of these ranges of `data`."""
        lengths = ends - starts
        offsets = offsets_of(lengths)
        in_order = len(starts) > 1 and bool((ends[:-1] <= starts[1:]).all())
        if in_order and ends[-1] - starts[0] <= min(4 * offsets[-1], _LARGEST_MASK):
            return Strings(masked(self.data, starts, ends), offsets)
        data = np.empty(offsets[-1], np.uint8)
        for first, last in runs(offsets, 1 << 17):  # the index of a byte takes eight
            one = slice(starts[first], ends[first])
            at = one if last == first + 1 else ranges(starts[first:last], lengths[first:last])
            data[offsets[first] : offsets[last]] = self.data[at]
        return Strings(data, offsets)

    def tolist(self) -> list[bytes]:
        """Unpacks to Python byte strings."""
        data = self.data.tobytes()
        return [data[start:end] for start, end in pairwise(self.offsets.tolist())]


class Picked(NamedTuple):
    """A column whose row `i` is `strings[which[i]]`."""

    strings: Strings
    which: Ints


class Fractions(NamedTuple):
    """A column of numbers that are `SCALE` times too large."""

    scaled: Ints

    @classmethod
    def of(cls, parts: Ints, wholes: Ints) -> Fractions:
        """Each part's share of its whole, or 0 where that is 0."""
        # With the extra bits the product is exact, so that ties round as they do in printf.
        return cls(np.rint((parts / wholes.clip(1)).astype(np.longdouble) * SCALE).astype(np.int64))


#: Numbers are not negative.
Column = Ints | Fractions | Strings | Picked


class FreeList:
    """Lends out parts of a range of numbers, lowest first. Safe across threads."""

    def __init__(self, start: int, stop: int) -> None:
        self.used = self.peak = 0
        self._free = [(start, stop)] if start < stop else []
        self._lock = threading.RLock()  # a finalizer may give back while its thread holds this
        self._returned: list[range] = []

    def take(self, count: int) -> range | None:
        """Lends `count` consecutive numbers, at least one, or returns None."""
        with self._lock:
            while self._returned:
                self._merge(self._returned.pop())
            for i, (start, stop) in enumerate(self._free):
                if stop - start >= count:
                    self._free[i : i + 1] = [(start + count, stop)] * (start + count < stop)
                    self.used += count
                    self.peak = max(self.peak, self.used)
                    return range(start, start + count)
        return None

    def give_back(self, lent: range) -> None:
        """Frees what was lent, or a part of it."""
        if lent:
            with self._lock:
                self.used -= len(lent)
                self._returned.append(lent)

    def _merge(self, lent: range) -> None:
        start, stop = lent.start, lent.stop
        first = last = bisect_left(self._free, (start, stop))
        if last < len(self._free) and self._free[last][0] == stop:
            stop, last = self._free[last][1], last + 1
        if first and self._free[first - 1][1] == start:
            start, first = self._free[first - 1][0], first - 1
        self._free[first:last] = [(start, stop)]
