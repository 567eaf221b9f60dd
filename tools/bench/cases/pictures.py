"""The pictures of the docs. At a smaller scale they go to the data folder instead."""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial

from streamfm.inspection import read_info
from tests.servers import HARD_DISK
from tools.bench import data, ours, peers, simulated
from tools.bench.data import Text
from tools.bench.drawing import BLUE, GREY, ORANGE, RED, SKY, Curve, draw_batch_sizes, draw_trace
from tools.bench.oracle import check_by_scan, check_equal, column
from tools.bench.ours import STREAMED
from tools.bench.patterns import Patterns, drawn
from tools.bench.report import Figure, number
from tools.bench.running import Bench, Runs, driver, progress

#: A label, a colour, how to time a batch, and the largest batch that is worth the wait.
Program = tuple[str, str, Callable[[Patterns], Runs], int]
_LARGEST = 10_000_000


def batch_size(bench: Bench) -> Iterator[Figure]:
    """Draws docs/batch-size.png: time against the size of the batch. Each point runs once."""
    sizes = [size for size in (10**power for power in range(8)) if size <= bench.scaled(_LARGEST)]
    bacteria, dictionary = data.bacteria(bench), data.dictionary(bench)

    def once(measure: Callable[..., Runs], *options: object, **named: object) -> Callable:
        return lambda patterns: measure(bench, patterns, *options, once=True, **named)

    local = [
        ("streamfm, streamed", BLUE, once(ours.count, *STREAMED), _LARGEST),
        ("streamfm, default options", SKY, once(ours.count), _LARGEST),
    ]
    bwa = "bwa fastmap -w 0", ORANGE, once(peers.bwa_fastmap, positions=0), 1_000_000
    sdsl = "sdsl-lite", ORANGE, once(peers.sdsl), 1_000_000
    fm_index = "fm-index", RED, once(peers.fm_index), 100_000
    curves = partial(_curves, bench, sizes)
    panels = {
        "bacteria, local file\n31-mers, both strands": curves(bacteria, [*local, bwa]),
        "dictionary, local file\n30 bytes": curves(dictionary, [*local, sdsl, fm_index]),
    }
    index = ours.index(bench, bacteria)
    with simulated.served(index, HARD_DISK) as url:

        def streamed(patterns: Patterns) -> Runs:
            return bench.measure(ours.query("count", url, patterns, *STREAMED), once=True)

        def stepwise(method: str) -> Callable[[Patterns], Runs]:
            return partial(simulated.stepwise, bench, method, url, once=True)

        programs = [
            ("streamfm, streamed", BLUE, streamed, _LARGEST),
            ("lock-step", ORANGE, stepwise("lock-step"), 1_000_000),
            ("random access", RED, stepwise("random-access"), 10),
        ]
        slow = curves(bacteria, programs, both_strands=False)
        plain = simulated.plain_read(bench, url, 0, index.stat().st_size).seconds
    slow.append(Curve("plain read of the whole index", GREY, [plain] * len(sizes), len(sizes)))
    panels["bacteria, simulated hard disk\n31-mers, forward strand"] = slow
    draw_batch_sizes(path := bench.pictures / "batch-size.png", sizes, panels)
    progress(f"drew {path}")
    for title, (first, *others) in panels.items():
        for other in (curve for curve in others if curve.colour in (ORANGE, RED)):
            for at in (0, other.measured - 1):
                what = f"A streamed batch of {sizes[at]:,}: {title}".replace("\n", ", ")
                yield Figure(
                    what, first.seconds[at], "s", None, other.label, other.seconds[at], True
                )


def _curves(
    bench: Bench, sizes: list[int], text: Text, programs: list[Program], both_strands: bool = True
) -> list[Curve]:
    """Times each program. A scan checks the first one's largest batch, and that checks the rest."""
    batches = [drawn(bench, text, size, 31 if text.dna else 30) for size in sizes]
    counts = column(programs[0][2](batches[-1]).output)
    check_by_scan(batches[-1], counts, both_strands=both_strands and text.dna)
    curves = []
    for label, colour, measure, largest in programs:
        seconds = []
        for batch in (batch for batch in batches if len(batch) <= max(10, bench.scaled(largest))):
            seconds.append((runs := measure(batch)).seconds)
            if label.startswith("bwa"):
                peers.check_with_bwa(batch, counts[: len(batch)], runs)
            else:
                check_equal(counts[: len(batch)], column(runs.output), label)
        last = len(seconds) - 1
        slope = max(0, seconds[last] - seconds[last - 1]) / (sizes[last] - sizes[last - 1])
        seconds += [seconds[last] + slope * (size - sizes[last]) for size in sizes[last + 1 :]]
        curves.append(Curve(label, colour, seconds, last + 1))
    return curves


def trace(bench: Bench) -> Iterator[Figure]:
    """Draws docs/trace.png: the reads of one pass beside those of random access."""
    text = data.bacteria(bench)
    batch, few = (drawn(bench, text, count, 31) for count in (10_000, 2))
    index = ours.index(bench, text)
    with simulated.served(index, HARD_DISK) as url:
        one_pass = bench.measure(driver("library", "pass", url, batch.path), once=True)
        our_log = simulated.timed_requests(url, one_pass)
        random = simulated.stepwise(bench, "random-access", url, few, once=True)
        their_log = simulated.timed_requests(url, random)
    check_by_scan(batch, column(one_pass.output))
    check_by_scan(few, column(random.output))
    panels = {
        f"{name}: {len(patterns):,} patterns in {len(log)} reads": log
        for name, patterns, log in [("streamfm", batch, our_log), ("Random access", few, their_log)]
    }
    draw_trace(path := bench.pictures / "trace.png", asyncio.run(read_info(index)), panels)
    progress(f"drew {path}")
    what = f"One pass for {batch}, simulated hard disk ({number(one_pass.stat('seconds'))} s)"
    yield Figure(what, len(our_log), "reads", None, f"random access for {len(few)}", len(their_log))


CASES = batch_size, trace
