"""The unfinished indexes of a build, and the plan by which they grow.

A *run* is B and the samples of a range of the text, in plain scratch files. It grows towards the
text's start, by a block or by a smaller run at a time. Each addition rewrites it, so a long run
takes only runs that are a fair share of its own length.

A smaller run is built on its own, though its last segment may go on in the longer one. It then
includes an *overhang*: as much of that text as occurs nowhere in the run, and a separator. No
comparison of two suffixes can get past the overhang, so they sort as in the whole text. Its rows
are dropped when the run is merged.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.indexer.array_files import PAIR, SYMBOL, ArrayFile
from streamfm.indexer.text import Text

_FAN_IN = 10  # a long run takes runs of this share of its length
LONGEST_OVERHANG = 1 << 20


@dataclass(frozen=True)
class SortedRun:
    """The state of one run. `goal`, `start`, `end` and `limit` are offsets of the text."""

    goal: int  #: it is complete once it starts here
    start: int
    end: int
    limit: int  #: where its overhang ends, or `end` if it has none
    counts: list[int]  #: of the separator, and then of each symbol, overhang included
    first_row: int = 0  #: of the suffix at `start`

    @classmethod
    def empty(cls, goal: int, end: int, limit: int) -> SortedRun:
        """A run that has yet to take its first block."""
        return cls(goal, limit, end, limit, [0] * 257)

    @property
    def rows(self) -> int:
        """The length of its B."""
        return sum(self.counts)


class RowFile(ArrayFile):
    """A file of rows of B. Each takes a byte, with 255 for the separator, or two if `wide`."""

    def __init__(self, path: Path, wide: bool) -> None:
        super().__init__(path, SYMBOL if wide else np.dtype(np.uint8))

    def symbols(self, size: int) -> Iterator[Symbols]:
        """The rows, `size` at a time."""
        for rows in self.slabs(size):
            if rows.dtype != SYMBOL:
                rows += np.uint8(1)
                rows = np.add(rows, SEPARATOR, dtype=SYMBOL)
            yield rows


class RunFiles:
    """Where a run lies. `level` is its place among the unfinished runs."""

    def __init__(self, folder: Path, level: int, run: SortedRun) -> None:
        self.rows = RowFile(folder / f"rows-{level}-{run.start}", wide=bool(run.counts[-1]))
        self.samples = ArrayFile(folder / f"samples-{level}-{run.start}", PAIR)


def next_length(rows: int, left: int, block: int, blockwise: int) -> int:
    """The length of the smaller run that a run of `rows` rows takes next, or 0 for a block.

    `left` is how much text the run has yet to take. Building a smaller run ranks its text once
    more, so up to `blockwise` blocks it is cheaper to take a block at a time. Beyond that, the
    square root balances the rewriting of the two runs.
    """
    if rows < blockwise * block or left <= 2 * block:
        return 0
    length = max(math.isqrt(2 * rows * block), rows // _FAN_IN, 2 * block)
    return left if 2 * left < 3 * length else length


def overhang(text: Text, offsets: range, block: int, check: Callable[[], None]) -> int | None:
    """The length of the overhang for a run of these offsets, with its separator. `check` may raise.

    It is None if the text that follows the run is repeated within it, as in periodic text.
    """
    end = offsets.stop
    if text.read(end - 1, end)[0] == SEPARATOR:
        return 0
    length = min(max(block // 8, 1), LONGEST_OVERHANG, text.segment_end(end) - end)
    # These bytes do not tell a separator from symbol 255, which can only find too many repeats.
    wanted = text.symbols.read(end, end + length).tobytes()
    for start in range(offsets.start, end, 4 * LONGEST_OVERHANG):
        check()
        stop = min(start + 4 * LONGEST_OVERHANG, end) + length - 1
        if wanted in text.symbols.read(start, stop).tobytes():
            return None
    return length + 1
