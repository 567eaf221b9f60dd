"""Seeded files of patterns of one length: FASTA for DNA, and bare lines for text."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfm.arrays import Bytes
from tools.bench.data import BASES, Text
from tools.bench.running import Bench

_DIGITS = 8  # of a FASTA entry's name, which is its number
_BLOCK = 100_000


@dataclass(frozen=True)
class Patterns:
    """A file of patterns, and the text in which they are searched."""

    text: Text
    path: Path
    length: int

    def __len__(self) -> int:
        return len(self.rows)

    def __str__(self) -> str:
        kind = f"{self.length}-mers" if self.text.dna else f"patterns of {self.length} bytes"
        return f"*{self.text.name}*, {len(self):,} {kind}"

    @property
    def rows(self) -> Bytes:
        """A row of symbols for each pattern."""
        header = _DIGITS + 2 if self.text.dna else 0
        return np.memmap(self.path, mode="r").reshape(-1, header + self.length + 1)[:, header:-1]


def drawn(bench: Bench, text: Text, count: int, length: int) -> Patterns:
    """Substrings from random places, of A, C, G and T or of printable ASCII.

    A smaller batch is the start of a larger one.
    """

    def blocks() -> Iterator[Bytes]:
        allowed = np.isin(np.arange(256), BASES if text.dna else range(32, 127))
        joined = np.frombuffer(b"\n".join(record.data for _, record in text.records()), np.uint8)
        windows, random = sliding_window_view(joined, length), np.random.default_rng(length)
        left = count
        while left:
            rows = windows[random.integers(len(windows), size=_BLOCK // length * 10)]
            rows = rows[allowed[rows].all(axis=1)][:left]
            left -= len(rows)
            yield rows

    return written(bench, text, f"{count}x{length}", length, blocks)


def written(
    bench: Bench, text: Text, name: str, length: int, blocks: Callable[[], Iterable[Bytes]]
) -> Patterns:
    """The file of the rows that `blocks` gives."""

    def make(path: Path) -> None:
        first = 0
        with path.open("wb") as output:
            for rows in blocks():
                newlines = np.full((len(rows), 1), ord("\n"), np.uint8)
                header = [_headers(first, len(rows)), newlines] if text.dna else []
                output.write(np.hstack([*header, rows, newlines]).tobytes())
                first += len(rows)

    file = f"patterns/{text.name.replace(' ', '-')}-{name}.{'fa' if text.dna else 'txt'}"
    return Patterns(text, bench.cached(file, make), length)


def _headers(first: int, count: int) -> Bytes:
    digits = np.arange(first, first + count)[:, None] // 10 ** np.arange(_DIGITS)[::-1] % 10
    return np.hstack([np.full((count, 1), ord(">")), digits + ord("0")]).astype(np.uint8)
