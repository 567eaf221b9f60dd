"""Locate, extract and screen."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamfm.arrays import Bytes
from tools.bench import data, ours, peers
from tools.bench.cases.counting import long_mers, short_mers, streamed
from tools.bench.oracle import check_equal, column, reverse_complement
from tools.bench.ours import BOTH_STRANDS, ONE_BATCH, STREAMED, STREAMFM
from tools.bench.patterns import Patterns, written
from tools.bench.report import Figure, at_most, faster, under_cap
from tools.bench.running import Bench, Runs, check, run

_MAX_HITS = 20
_COMPARED_HITS = 100_000
_K = 31


def locate(bench: Bench) -> Iterator[Figure]:
    """Locating against `bwa fastmap` with positions."""
    index = ours.index(bench, data.bacteria(bench), count_only=False)
    options = BOTH_STRANDS, "--max-hits", _MAX_HITS, *STREAMED
    for patterns, factor in [(short_mers(bench), 1.5), (long_mers(bench), 1)]:
        runs, theirs = bench.in_turns(
            partial(Bench.measure, command=ours.query("locate", index, patterns, *options)),
            partial(peers.bwa_fastmap, patterns=patterns, positions=_MAX_HITS),
        )
        counts = column(ours.count(bench, patterns, once=True).output)
        peers.check_with_bwa(patterns, counts, theirs)
        check_equal(np.bincount(column(runs.output, 4)), counts.clip(max=_MAX_HITS), "the counts")
        _check_hits(patterns, runs)
        what = f"Locate {patterns}, both strands, up to {_MAX_HITS} hits each, streamed"
        yield faster(what, runs, "`bwa fastmap`", theirs, factor)
    runs = bench.measure(ours.query("locate", index, patterns, *options, *ONE_BATCH), once=True)
    yield Figure(f"{what}, as one batch: passes", runs.stat("passes"), "", at_most(1))


def _check_hits(patterns: Patterns, runs: Runs) -> None:
    records, rows = dict(patterns.text.records()), np.asarray(patterns.rows)
    with runs.output.open("rb") as file:
        lines = list(islice(file, _COMPARED_HITS))
    check(len(set(lines)) == len(lines), "no hit is given twice")
    for record, start, end, name, _, strand in map(bytes.split, lines):
        found = records[record][int(start) : int(end)]
        found = reverse_complement(found) if strand == b"-" else found
        check(found.tobytes() == rows[int(name)].tobytes(), "each hit is in the text")


def screen(bench: Bench) -> Iterator[Figure]:
    """`screen -k 31` against counting every window."""
    genuine = long_mers(bench, 25_000)
    text, length = genuine.text, genuine.length

    def mixture() -> Iterator[Bytes]:
        random = np.random.default_rng(_K)
        noisy = data.mutated(np.asarray(genuine.rows), 0.01, random)
        yield random.permutation(np.vstack([noisy, random.choice(data.BASES, noisy.shape)]))

    def every_window() -> Iterator[Bytes]:
        for rows in np.array_split(reads.rows, 50):
            yield sliding_window_view(rows, _K, axis=1).reshape(-1, _K)

    reads = written(bench, text, f"{2 * len(genuine)}-reads", length, mixture)
    windows = written(bench, text, f"{len(reads)}-reads-windows", _K, every_window)
    runs = bench.measure(ours.query("screen", ours.index(bench, text), reads, "-k", _K, *STREAMED))
    counted = streamed(bench, windows)
    found = np.count_nonzero(column(counted.output).reshape(len(reads), -1), axis=1)
    check_equal(column(runs.output, 3), found, "the counts of the windows")
    what = (
        f"`screen -k {_K}` of {len(reads):,} reads of {length} bases, half from *bacteria* with "
        "1 % errors and half random, streamed"
    )
    yield faster(what, runs, "`count` of every window", counted, 3)


def many_hits(bench: Bench) -> Iterator[Figure]:
    """A pattern with 50,000,000 hits, under a cap."""
    text = data.mostly_a(bench)
    index = ours.index(bench, text, count_only=False)
    options = "--memory", "400M", "--threads", 1, "--scratch", "."
    runs = bench.measure([STREAMFM, "locate", index, "-e", "A", *options], once=True)
    ((_, bases),) = text.records()
    starts = np.flatnonzero(bases == ord("A"))
    check_equal(column(runs.output), starts, "a scan of the text")
    yield under_cap(f"Locate a pattern with {len(starts):,} hits in {text.name}", runs, 400)


def agreement(bench: Bench) -> Iterator[Figure]:
    """Reads against phage lambda: `locate` with seqkit's, and `extract` with `samtools faidx`."""
    examples = data.package(bench, "bowtie2-examples") / "usr/share/doc/bowtie2/examples"
    genome, reads, index = (bench.scratch / n for n in ("lambda.fa", "reads.fa", "lambda.sfm"))
    genome.write_bytes(data.unpacked(examples / "reference/lambda_virus.fa.gz"))
    run([STREAMFM, "build", genome, "-o", index, "--force"])
    regions = set()
    for fastq in sorted(examples.glob("reads/*.fq.gz")):
        run(["seqkit", "fq2fa", fastq, "-o", reads])
        hits = run([STREAMFM, "locate", index, fastq, BOTH_STRANDS, *STREAMED]).splitlines()
        theirs = run(["seqkit", "locate", "--bed", "-f", reads, genome]).splitlines()
        check(hits and sorted(hits) == sorted(theirs), "our hits are those of seqkit")
        yield Figure(f"Locate {fastq.name}", len(hits), "equal hits", None, "seqkit", len(theirs))
        fields = (hit.decode().split() for hit in hits)
        regions |= {f"{name}:{int(start) + 1}-{end}" for name, start, end, *_ in fields}
    listed = sorted(regions)
    listed.append(listed[0].partition(":")[0])
    extracted = run([STREAMFM, "extract", index, *listed])
    expected = run(["samtools", "faidx", genome, *listed])
    check(extracted == expected, "we extract what samtools does")
    what = f"Extract the {len(regions):,} regions of those hits, and the whole genome"
    yield Figure(what, len(extracted), "equal bytes", None, "`samtools faidx`", len(expected))


CASES = locate, screen, many_hits, agreement
