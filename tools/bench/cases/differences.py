"""Mismatches against bowtie, and edits against yara, blastn and sassy.

With edits, each program chooses among overlapping alignments in its own way, so places are compared
by overlap.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from tools.bench import data, ours, peers
from tools.bench.contest import contest
from tools.bench.oracle import check_cigars, table
from tools.bench.ours import BOTH_STRANDS
from tools.bench.patterns import drawn, reads
from tools.bench.peers import Place
from tools.bench.processes import check
from tools.bench.report import Row
from tools.bench.running import Bench, Runs

_EDITS = 3  # in 100 bases, so also a percentage
_EXACT_END = 3


def mismatches(bench: Bench) -> Iterator[Row]:
    """`locate --mismatches` against `bowtie -v N -a`."""
    bacteria, genes = data.bacteria(bench), data.ribosomal(bench)
    for length, errors, allowed, batches in [
        (23, 0.03, 2, [(bacteria, 24_000), (genes, 500)]),
        (23, 0.03, 3, [(bacteria, 4_000)]),
        (100, 0.01, 3, [(bacteria, 24_000), (genes, 2_000)]),
    ]:
        for text, size in batches:
            patterns = reads(bench, text, bench.scaled(size), length, errors)
            options = BOTH_STRANDS, "--mismatches", allowed
            command = ours.query("locate", ours.stored(bench, text), patterns, *options)
            bowtie = partial(peers.bowtie, patterns=patterns, mismatches=allowed)
            result = contest(bench, command, bowtie)
            hits = sorted(result.ours.output.read_bytes().splitlines())
            theirs = sorted(peers.bowtie_hits(result.theirs, length))
            check(hits and hits == theirs, "our hits are bowtie's")
            yield result.row(f"Locate {patterns.kind}, `--mismatches {allowed}`", text, "bowtie")


def edits(bench: Bench) -> Iterator[Row]:
    """`locate --edits 3` of 100-mers against yara."""
    for text, size in [(data.bacteria(bench), 50_000), (data.ribosomal(bench), 2_000)]:
        patterns, index = (
            reads(bench, text, bench.scaled(size), 100, 0.01),
            ours.stored(bench, text),
        )
        command = ours.query("locate", index, patterns, BOTH_STRANDS, "--edits", _EDITS)
        result = contest(bench, command, partial(peers.yara, patterns=patterns, percent=_EDITS))
        theirs = peers.yara_places(result.theirs)
        _check_covered(theirs, _places(result.ours), "we find each place of yara's")
        check_cigars(patterns, result.ours.output)
        yield result.row(f"Locate {patterns.kind}, `--edits {_EDITS}`", text, "yara")


def genes(bench: Bench) -> Iterator[Row]:
    """`locate --edits 5%` of ResFinder's genes against blastn."""
    text, path = data.bacteria(bench), data.resistance_genes(bench)
    command = ours.command("locate", ours.stored(bench, text), path, BOTH_STRANDS, "--edits", "5%")
    result = contest(bench, command, partial(peers.blastn, text=text, genes=path))
    if bench.scale == 1:  # the start of a genome may have none of the genes
        theirs = peers.whole_genes(result.theirs, percent=5)
        _check_covered(theirs, _places(result.ours), "we find each whole gene that blastn finds")
    yield result.row("Locate the resistance genes, `--edits 5%`", text, "blastn")


def guides(bench: Bench) -> Iterator[Row]:
    """`locate --edits 4 --exact-end 3` of 200 guides against sassy's scan."""
    patterns = drawn(bench, text := data.bacteria(bench), bench.scaled(200), 23)
    options = "--edits", 4, "--exact-end", _EXACT_END
    command = ours.query("locate", ours.stored(bench, text), patterns, BOTH_STRANDS, *options)
    sassy, runs, _ = result = contest(
        bench, command, partial(peers.sassy, patterns=patterns, edits=4)
    )
    check_cigars(patterns, runs.output)
    found, theirs = _places(runs), _places(sassy)  # sassy knows no exact end, and finds more
    ends = (re.search(rb"(\d+)=$", row[-1]) for row in table(sassy.output))
    exact = [p for p, end in zip(theirs, ends, strict=True) if end and int(end[1]) >= _EXACT_END]
    _check_covered(exact, found, "we find each place of sassy's that has the exact end")
    _check_covered(found, theirs, "sassy finds each place of ours")
    yield result.row(f"Locate {patterns.kind}, `{' '.join(map(str, options))}`", text, "sassy")


def _places(runs: Runs) -> list[Place]:
    return [Place(row[0], *map(int, row[1:5]), row[5]) for row in table(runs.output)]


def _check_covered(places: list[Place], others: list[Place], claim: str) -> None:
    missed = _uncovered(places, others)
    check(places and not missed, f"{claim} (of {len(places)}, these are missed: {missed[:3]})")


def _uncovered(places: list[Place], others: list[Place]) -> list[Place]:
    """The places that none of the others overlaps with as few edits."""
    near = defaultdict(list)
    for other in others:
        near[other.pattern, other.record, other.strand].append(other)
    return [
        place
        for place in places
        if not any(
            other.start < place.end and place.start < other.end and other.edits <= place.edits
            for other in near[place.pattern, place.record, place.strand]
        )
    ]


CASES = mismatches, edits, genes, guides
