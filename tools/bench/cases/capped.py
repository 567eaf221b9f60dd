"""Queries under a cap on memory, of which the index is several times the free part."""

import filecmp
from collections.abc import Iterator

from tests.servers import UNLIMITED
from tools.bench import data, ours, periodic, simulated
from tools.bench.cases.counting import short_mers
from tools.bench.oracle import check_by_scan, check_equal, check_hits, column, hits_per_pattern
from tools.bench.ours import BOTH_STRANDS, COUNT_ONLY, STREAMFM
from tools.bench.patterns import drawn
from tools.bench.processes import check
from tools.bench.report import Figure, at_most, beside_first, faster, passes, under_cap
from tools.bench.running import Bench

MARKERS_CAP, SYNTHETIC_CAP = 280, 320  # MiB
_NOT_CLEARLY_SLOWER = 0.9  # times as fast; runs of one command differ by about this much
_FOR_HITS = "sample", "record", "text"  # words in the names of the sections that counting skips


def markers(bench: Bench) -> Iterator[Figure]:
    """Counting in *markers* under `--memory 280M`: from a file, over HTTP and from a pipe."""
    patterns = drawn(bench, data.markers(bench), bench.scaled(1_000_000), 31)
    index = ours.index(bench, patterns.text)
    options = BOTH_STRANDS, "--memory", f"{MARKERS_CAP}M"
    what = f"Count {patterns}, both strands, under {MARKERS_CAP}M"
    local = bench.measure(ours.query("count", index, patterns, *options), first=True)
    check_by_scan(patterns, counts := column(local.output), both_strands=True)
    yield beside_first(f"{what}, from a file", local, 2.5)
    yield passes(f"{what}, from a file", local)
    yield under_cap(f"{what}, from a file", local, MARKERS_CAP)

    with simulated.served(bench, UNLIMITED) as url_of:
        remote = bench.measure(ours.query("count", url_of(index), patterns, *options), once=True)
        fetched = sum(request.sent for request in simulated.requests(url_of(index), remote))
    check_equal(column(remote.output), counts, "those from a file")
    sections = ours.info(index)["sections"].items()
    needed = sum(size for name, size in sections if not any(word in name for word in _FOR_HITS))
    against = "the sections for counting", needed / 1e6
    yield Figure(f"{what}, over HTTP: fetched", fetched / 1e6, "MB", at_most(1.3), *against)
    yield under_cap(f"{what}, over HTTP", remote, MARKERS_CAP)

    command = ["sh", "-c", 'cat "$0" | "$@"', index, *ours.query("count", "-", patterns, *options)]
    piped = bench.measure(command, once=True)
    check_equal(column(piped.output), counts, "those from a file")
    yield under_cap(f"{what}, from a pipe", piped, MARKERS_CAP)


def markers_locate(bench: Bench) -> Iterator[Figure]:
    """Locating in *markers* under `--memory 280M`, against the first release."""
    patterns = drawn(bench, data.markers(bench), bench.scaled(100_000), 31)
    cap, what = ("--memory", f"{MARKERS_CAP}M"), f"Locate {patterns}, under {MARKERS_CAP}M"
    index = ours.index(bench, patterns.text)
    runs = bench.measure(ours.query("locate", index, patterns, *cap), first=True)
    check_by_scan(patterns, hits_per_pattern(patterns, runs.output))
    check_hits(patterns, runs.output)
    yield beside_first(what, runs, 4)
    yield passes(what, runs, 20)
    yield under_cap(what, runs, MARKERS_CAP)

    denser = ours.index(bench, patterns.text, "--sample-spacing", 8)
    dense = bench.measure(ours.query("locate", denser, patterns, *cap), first=False)
    check(filecmp.cmp(dense.output, runs.output, shallow=False), "the hits are the same")
    what += ", built with `--sample-spacing 8`"
    yield faster(what, dense, "first release", runs.first)
    yield passes(what, dense, 2)
    yield under_cap(what, dense, MARKERS_CAP)
    larger, usual = (path.stat().st_size / 1e6 for path in (denser, index))
    yield Figure("Size of that index", larger, "MB", None, "the default", usual)


def synthetic(bench: Bench) -> Iterator[Figure]:
    """Counting in a B of 5,000,000,000 symbols under `--memory 320M`, against the first release."""
    text = periodic.synthetic(bench)
    index = ours.index(bench, text, COUNT_ONLY)
    for size, factor in [(200_000, None), (2_000_000, 3)]:
        patterns = text.patterns(bench, bench.scaled(size))
        command = ours.query("count", index, patterns, "--memory", f"{SYNTHETIC_CAP}M")
        runs = bench.measure(command, first=True)
        check_equal(column(runs.output), text.counts(patterns), "the closed form of the ranks")
        what = f"Count {patterns}, under {SYNTHETIC_CAP}M"
        yield beside_first(what, runs, factor)
        yield passes(what, runs, 2)
        yield under_cap(what, runs, SYNTHETIC_CAP)


def uncached(bench: Bench) -> Iterator[Figure]:
    """The larger batch of `synthetic`, with the index and scratch kept out of the page cache."""
    text = periodic.synthetic(bench)
    index = ours.index(bench, text, COUNT_ONLY)
    patterns = text.patterns(bench, bench.scaled(2_000_000))
    command = ours.query("count", index, patterns, "--memory", f"{SYNTHETIC_CAP}M")
    runs = bench.measure(command, uncached=True, first=True)
    check_equal(column(runs.output), text.counts(patterns), "the closed form of the ranks")
    from_disk = runs.stat("disk_bytes")
    check(from_disk > index.stat().st_size / 2, "the index was read from a disk")
    what = f"Count {patterns}, under {SYNTHETIC_CAP}M, out of the page cache"
    yield beside_first(what, runs, 3)
    yield passes(what, runs, 2)
    yield under_cap(what, runs, SYNTHETIC_CAP)
    against = "first release", runs.first.stat("disk_bytes") / 1e9
    yield Figure(f"{what}: read from the disk", from_disk / 1e9, "GB", None, *against)
    yield Figure(f"{what}: peak scratch", runs.stat("scratch_bytes") / 1e9, "GB")
    repeated = bench.measure([*command, "--scratch-size", 0], uncached=True, first=False)
    check_equal(column(repeated.output), column(runs.output), "those with scratch")
    forced = f"`--scratch-size 0` (passes: {repeated.stat('passes'):g})"
    yield faster(what, runs, forced, repeated, _NOT_CLEARLY_SLOWER)


def many_patterns(bench: Bench) -> Iterator[Figure]:
    """Peak memory under `--memory 400M`, for 10,000,000 patterns."""
    patterns = short_mers(bench, 10_000_000)
    runs = ours.count(bench, patterns, "--memory", "400M", once=True)
    check_by_scan(patterns, column(runs.output), both_strands=True)
    yield under_cap(f"Count {patterns}, both strands, under 400M", runs, 400)


def many_hits(bench: Bench) -> Iterator[Figure]:
    """Peak memory under `--memory 400M`, for a pattern with 50,000,000 hits."""
    text = data.mostly_a(bench)
    options = "--memory", "400M", "--threads", 1, "--scratch", "."
    command = [STREAMFM, "locate", ours.index(bench, text), "-e", "A", *options]
    runs = bench.measure(command, once=True)
    (starts,) = (text.joined() == ord("A")).nonzero()
    check_equal(column(runs.output), starts, "a scan of the text")
    yield under_cap(f"Locate a pattern with {len(starts):,} hits, under 400M", runs, 400)


CASES = markers, markers_locate, synthetic, uncached, many_patterns, many_hits
