"""The text *synthetic*: the repeating B of the tests, with its patterns and counts in numpy."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tools.bench.data import BASES, Bytes, Ints, Text
from tools.bench.patterns import Patterns, written
from tools.bench.running import Bench

_ROWS = 5_000_000_000
_BLOCK = 100_000  # patterns that are drawn at once


@dataclass(frozen=True)
class Synthetic(Text):
    """A B that has no text. Its ranks have a closed form."""

    rows: int = _ROWS

    def symbols(self) -> int:
        """The rows of B."""
        return self.rows

    def counts(self, patterns: Patterns) -> Ints:
        """The count of every pattern, on the forward strand."""
        bounds = np.tile([[0], [self.rows]], len(patterns))
        for letters in patterns.rows.T[::-1]:
            bounds = self._step(BASES.searchsorted(letters), bounds)
        return bounds[1] - bounds[0]

    def patterns(self, bench: Bench, count: int, length: int = 31) -> Patterns:
        """Patterns that are read off walks from random rows. Every fourth has a base changed.

        A smaller batch is the start of a larger one.
        """

        def blocks() -> Iterator[Bytes]:
            random, (word, _, _) = np.random.default_rng(length), self._tables
            for done in range(0, count, _BLOCK):
                rows = random.integers(self.rows, size=_BLOCK)
                bases = np.empty((_BLOCK, length), np.int16)
                for place in reversed(range(length)):
                    bases[:, place] = word[rows % len(word)]
                    rows = self._step(bases[:, place], rows)
                changed = np.arange(3, _BLOCK, 4)
                bases[changed, random.integers(length, size=len(changed))] ^= 1
                yield BASES[bases[: count - done]]

        return written(bench, self, f"{count}x{length}", length, blocks)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, Ints, Ints]:
        """The word that repeats, the ranks of each base within it, and each base's first row."""
        from tests.synthetic import Periodic  # it imports the product, which few cases need here

        periodic = Periodic(self.rows)
        ranks = np.cumsum(periodic.word == np.arange(4)[:, None], axis=1)
        return periodic.word, np.pad(ranks, ((0, 0), (1, 0))), np.array(periodic.first_rows)

    def _step(self, bases: np.ndarray, rows: Ints) -> Ints:
        word, ranks, first_rows = self._tables
        repeats, rest = np.divmod(rows, len(word))
        return first_rows[bases] + repeats * ranks[bases, -1] + ranks[bases, rest]


def synthetic(bench: Bench) -> Synthetic:
    """A B of 5,000,000,000 symbols."""
    return Synthetic("synthetic", (), "synthetic", bench.scaled(_ROWS))
