"""The pictures of the docs. At a smaller scale they go to the data folder instead."""

from collections.abc import Iterator
from functools import partial

from tests.servers import HARD_DISK, OBJECT_STORAGE
from tools.bench import data, ours, periodic, simulated
from tools.bench.cases.capped import SYNTHETIC_CAP
from tools.bench.drawing import BLUE, ORANGE, RED, Curve, draw_batch_sizes, draw_trace
from tools.bench.oracle import check_by_scan, check_equal, column
from tools.bench.ours import COUNT_ONLY, STREAMED
from tools.bench.patterns import Patterns, drawn
from tools.bench.processes import check, progress
from tools.bench.releases import CURRENT
from tools.bench.report import Figure, at_least, number
from tools.bench.running import Bench

_SIZES = [10**power for power in range(8)]
_FILE, _OBJECTS = "a file, out of the page cache", "simulated object storage"
#: The largest batch of each baseline that is worth the wait. Random access treats each pattern
#: alone, so it grows along a straight line. Lock-step does not, and is measured throughout.
_LARGEST = {
    _FILE: {"lock-step": _SIZES[-1], "random-access": 1_000},
    _OBJECTS: {"lock-step": _SIZES[-1], "random-access": 100},
}
_STYLES = {"lock-step": ("lock-step", ORANGE), "random-access": ("random access", RED)}


def batch_size(bench: Bench) -> Iterator[Figure]:
    """Draws docs/batch-size.png: time and bytes read against the size of the batch.

    Each point runs once. The baselines have no cap on their memory, and hold the finest table,
    whose loading counts neither in their time nor in their bytes.
    """
    text = periodic.synthetic(bench)
    sizes = [size for size in _SIZES if size <= bench.scaled(_SIZES[-1])]
    batches = [text.patterns(bench, size) for size in sizes]
    index, first = ours.index(bench, text, COUNT_ONLY), ours.first_index(bench, text)
    idle = ours.count(bench, drawn(bench, data.bacteria(bench), 1, 31), *STREAMED, first=False)
    against = f"what {SYNTHETIC_CAP}M leaves beside the process itself", SYNTHETIC_CAP - idle.peak
    size = index.stat().st_size / 2**20
    yield Figure("The index of *synthetic*", size, "MiB", at_least(5), *against)

    panels, curves = {}, partial(_curves, bench, batches, text.counts(batches[-1]))
    panels[_FILE] = curves(_FILE, index, first)
    with simulated.served(bench, OBJECT_STORAGE) as url_of:
        panels[_OBJECTS] = curves(_OBJECTS, url_of(index), url_of(first))
    title = f"Counting 31-mers in an index of {size:,.0f} MiB, under --memory {SYNTHETIC_CAP}M"
    draw_batch_sizes(path := bench.pictures / "batch-size.png", title, sizes, panels)
    progress(f"drew {path}")
    for storage, (own, *baselines) in panels.items():
        for curve in baselines:
            for at in (0, curve.measured - 1):  # only what was measured becomes a figure
                what = f"Count {batches[at]}, from {storage}"
                yield Figure(what, own.seconds[at], "s", None, curve.label, curve.seconds[at], True)
            read, theirs = own.bytes_read[at] / 1e6, curve.bytes_read[at] / 1e6
            yield Figure(f"{what}: read", read, "MB", None, curve.label, theirs)
        what = f"Count {batches[-1]}, from {storage} ({number(own.seconds[-1])} s): read"
        yield Figure(what, own.bytes_read[-1] / 1e6, "MB")


def _curves(
    bench: Bench,
    batches: list[Patterns],
    counts: data.Ints,
    storage: str,
    index: object,
    first: object,
) -> list[Curve]:
    """Ours, on `index`, and then the baselines, on `first`."""
    sizes, uncached = list(map(len, batches)), storage == _FILE
    seconds, read = [], []
    for batch in batches:
        command = ours.query("count", index, batch, "--memory", f"{SYNTHETIC_CAP}M")
        runs = bench.measure(command, once=True, uncached=uncached)
        check_equal(column(runs.output), counts[: len(batch)], "the closed form of the ranks")
        check(runs.peak < SYNTHETIC_CAP, "the cap on memory holds")
        seconds.append(runs.seconds)
        read.append(runs.stat("bytes_read"))
    curves = [Curve("streamfm", BLUE, seconds, read, len(sizes))]
    for method, largest in _LARGEST[storage].items():
        seconds, searching, read = [], [], []
        for batch in (batch for batch in batches if len(batch) <= max(10, bench.scaled(largest))):
            runs = simulated.stepwise(bench, method, first, batch, uncached=uncached)
            check_equal(counts[: len(batch)], column(runs.output), method)
            seconds.append(runs.seconds - runs.stat("loading"))
            searching.append(runs.stat("seconds"))  # whose slope has no noise of start-up
            read.append(runs.stat("bytes_read"))
        lines = _extended(sizes, seconds, searching), _extended(sizes, read, read)
        curves.append(Curve(*_STYLES[method], *lines, len(read)))
    return curves


def _extended(sizes: list[int], values: list[float], trend: list[float]) -> list[float]:
    """A value for every size: those beyond `values` follow the last slope of `trend`."""
    last = len(values) - 1
    slope = max(0, trend[last] - trend[last - 1]) / (sizes[last] - sizes[last - 1])
    return values + [values[last] + slope * (size - sizes[last]) for size in sizes[last + 1 :]]


def trace(bench: Bench) -> Iterator[Figure]:
    """Draws docs/trace.png: the reads of one pass beside those of random access."""
    text = data.bacteria(bench)
    batch, few = (drawn(bench, text, count, 31) for count in (10_000, 2))
    index, first = ours.index(bench, text, COUNT_ONLY), ours.first_index(bench, text)
    with simulated.served(bench, HARD_DISK) as url_of:
        command = CURRENT.driver("library", "pass", url_of(index), batch.path)
        one_pass = bench.measure(command, once=True)
        our_log = simulated.requests(url_of(index), one_pass)
        random = simulated.stepwise(bench, "random-access", url_of(first), few)
        their_log = simulated.requests(url_of(first), random)
    check_by_scan(batch, column(one_pass.output))
    check_by_scan(few, column(random.output))
    panels = {
        f"{name}: {len(patterns):,} patterns in {len(log)} read{'s' * (len(log) > 1)}": log
        for name, patterns, log in [("streamfm", batch, our_log), ("Random access", few, their_log)]
    }
    draw_trace(path := bench.pictures / "trace.png", ours.info(index)["sections"], panels)
    progress(f"drew {path}")
    what = f"One pass for {batch}, simulated hard disk ({number(one_pass.stat('seconds'))} s)"
    against = f"random access for {len(few)}", len(their_log)
    yield Figure(f"{what}: reads", len(our_log), "", None, *against)


CASES = trace, batch_size
