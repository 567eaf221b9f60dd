"""Counting and screening in a local file that would fit in memory."""

import filecmp
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tools.bench import data, ours, peers
from tools.bench.oracle import check_by_scan, check_equal, column, entry_numbers, scan
from tools.bench.ours import BOTH_STRANDS, COUNT_ONLY, STREAMED, STREAMFM
from tools.bench.patterns import Patterns, drawn, mixture, reverse_complement
from tools.bench.processes import ONE_CORE, TWO_CORES, check, pinned, run
from tools.bench.report import Figure, at_most, beside_first, faster, times
from tools.bench.running import Bench, Runs

_K = 31
_SCANNED_READS = 200
_ROPEBWT3_MEGABYTES = 24.9  # of its index of *16S*


def short_mers(bench: Bench, count: int = 1_000_000) -> Patterns:
    """31-mers of *bacteria*."""
    return drawn(bench, data.bacteria(bench), bench.scaled(count), 31)


def long_mers(bench: Bench, count: int = 200_000) -> Patterns:
    """150-mers of *bacteria*."""
    return drawn(bench, data.bacteria(bench), bench.scaled(count), 150)


def counting(patterns: Patterns, *options: object, **how: object) -> Callable[[Bench], Runs]:
    """A count, to be timed in turns."""
    return lambda bench: ours.count(bench, patterns, *options, **how)


def bacteria(bench: Bench) -> Iterator[Figure]:
    """Counting DNA against `bwa fastmap -w 0` and the first release."""
    for patterns in (short_mers(bench), long_mers(bench)):
        theirs, stream, default = bench.in_turns(
            partial(peers.bwa_fastmap, patterns=patterns, positions=0),
            counting(patterns, *STREAMED, first=True),
            counting(patterns, first=True),
        )
        for label, runs, over_bwa, over_first in [
            ("streamed", stream, 2, 1.6),
            ("default options", default, 3, 1.2),
        ]:
            peers.check_with_bwa(patterns, column(runs.output), theirs)
            what = f"Count {patterns}, both strands, {label}"
            yield faster(what, runs, "`bwa fastmap -w 0`", theirs, over_bwa)
            yield beside_first(what, runs, over_first)


def dictionary(bench: Bench) -> Iterator[Figure]:
    """Counting text against sdsl-lite and the first release."""
    patterns = drawn(bench, data.dictionary(bench), bench.scaled(1_000_000), 30)
    sdsl, stream, default = bench.in_turns(
        partial(peers.sdsl, patterns=patterns),
        counting(patterns, *STREAMED, first=True),
        counting(patterns, first=True),
    )
    for runs in (stream, default):
        check_equal(column(runs.output), column(sdsl.output), "sdsl-lite")
    what = f"Count {patterns}, streamed"
    yield faster(what, stream, "sdsl-lite", sdsl, 1)
    yield beside_first(what, stream, 1.5)
    what = f"Count {patterns}, default options"
    yield faster(what, default, "sdsl-lite", sdsl)
    yield beside_first(what, default)


def repeats(bench: Bench) -> Iterator[Figure]:
    """The size of a count-only index of *16S*, and counting in it against the first release."""
    text = data.ribosomal(bench)
    paths = ours.index(bench, text, COUNT_ONLY), ours.first_index(bench, text)
    size, first = (path.stat().st_size / 1e6 for path in paths)
    what = "Size of the count-only index of *16S*"
    yield Figure(what, size, "MB", at_most(_ROPEBWT3_MEGABYTES))
    yield Figure(what, size, "MB", None, "first release", first)
    patterns = drawn(bench, text, bench.scaled(1_000_000), 31)
    runs = ours.count(bench, patterns, *STREAMED, first=True)
    check_by_scan(patterns, column(runs.output), both_strands=True)
    yield beside_first(f"Count {patterns}, both strands, streamed", runs, 1)


def screen(bench: Bench) -> Iterator[Figure]:
    """`screen -k 31` of 400,000 reads against the first release and bbduk."""
    reads = mixture(bench, data.bacteria(bench), bench.scaled(400_000))
    index = ours.index(bench, reads.text, COUNT_ONLY)
    bbduk = peers.bbduk(bench, reads, _K, "clean.fa")
    clean = entry_numbers(bbduk.folder / "clean.fa")
    for label, options in [("streamed", STREAMED), ("default options", ())]:
        command = ours.query("screen", index, reads, "-k", _K, *options)
        rows = bench.measure(command, first=True)
        _check_windows(reads, rows)
        check_equal(np.flatnonzero(column(rows.output, 3) == 0), clean, "bbduk")
        what = f"`screen -k {_K}` of {len(reads):,} reads, half from *bacteria*, {label}"
        yield beside_first(what, rows, 2)
        command = [*command, "--unmatched", "clean.fa"]
        split = bench.measure([*command, "--no-rows"], first=command)
        check_equal(entry_numbers(split.folder / "clean.fa"), clean, "bbduk")
        files = (runs.folder / "clean.fa" for runs in (split, split.first))
        check(filecmp.cmp(*files, shallow=False), "we keep the first release's reads")
        what += ", `--no-rows`"
        yield beside_first(what, split, 3)
        yield faster(what, split, "bbduk, its loading included", bbduk)


