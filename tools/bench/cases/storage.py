"""Streaming from slow storage, against the baselines, and how little a sparse batch reads."""

import time
from collections.abc import Iterator

import numpy as np

from tests.servers import HARD_DISK, OBJECT_STORAGE, round_trips
from tools.bench import data, ours, simulated
from tools.bench.oracle import check_by_scan, check_equal, column
from tools.bench.ours import STREAMED
from tools.bench.patterns import drawn, written
from tools.bench.report import Figure, at_least, at_most, faster, number, times
from tools.bench.running import Bench, check, driver

_SAMPLE = 5  # patterns on which random access is timed


def baselines(bench: Bench) -> Iterator[Figure]:
    """Against random access and lock-step, on a simulated hard disk."""
    text = data.bacteria(bench)
    patterns, sample = (drawn(bench, text, n, 100) for n in (bench.scaled(10_000), _SAMPLE))
    what = f"Count {patterns}, streamed from a simulated hard disk"
    with simulated.served(ours.index(bench, text), HARD_DISK) as url:
        runs = bench.measure(ours.query("count", url, patterns, *STREAMED))
        check_by_scan(patterns, counts := column(runs.output))
        random = simulated.stepwise(bench, "random-access", url, sample)
        check_equal(counts[:_SAMPLE], column(random.output), "random access")
        peer = f"random access, extrapolated from {_SAMPLE} patterns"
        seconds = simulated.extrapolated(random, len(patterns) / _SAMPLE)
        yield Figure(
            what, runs.seconds, "s", at_least(100), peer, seconds, True, times(runs, random)
        )
        lock_step = simulated.stepwise(bench, "lock-step", url, patterns)
        check_equal(counts, column(lock_step.output), "lock-step")
        yield faster(what, runs, "lock-step", lock_step, 10)


def trips(bench: Bench) -> Iterator[Figure]:
    """Round trips for one long pattern, on simulated object storage."""
    patterns = drawn(bench, data.bacteria(bench), 1, 1000)
    with simulated.served(ours.index(bench, patterns.text), OBJECT_STORAGE) as url:
        began = time.monotonic()
        runs = bench.measure(ours.query("count", url, patterns, *STREAMED), once=True)
        log = simulated.requests(url, began)[-round(runs.stat("reads")) :]  # not a compiling run's
    check_by_scan(patterns, column(runs.output))
    what = (
        "Count one 1,000-mer in *bacteria* on simulated object storage, opening included "
        f"({len(log)} requests, {number(runs.seconds)} s)"
    )
    yield Figure(what, round_trips(log), "round trips in a row", at_most(8))


def sparse(bench: Bench) -> Iterator[Figure]:
    """The share of a local index that one 31-mer reads."""
    one = drawn(bench, data.bacteria(bench), 1, 31)
    absent = written(
        bench, one.text, "1x1-absent", 1, lambda: [np.full((1, 1), ord("N"), np.uint8)]
    )
    index = ours.index(bench, one.text)
    runs, opening = (
        bench.measure(ours.query("count", index, patterns, *STREAMED), once=True)
        for patterns in (one, absent)
    )
    check_by_scan(one, column(runs.output))
    opened = opening.stat("bytes_read")
    what = f"Read for one 31-mer in *bacteria*, beyond the {opened / 1024:,.0f} KiB of opening"
    against = "the count-only index", index.stat().st_size / 1024
    yield Figure(what, (runs.stat("bytes_read") - opened) / 1024, "KiB", at_most(0.05), *against)


def dense(bench: Bench) -> Iterator[Figure]:
    """A dense pass against a plain read of the same bytes, on a simulated hard disk.

    *bacteria* passes in the time of about 20 seeks, so only the larger text is held to the target.
    """
    for text, target in [(data.bacteria, None), (data.tenfold_bacteria, at_most(1.25))]:
        patterns = drawn(bench, text(bench), bench.scaled(10_000), 31)
        with simulated.served(ours.index(bench, patterns.text), HARD_DISK) as url:
            runs = bench.measure(driver("library", "pass", url, patterns.path))
            log = simulated.timed_requests(url, runs)
            start, size = min(r.start for r in log), sum(r.sent for r in log)
            plain = simulated.plain_read(bench, url, start, start + size)
        check(plain.stat("bytes_read") == size, "the plain read took as many bytes")
        check_by_scan(patterns, column(runs.output))
        what = (
            f"One pass for {patterns}, over {number(size / 1e6)} MB of a simulated hard disk, "
            "without start-up"
        )
        against = "plain read", plain.stat("seconds")
        yield Figure(what, runs.stat("seconds"), "s", target, *against, runs=times(runs, plain))


CASES = baselines, trips, sparse, dense
