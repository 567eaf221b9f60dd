"""An index of any size with no sorting: any string is a valid B for counting, so this one repeats.

Its ranks have a closed form, which gives an oracle for rows past 2**32.
"""

import random
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header
from streamfm.indexer.layout import Layout
from streamfm.indexer.write.index import IndexWriter

BASES = b"ACGT"
COUNT_ONLY = Layout(sample_spacing=0)
_SLAB = 1 << 20


class Periodic:
    """A B of DNA: a random word, repeated for so many rows. Python's integers do the arithmetic."""

    def __init__(self, rows, period=100_003, seed=0):
        self.rows, self.period = rows, period
        self.word = np.random.default_rng(seed).integers(4, size=period, dtype=np.int16)
        self._ranks = [[0, *np.cumsum(self.word == base).tolist()] for base in range(4)]
        self.counts = [self.rank(base, rows) for base in range(4)]
        self.first_rows = [sum(self.counts[:base]) for base in range(4)]

    @property
    def facts(self):
        counts = (*self.counts, *[0] * 252)
        return Header(0, Alphabet.of("dna"), 0, 0, self.rows, 0, counts, ())

    def symbols(self, start, end):
        """These rows of B."""
        return np.resize(np.roll(self.word, -(start % self.period)), end - start)

    def rank(self, base, row):
        repeats, rest = divmod(row, self.period)
        return repeats * self._ranks[base][-1] + self._ranks[base][rest]

    def step(self, base, row):
        return self.first_rows[base] + self.rank(base, row)

    def interval(self, pattern):
        """The rows of a pattern of A, C, G and T, or (0, 0) if there are none."""
        start, end = 0, self.rows
        for letter in reversed(pattern):
            start, end = (self.step(BASES.index(letter), row) for row in (start, end))
        return (start, end) if pattern and start < end else (0, 0)

    def count(self, pattern):
        start, end = self.interval(pattern)
        return end - start

    def patterns(self, number, length, seed=0):
        """Patterns that occur, read off walks from random rows. Every fourth has a base changed."""
        rng, found = random.Random(seed), []
        for i in range(number):
            row, bases = rng.randrange(self.rows), []
            for _ in range(length):
                bases.append(int(self.word[row % self.period]))
                row = self.step(bases[-1], row)
            if i % 4 == 3:
                bases[rng.randrange(length)] ^= 1
            found.append(bytes(BASES[base] for base in reversed(bases)))
        return found


def write_synthetic(path, rows, layout=COUNT_ONLY):
    """Writes a count-only index of so many rows, in bounded memory, and returns its oracle."""
    path, oracle = Path(path), Periodic(rows)
    repeated = oracle.symbols(0, _SLAB + oracle.period)
    with (
        tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as scratch,
        ThreadPoolExecutor(1) as helper,
        path.open("wb") as file,
    ):
        writer = IndexWriter(oracle.facts, layout, Path(scratch), helper)
        for first in range(0, rows, _SLAB):
            writer.add_rows(repeated[first % oracle.period :][: min(_SLAB, rows - first)])
        writer.finish(file, [], lambda: None)
    return oracle
