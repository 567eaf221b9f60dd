"""Seeded files of patterns of one length: FASTA for DNA, and bare lines for text."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tools.bench.data import BASES, Bytes, Text, mutated
from tools.bench.running import Bench

_DIGITS = 8  # of a FASTA entry's name, which is its number
_BLOCK = 100_000
_VARIED = 16
_COMPLEMENT = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)


@dataclass(frozen=True)
class Patterns:
    """A file of patterns, and the text in which they are searched."""

    text: Text
    path: Path
    length: int

    def __len__(self) -> int:
        return len(self.rows)

    def __str__(self) -> str:
        return f"{self.kind} in {self.text}"

    @property
    def kind(self) -> str:
        """How many they are, and how long."""
        plural = "s" * (len(self) > 1)
        dna, text = f"{self.length}-mer{plural}", f"string{plural} of {self.length} bytes"
        return f"{len(self):,} {dna if self.text.dna else text}"

    @property
    def rows(self) -> Bytes:
        """A row of symbols for each pattern."""
        header = _DIGITS + 2 if self.text.dna else 0
        return np.memmap(self.path, mode="r").reshape(-1, header + self.length + 1)[:, header:-1]


def drawn(bench: Bench, text: Text, count: int, length: int, *, varied: bool = False) -> Patterns:
    """Substrings from random places, of A, C, G and T or of printable ASCII.

    A smaller batch is the start of a larger one. A `varied` string has at least 16 different
    bytes, which leaves out the indentation and the rulers that occur by the million.
    """

    def blocks() -> Iterator[Bytes]:
        allowed = np.isin(np.arange(256), BASES if text.dna else range(32, 127))
        windows, random = sliding_window_view(text.joined(), length), np.random.default_rng(length)
        left = count
        while left:
            rows = windows[random.integers(len(windows), size=_BLOCK // length * 10)]
            kinds = 1 + np.count_nonzero(np.diff(np.sort(rows)), axis=1) if varied else _VARIED
            rows = rows[allowed[rows].all(axis=1) & (kinds >= _VARIED)][:left]
            left -= len(rows)
            yield rows

    return written(bench, text, f"{count}x{length}{'-varied' * varied}", length, blocks)


def reads(bench: Bench, text: Text, count: int, length: int, errors: float) -> Patterns:
    """Substrings of which this share of the bases is changed. Every other one is turned round."""

    def blocks() -> Iterator[Bytes]:
        rows = np.asarray(drawn(bench, text, count, length).rows)
        rows = mutated(rows, errors, np.random.default_rng(length))
        rows[1::2] = reverse_complement(rows[1::2])
        yield rows

    return written(bench, text, f"{count}x{length}-errors-{errors:g}", length, blocks)


def sources_of(bench: Bench, patterns: Patterns) -> Bytes:
    """What `reads` were before their errors."""
    rows = np.array(drawn(bench, patterns.text, len(patterns), patterns.length).rows)
    rows[1::2] = reverse_complement(rows[1::2])
    return rows


def mixture(bench: Bench, text: Text, count: int) -> Patterns:
    """Reads of 150 bases in random order: half from the text with 1 % errors, and half random."""

    def blocks() -> Iterator[Bytes]:
        genuine = reads(bench, text, -(-count // 2), 150, 0.01).rows
        random = np.random.default_rng(count)
        yield random.permutation(np.vstack([genuine, random.choice(BASES, genuine.shape)]))

    return written(bench, text, f"{count}x150-half-random", 150, blocks)


def reverse_complement(rows: Bytes) -> Bytes:
    """Each row's other strand."""
    return _COMPLEMENT[rows[..., ::-1]]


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
