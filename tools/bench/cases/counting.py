"""Counting from a local file: speed, memory, and how both grow."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from tools.bench import data, ours, peers
from tools.bench.oracle import check_by_scan, check_equal, column
from tools.bench.ours import BOTH_STRANDS, ONE_BATCH, STREAMED, STREAMFM
from tools.bench.patterns import Patterns, drawn
from tools.bench.report import Figure, at_most, faster, times, under_cap
from tools.bench.running import ONE_CORE, TWO_CORES, Bench, Runs, check, driver, pinned, run


def short_mers(bench: Bench, count: int = 1_000_000) -> Patterns:
    """31-mers of *bacteria*."""
    return drawn(bench, data.bacteria(bench), bench.scaled(count), 31)


def long_mers(bench: Bench, count: int = 200_000) -> Patterns:
    """150-mers of *bacteria*."""
    return drawn(bench, data.bacteria(bench), bench.scaled(count), 150)


def phrases(bench: Bench, count: int = 1_000_000) -> Patterns:
    """Patterns of 30 bytes from *dictionary*."""
    return drawn(bench, data.dictionary(bench), bench.scaled(count), 30)


def streamed(bench: Bench, patterns: Patterns, *options: object, once: bool = False) -> Runs:
    """Times `count --resident 0`, and checks it by a scan."""
    runs = ours.count(bench, patterns, *STREAMED, *options, once=once)
    check_by_scan(patterns, column(runs.output), both_strands=patterns.text.dna)
    return runs


def counting(patterns: Patterns, *options: object) -> Callable[[Bench], Runs]:
    """A count, to be timed in turns."""
    return lambda bench: ours.count(bench, patterns, *options)


def bwa(bench: Bench) -> Iterator[Figure]:
    """Counting DNA against `bwa fastmap -w 0`."""
    for patterns in (short_mers(bench), long_mers(bench)):
        theirs, stream, default = bench.in_turns(
            partial(peers.bwa_fastmap, patterns=patterns, positions=0),
            counting(patterns, *STREAMED),
            counting(patterns),
        )
        for label, runs, factor in [("streamed", stream, 1.5), ("default options", default, 3)]:
            peers.check_with_bwa(patterns, column(runs.output), theirs)
            what = f"Count {patterns}, both strands, {label}"
            yield faster(what, runs, "`bwa fastmap -w 0`", theirs, factor)


def dictionary(bench: Bench) -> Iterator[Figure]:
    """Counting text against sdsl-lite and PyPI's fm-index."""
    patterns = phrases(bench)
    for label, options, name, peer, factor in [
        ("streamed", STREAMED, "sdsl-lite", peers.sdsl, 1),
        ("default options", (), "sdsl-lite", peers.sdsl, None),
        ("streamed", STREAMED, "fm-index", peers.fm_index, 8),
    ]:
        runs, theirs = ours.count(bench, patterns, *options), peer(bench, patterns)
        check_equal(column(runs.output), column(theirs.output), name)
        yield faster(f"Count {patterns}, {label}", runs, name, theirs, factor)


def parsing(bench: Bench) -> Iterator[Figure]:
    """The share of a streamed count that reading and parsing the patterns takes."""
    patterns = short_mers(bench)
    whole, part = (
        streamed(bench, patterns),
        bench.measure(driver("library", "parse", patterns.path)),
    )
    check(part.stat("patterns") == len(patterns), "every pattern was parsed")
    against = "the streamed count", whole.seconds
    what = f"Read and parse {patterns}"
    yield Figure(what, part.stat("seconds"), "s", at_most(0.1), *against, runs=times(part, whole))