def _check_windows(reads: Patterns, runs: Runs) -> None:
    """Checks by a scan how many windows of the first reads were found."""
    rows = np.asarray(reads.rows[:_SCANNED_READS])
    windows = sliding_window_view(rows, _K, axis=1).reshape(-1, _K)
    counts = scan(reads.text, np.vstack([windows, reverse_complement(windows)]))
    found = counts.reshape(2, len(rows), -1).any(axis=0).sum(axis=1)
    check_equal(column(runs.output, 3)[: len(rows)], found, "a scan of the text")


def threads(bench: Bench) -> Iterator[Figure]:
    """Two threads against one, on a long batch."""
    check(len(TWO_CORES) == 2, "there are two cores")
    patterns = short_mers(bench, 10_000_000)
    index = ours.index(bench, patterns.text, COUNT_ONLY)
    command = ours.query("count", index, patterns, BOTH_STRANDS, *STREAMED, threads=2)
    one, two = bench.in_turns(
        counting(patterns, *STREAMED), partial(Bench.measure, command=command, cores=TWO_CORES)
    )
    check_by_scan(patterns, column(one.output), both_strands=True)
    check_equal(column(two.output), column(one.output), "those of one thread")
    what = f"Count {patterns}, both strands, streamed, on two threads"
    yield faster(what, two, "one thread", one, 1.6)


def small_batches(bench: Bench) -> Iterator[Figure]:
    """Where we lose: small batches against the in-memory peers, which start faster."""
    for size in (1, bench.scaled(10_000), bench.scaled(100_000)):
        patterns = drawn(bench, data.bacteria(bench), size, 31)
        bwa = partial(peers.bwa_fastmap, patterns=patterns, positions=0)
        runs, theirs = bench.in_turns(counting(patterns), bwa)
        peers.check_with_bwa(patterns, column(runs.output), theirs)
        yield faster(f"Count {patterns}, both strands", runs, "`bwa fastmap -w 0`", theirs)
    for size in (1, bench.scaled(10_000), bench.scaled(100_000)):
        patterns = drawn(bench, data.dictionary(bench), size, 30)
        runs, theirs = bench.in_turns(counting(patterns), partial(peers.sdsl, patterns=patterns))
        check_equal(column(runs.output), column(theirs.output), "sdsl-lite")
        yield faster(f"Count {patterns}", runs, "sdsl-lite", theirs)


def start_up(bench: Bench) -> Iterator[Figure]:
    """The first run, which compiles the kernels, and the commands that need none."""
    patterns = drawn(bench, data.bacteria(bench), 1, 31)
    index, cache = ours.index(bench, patterns.text, COUNT_ONLY), bench.scratch / "no-kernels"
    (bench.scratch / "tiny.fa").write_bytes(b">tiny\n" + patterns.rows.tobytes())
    tiny = data.Text("tiny", (bench.scratch / "tiny.fa",))
    for what, command in [
        ("`build` of 31 bases", ours.build(tiny, "tiny.sfm", "--force")),
        ("`count` of one pattern after that", ours.query("count", index, patterns, *STREAMED)),
    ]:
        seconds = []
        for _ in range(2):
            began = time.monotonic()
            run(pinned(["env", f"NUMBA_CACHE_DIR={cache}", *command], ONE_CORE), cwd=bench.scratch)
            seconds.append(time.monotonic() - began)
        yield Figure(f"First {what}, compiling", seconds[0], "s", None, "the second", seconds[1])
    for arguments in (["--help"], ["info", index]):
        traced = bench.measure(
            ["sh", "-c", 'PYTHONPROFILEIMPORTTIME=1 "$@" 2>&1', "sh", STREAMFM, *arguments],
            once=True,
            first=False,
        )
        imported = [line.split("|")[-1].strip() for line in traced.output.read_text().splitlines()]
        check("click" in imported and "numba" not in imported, f"{arguments[0]} needs no numba")
        runs = bench.measure([STREAMFM, *arguments])
        yield Figure(f"`{arguments[0]}`, without numba", runs.seconds, "s", runs=times(runs))


CASES = bacteria, dictionary, repeats, screen, threads, small_batches, start_up
