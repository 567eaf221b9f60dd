"""Values that wait in scratch space until they are needed. All that is read back is checksummed."""

from __future__ import annotations

import io
import pickle
import weakref
from collections.abc import Sequence
from typing import Any, Generic, TypeVar, cast

import numpy as np
from xxhash import xxh3_64_intdigest

from streamfm.arrays import offsets_of
from streamfm.scratch.space import Scratch

T = TypeVar("T")
_FEW = 1 << 10


class Buffers:
    """Some buffers in scratch space, which is freed with this object."""

    def __init__(self, scratch: Scratch, lent: range, buffers: Sequence[memoryview]) -> None:
        weakref.finalize(self, scratch.give_back, lent)
        self._scratch = scratch
        self._offsets = lent.start + offsets_of(np.array([b.nbytes for b in buffers], np.int64))
        self._checksums = np.array([xxh3_64_intdigest(b) for b in buffers], np.uint64)
        for buffer, offset in zip(buffers, self._offsets.tolist(), strict=False):
            scratch.write(offset, buffer)

    @classmethod
    def write(cls, scratch: Scratch, buffers: Sequence[memoryview]) -> Buffers | None:
        """Writes them, or returns None if there is no room."""
        lent = scratch.take(sum(buffer.nbytes for buffer in buffers))
        return None if lent is None else cls(scratch, lent, buffers)

    def __len__(self) -> int:
        return len(self._checksums)

    def read(self, number: int) -> memoryview:
        """A copy of one of the buffers."""
        start, end = self._offsets[number : number + 2].tolist()
        self._scratch.read(start, buffer := np.empty(end - start, np.uint8).data)
        if xxh3_64_intdigest(buffer) != self._checksums.item(number):
            raise self._scratch.damage()
        return buffer


class _Narrowing(pickle.Pickler):
    """Pickles each large array of integers in the narrowest type that holds its values."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype == np.int64 and value.size > _FEW:
            least, most = value.min(), value.max()
            for kind in np.int8, np.int16, np.int32:
                if np.iinfo(kind).min <= least and most <= np.iinfo(kind).max:
                    return np.asarray, (value.astype(kind), np.int64)
        return NotImplemented


class Spillable(Generic[T]):
    """A value that is not needed for a while, so that its arrays may leave memory."""

    def __init__(self, value: T, scratch: Scratch | None = None) -> None:
        """Given `scratch`, it is spilled at once."""
        self._value: T | None = value
        self._arrays: Buffers | None = None
        if scratch:
            self.spill(scratch)

    def spill(self, scratch: Scratch) -> bool:
        """Moves the arrays out of memory if scratch has room, and says whether they are out."""
        if self._arrays is None:
            arrays: list[pickle.PickleBuffer] = []
            _Narrowing(shell := io.BytesIO(), 5, buffer_callback=arrays.append).dump(self._value)
            self._shell = shell.getvalue()
            self._arrays = Buffers.write(scratch, [array.raw() for array in arrays])
            self._value = self._value if self._arrays is None else None
        return self._arrays is not None

    def load(self) -> T:
        """The value itself or, if it was spilled, a copy."""
        if self._arrays is None:
            return cast(T, self._value)
        arrays = map(self._arrays.read, range(len(self._arrays)))
        return cast(T, pickle.loads(self._shell, buffers=arrays))
