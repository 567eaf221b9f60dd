"""Counting, locating and maximal matches in DNA, against bwa."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from tools.bench import data, ours, peers
from tools.bench.contest import contest
from tools.bench.oracle import check_equal, check_hits, column, hits_per_pattern, scan
from tools.bench.ours import BOTH_STRANDS
from tools.bench.patterns import Patterns, drawn, reads, reverse_complement
from tools.bench.peers import Match
from tools.bench.processes import check
from tools.bench.report import Row
from tools.bench.running import Bench, Runs

_MAX_HITS, _MIN_LENGTH = 20, 31
_SCANNED_MATCHES = 20


def count(bench: Bench) -> Iterator[Row]:
    """`count` of small and large batches against `bwa fastmap -w 0`."""
    bacteria, genes = data.bacteria(bench), data.ribosomal(bench)
    for text, size in [(bacteria, 1), (bacteria, 100_000), (bacteria, 10**6), (genes, 10**6)]:
        patterns = drawn(bench, text, bench.scaled(size), 31)
        command = ours.query("count", ours.stored(bench, text), patterns, BOTH_STRANDS)
        result = contest(bench, command, partial(peers.bwa_fastmap, patterns=patterns))
        peers.check_with_bwa(patterns, column(result.ours.output), result.theirs)
        yield result.row(f"Count {patterns.kind}", text, "bwa")


def locate(bench: Bench) -> Iterator[Row]:
    """`locate --max-hits 20` against `bwa fastmap -w 20`."""
    patterns = drawn(bench, data.bacteria(bench), bench.scaled(400_000), 31)
    index, bwa = ours.stored(bench, patterns.text), partial(peers.bwa_fastmap, patterns=patterns)
    command = ours.query("locate", index, patterns, BOTH_STRANDS, "--max-hits", _MAX_HITS)
    result = contest(bench, command, partial(bwa, positions=_MAX_HITS))
    counted = bench.measure(ours.query("count", index, patterns, BOTH_STRANDS), once=True)
    peers.check_with_bwa(patterns, counts := column(counted.output), result.theirs)
    kept = hits_per_pattern(patterns, result.ours.output)
    check_equal(kept, counts.clip(max=_MAX_HITS), "the counts")
    check_hits(patterns, result.ours.output)
    yield result.row(f"Locate {patterns.kind}, `--max-hits {_MAX_HITS}`", patterns.text, "bwa")


def matches(bench: Bench) -> Iterator[Row]:
    """`matches --min-length 31` against `bwa fastmap -l 31 -w 0`."""
    for text in (data.bacteria(bench), data.ribosomal(bench)):
        patterns, index = (
            reads(bench, text, bench.scaled(100_000), 150, 0.01),
            ours.stored(bench, text),
        )
        command = ours.query("matches", index, patterns, "--min-length", _MIN_LENGTH)
        bwa = partial(peers.bwa_fastmap, patterns=patterns, min_length=_MIN_LENGTH)
        result = contest(bench, command, bwa)
        _check_matches(patterns, result.ours, peers.bwa_matches(result.theirs))
        yield result.row(f"Maximal matches of {len(patterns):,} reads", text, "bwa")


def _check_matches(patterns: Patterns, runs: Runs, theirs: set[Match]) -> None:
    """Checks our matches against bwa's.

    bwa joins the records and replaces each N by a random base, so a few of its matches are too long
    or too frequent. A scan settles a sample of those on which we differ.
    """
    rows = [tuple(map(int, line.split())) for line in runs.output.read_bytes().splitlines()]
    found = set(rows)
    check(rows and rows == sorted(found), "our matches are in order, and each is given once")
    disputed = sorted(found ^ theirs)
    spans = {match[:3] for match in found} ^ {match[:3] for match in theirs}
    check(len(spans) <= len(theirs) / 20, "nearly all our matches are bwa's")

    def count(read: int, start: int, end: int) -> int:
        if start < 0 or end > patterns.length:
            return 0
        part = np.asarray(patterns.rows[read, start:end])
        return scan(patterns.text, np.vstack([part, reverse_complement(part)])).sum()

    for read, start, end, _ in disputed[:: len(disputed) // _SCANNED_MATCHES + 1]:
        longer = count(read, start - 1, end) or count(read, start, end + 1)
        true = 0 if longer else count(read, start, end)
        given = [row[3] for row in rows if row[:3] == (read, start, end)]
        check(given == ([true] if true else []), "a scan agrees with us where bwa does not")


CASES = count, locate, matches
