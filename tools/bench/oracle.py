"""Checks answers against a peer's, or against a scan of the text that uses no index."""

import re
from collections import defaultdict
from itertools import islice
from pathlib import Path

import numba
import numpy as np

from tools.bench.data import Bytes, Ints, Text
from tools.bench.patterns import Patterns, reverse_complement
from tools.bench.processes import check, run

SAMPLE = 2000  #: patterns that a scan checks, spread evenly over the batch
_COMPARED_HITS, _ALIGNED_HITS = 100_000, 20_000
_MULTIPLIER = 0x1E3779B97F4A7C15
_FILTER_BITS = 20


def column(path: Path, number: int = 2) -> Ints:
    """A column of numbers from a tab-separated file, counting from 1, or else its only column."""
    return np.fromstring(run(["cut", f"-f{number}", path]), np.int64, sep="\n")


def table(path: Path) -> list[list[bytes]]:
    """The rows of a tab-separated file."""
    return [line.split(b"\t") for line in path.read_bytes().splitlines()]


def entry_numbers(path: Path) -> Ints:
    """The names of a FASTA file's entries, which are numbers, in rising order."""
    return np.sort(list(map(int, re.findall(rb"^>(\d+)", path.read_bytes(), re.MULTILINE))))


def hits_per_pattern(patterns: Patterns, bed: Path) -> Ints:
    """How many rows of the output of `locate` each pattern has."""
    return np.bincount(column(bed, 4), minlength=len(patterns))


def check_hits(patterns: Patterns, bed: Path) -> None:
    """Checks that the first rows of the output of `locate` differ, and that each is in the text."""
    records, rows = dict(patterns.text.records()), np.asarray(patterns.rows)
    with bed.open("rb") as file:
        lines = list(islice(file, _COMPARED_HITS))
    check(len(set(lines)) == len(lines), "no hit is given twice")
    for record, start, end, name, _, strand in map(bytes.split, lines):
        found = records[record][int(start) : int(end)]
        found = reverse_complement(found) if strand == b"-" else found
        check(found.tobytes() == rows[int(name)].tobytes(), "each hit is in the text")


def check_cigars(patterns: Patterns, bed: Path) -> None:
    """Checks for a sample of hits that the CIGAR turns the pattern into the text."""
    records, rows, hits = defaultdict(list), np.asarray(patterns.rows), table(bed)
    for name, record in patterns.text.records():
        records[name].append(record)  # *16S* repeats some names
    for record, start, end, name, edits, strand, cigar in hits[:: len(hits) // _ALIGNED_HITS + 1]:
        steps = b"".join(kind * int(n) for n, kind in re.findall(rb"(\d+)(\D)", cigar))
        pattern = reverse_complement(rows[int(name)]) if strand == b"-" else rows[int(name)]
        kept = _equal_bases(pattern, steps.replace(b"D", b""))
        texts = (bases[int(start) : int(end)] for bases in records[record])
        same = (_equal_bases(text, steps.replace(b"I", b"")) == kept for text in texts)
        check(kept and any(same), "the bases that a CIGAR calls equal are equal")
        check(len(steps) - len(kept) == int(edits), "each CIGAR has its hit's edits")


def _equal_bases(bases: Bytes, steps: bytes) -> bytes | None:
    """Those that the steps call equal, or None if the steps do not span them."""
    if len(bases) != len(steps):
        return None
    return bases[np.frombuffer(steps, np.uint8) == ord("=")].tobytes()


def check_equal(ours: Ints, theirs: Ints, whose: str) -> None:
    """Fails the case unless the answers are the same."""
    check(len(ours) and np.array_equal(ours, theirs), f"our answers agree with {whose}")


def check_by_scan(
    patterns: Patterns, counts: Ints, *, both_strands: bool = False, which: Ints | None = None
) -> None:
    """Checks the counts of these patterns, or of a sample."""
    check(len(counts) == len(patterns), "there is a count for each pattern")
    if which is None:
        which = np.unique(np.linspace(0, len(patterns) - 1, SAMPLE).astype(np.int64))
    rows = np.asarray(patterns.rows[which])
    strands = [rows, reverse_complement(rows)] if both_strands else [rows]
    found = scan(patterns.text, np.vstack(strands)).reshape(len(strands), -1).sum(axis=0)
    check_equal(counts[which], found, "a scan of the text")


def scan(text: Text, rows: Bytes) -> Ints:
    """How often each row occurs in the text, by Karp and Rabin's method."""
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    powers = np.full(rows.shape[1], _MULTIPLIER).cumprod()[::-1]
    hashes = distinct @ powers
    order = hashes.argsort()
    counts = _scan(text.joined(), distinct[order], hashes[order], powers[0])
    return counts[order.argsort()][places.ravel()]


@numba.njit(cache=True)
def _scan(record: Bytes, rows: Bytes, hashes: Ints, top_power: int) -> Ints:
    counts, length = np.zeros(len(rows), np.int64), rows.shape[1]
    possible = np.zeros(1 << _FILTER_BITS, np.bool_)
    for value in hashes:
        possible[value >> (64 - _FILTER_BITS)] = True
    rolling = 0
    for last in range(len(record)):
        leaving = record[last - length] * top_power if last >= length else 0
        rolling = (rolling - leaving + record[last]) * _MULTIPLIER
        if possible[rolling >> (64 - _FILTER_BITS)] and last + 1 >= length:
            row = np.searchsorted(hashes, rolling)
            while row < len(rows) and hashes[row] == rolling:
                same = True
                for i in range(length):
                    same &= rows[row, i] == record[last + 1 - length + i]
                counts[row] += same
                row += 1
    return counts
