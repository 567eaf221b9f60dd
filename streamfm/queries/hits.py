"""Puts hits in order within a budget, spilling sorted runs, and says which record each is in."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Ints, Strings
from streamfm.errors import StorageError
from streamfm.pipeline.backend import Sink
from streamfm.pipeline.sorter import INTEGER, NamelessFile, ascending

_LEAST_KEYS = 1 << 12
_LONGEST_RUN = 1 << 28  # keys; a budget may be larger than the system lets one array be


@dataclass(frozen=True)
class Hits:
    """Occurrences, by pattern, record, start and strand. Each array has an element per hit.

    `counts` is the exception. It has one per pattern: its true count, even where `max_hits` cut
    its hits short. In a stream, it continues from block to block, at or ahead of the hits.
    """

    pattern: Ints  #: its place in the input, from 0
    record: Ints  #: its place in the index, from 0
    start: Ints
    end: Ints
    strand: NDArray[np.int8]  #: 1 or -1 in DNA, else 0
    counts: Ints
    record_name: Strings  #: a sequence of bytes, as are the fields below
    left: Strings | None = None  #: with `context`; always as on the forward strand
    match: Strings | None = None
    right: Strings | None = None
    whole_record: Strings | None = None

    def __len__(self) -> int:
        return len(self.pattern)


def join_hits(blocks: Sequence[Hits]) -> Hits:
    """The hits of all the blocks, of which there is at least one."""

    def column(parts: list[Any]) -> Any:
        join: Any = Strings.join if isinstance(parts[0], Strings) else np.concatenate
        return None if parts[0] is None else join(parts)

    return Hits(*(column([getattr(hits, f.name) for hits in blocks]) for f in fields(Hits)))


class HitSorter(Sink):
    """Sorts a batch's hits as single integers: pattern, then position, then strand."""

    def __init__(self, patterns: int, extent: int, memory: int, scratch: Path | None) -> None:
        self.total = 0
        self._patterns, self._shift = patterns, extent.bit_length() + 1
        self._keys = np.empty(min(max(memory // 8, _LEAST_KEYS), _LONGEST_RUN), np.int64)
        self._size = 0
        self._scratch = scratch
        self._file: NamelessFile | None = None
        self._lock = threading.Lock()

    @staticmethod
    def most_patterns(extent: int) -> int:
        """How many patterns a key has room for."""
        return 1 << 62 - extent.bit_length()

    def add(self, spans: Ints, positions: Ints) -> None:
        """Takes hits, on any thread. The spans of reverse strands follow all the forward ones."""
        reverse = spans >= self._patterns
        keys = spans - reverse * self._patterns << self._shift | positions << 1 | reverse
        with self._lock:
            self.total += len(keys)
            while len(keys):
                if self._size == len(self._keys):
                    self._spill()
                part, keys = np.split(keys, [len(self._keys) - self._size])
                self._keys[self._size : self._size + len(part)] = part
                self._size += len(part)

    def blocks(self, size: int, limit: int) -> Iterator[tuple[Ints, Ints, Ints]]:
        """Yields patterns, positions and reverse flags in order, the first `limit` of a pattern."""
        last_pattern, taken = -1, 0
        for keys in self._merged():
            for first in range(0, len(keys), size):
                block = keys[first : first + size]
                patterns = block >> self._shift
                if limit < self.total:
                    ranks = np.arange(len(block)) - np.searchsorted(patterns, patterns)
                    ranks[patterns == last_pattern] += taken
                    last_pattern, taken = int(patterns[-1]), int(ranks[-1]) + 1
                    block, patterns = block[ranks < limit], patterns[ranks < limit]
                yield patterns, (block & (1 << self._shift) - 1) >> 1, block & 1

    def close(self) -> None:
        """Removes what was spilled."""
        if self._file is not None:
            self._file.close()

    def _spill(self) -> None:
        folder = self._scratch or Path(tempfile.gettempdir())
        try:
            if self._file is None:
                self._file = NamelessFile(folder, INTEGER)
            self._file.add(self._keys[: self._size])
        except OSError as error:
            raise StorageError(
                f"{folder}: cannot spill the hits: {error.strerror}; choose another scratch folder"
            ) from error
        self._size = 0

    def _merged(self) -> Iterator[Ints]:
        if self._file is None:
            self._keys[: self._size].sort()
            return iter([self._keys[: self._size]])
        self._spill()
        memory, self._keys = self._keys.nbytes, np.empty(0, np.int64)
        return ascending(self._file, memory)