def batch_memory(bench: Bench) -> Iterator[Figure]:
    """Bytes per pattern symbol: the slope of peak memory between two sizes of batch."""
    for small, large, limit in [
        (short_mers(bench, 200_000), short_mers(bench), 32),
        (long_mers(bench, 40_000), long_mers(bench), 32),
        (phrases(bench, 200_000), phrases(bench), 64),
    ]:
        less, more = (streamed(bench, batch, *ONE_BATCH, once=True) for batch in (small, large))
        check(more.stat("passes") == 1, "the larger batch is held whole, and takes one pass")
        symbols = (len(large) - len(small)) * large.length * (2 if large.text.dna else 1)
        what = f"Memory per pattern symbol, from {len(small):,} patterns to {large}"
        what += ", the symbols of both strands" if large.text.dna else ""
        slope = (more.peak - less.peak) * 2**20 / symbols
        yield Figure(what, slope, "bytes", at_most(limit), runs=times(less, more))


def memory_cap(bench: Bench) -> Iterator[Figure]:
    """Peak memory under `--memory 400M`, for 1,000,000 and 10,000,000 patterns."""
    for patterns in (short_mers(bench), short_mers(bench, 10_000_000)):
        runs = ours.count(bench, patterns, "--memory", "400M", once=True)
        check_by_scan(patterns, column(runs.output), both_strands=True)
        yield under_cap(f"Count {patterns}, both strands", runs, 400)


def threads(bench: Bench) -> Iterator[Figure]:
    """Two threads against one, on a long batch."""
    check(len(TWO_CORES) == 2, "there are two cores")
    patterns = short_mers(bench, 10_000_000)
    index = ours.index(bench, patterns.text)
    command = ours.query("count", index, patterns, BOTH_STRANDS, *STREAMED, threads=2)
    one, two = bench.in_turns(
        counting(patterns, *STREAMED), partial(Bench.measure, command=command, cores=TWO_CORES)
    )
    check_by_scan(patterns, column(one.output), both_strands=True)
    check_equal(column(two.output), column(one.output), "those of one thread")
    what = f"Count {patterns}, both strands, streamed, on two threads"
    yield faster(what, two, "one thread", one, 1.6)


def growth(bench: Bench) -> Iterator[Figure]:
    """Time per pattern symbol with ten times the patterns, and ten times the text."""

    def nanoseconds(patterns: Patterns) -> tuple[float, float, Runs]:
        runs = streamed(bench, patterns)
        start_up = ours.count(bench, drawn(bench, patterns.text, 1, 31), *STREAMED).seconds
        each = 1e9 / (2 * len(patterns) * patterns.length)
        return runs.seconds * each, (runs.seconds - start_up) * each, runs

    base, more = short_mers(bench), short_mers(bench, 10_000_000)
    tenfold = drawn(bench, data.tenfold_bacteria(bench), len(base), 31)
    bench.in_turns(*(counting(patterns, *STREAMED) for patterns in (base, tenfold, more)))
    *before, base_runs = nanoseconds(base)
    for patterns in (more, tenfold):
        *after, runs = nanoseconds(patterns)
        spans = "whole process", "less the time of a count of one pattern"
        for span, new, old in zip(spans, after, before, strict=True):
            what = f"Time per pattern symbol, {patterns}, both strands, streamed, {span}"
            yield Figure(what, new, "ns", at_most(1.5), str(base), old, runs=times(runs, base_runs))


def start_up(bench: Bench) -> Iterator[Figure]:
    """The first run, which compiles the kernels, and the commands that need none."""
    patterns = drawn(bench, data.bacteria(bench), 1, 31)
    index, cache = ours.index(bench, patterns.text), bench.scratch / "no-kernels"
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
        )
        imported = [line.split("|")[-1].strip() for line in traced.output.read_text().splitlines()]
        check("click" in imported and "numba" not in imported, f"{arguments[0]} needs no numba")
        runs = bench.measure([STREAMFM, *arguments])
        yield Figure(f"`{arguments[0]}`, without numba", runs.seconds, "s", runs=times(runs))


CASES = bwa, dictionary, parsing, batch_memory, memory_cap, threads, growth, start_up
