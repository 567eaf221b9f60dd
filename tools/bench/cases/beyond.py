"""Beyond memory, and on object storage."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tools.bench import data, ours, peers, simulated
from tools.bench.cases.text import rare_string, strings
from tools.bench.data import Ints
from tools.bench.oracle import (
    SAMPLE,
    check_by_scan,
    check_cigars,
    check_equal,
    check_hits,
    column,
    hits_per_pattern,
    table,
)
from tools.bench.ours import BOTH_STRANDS
from tools.bench.patterns import Patterns, drawn, reads, reverse_complement, sources_of
from tools.bench.processes import check, progress
from tools.bench.releases import first_release
from tools.bench.report import Row, against, capped, seconds, size
from tools.bench.running import Bench, Runs

_CAP = 280  # MiB
_CAPPED = "--memory", f"{_CAP}M"
_K, _EDITS = 31, 3
_SIZES = [10**power for power in range(7)]
#: The largest batch of each baseline that is worth the wait. Random access treats each pattern
#: alone, so it grows along a straight line. Lock-step does not, and is measured throughout.
_LARGEST = {"lock-step": _SIZES[-1], "random access": 10}


def capped_count(bench: Bench) -> Iterator[Row]:
    """Counting in *markers* under 280M, from a file and from a pipe."""
    patterns = drawn(bench, data.markers(bench), bench.scaled(1_000_000), 31)
    index, options = ours.stored(bench, patterns.text), (BOTH_STRANDS, *_CAPPED)
    local = bench.measure(ours.query("count", index, patterns, *options))
    check_by_scan(patterns, counts := column(local.output), both_strands=True)
    yield capped("capped", f"Count {patterns.kind}", local, _CAP)
    command = ["sh", "-c", 'cat "$0" | "$@"', index, *ours.query("count", "-", patterns, *options)]
    piped = bench.measure(command)
    check_equal(column(piped.output), counts, "those from a file")
    yield capped("capped", "The same from a pipe", piped, _CAP)


def capped_locate(bench: Bench) -> Iterator[Row]:
    """Locating in *markers* under 280M, exactly and with edits."""
    patterns = drawn(bench, text := data.markers(bench), bench.scaled(100_000), 31)
    index = ours.stored(bench, text)
    runs = bench.measure(ours.query("locate", index, patterns, BOTH_STRANDS, *_CAPPED))
    check_by_scan(patterns, hits_per_pattern(patterns, runs.output), both_strands=True)
    check_hits(patterns, runs.output)
    yield capped("capped", f"Locate {patterns.kind}", runs, _CAP)

    patterns = reads(bench, text, bench.scaled(50_000), 100, 0.01)
    options = BOTH_STRANDS, "--edits", _EDITS, *_CAPPED
    runs = bench.measure(ours.query("locate", index, patterns, *options))
    check_cigars(patterns, runs.output)
    nearest = np.full(len(patterns), _EDITS + 1)
    np.minimum.at(nearest, column(runs.output, 4), column(runs.output, 5))
    errors = (sources_of(bench, patterns) != patterns.rows).sum(axis=1)
    check((nearest <= errors).all(), "each read with few errors has a hit as near as its source")
    yield capped("capped", f"Locate {patterns.kind}, `--edits {_EDITS}`", runs, _CAP)


def capped_screen(bench: Bench) -> Iterator[Row]:
    """`screen --by record` in *markers* under 280M."""
    patterns = reads(bench, text := data.markers(bench), bench.scaled(100_000), 150, 0.01)
    options = "-k", _K, "--by", "record", *_CAPPED
    runs = bench.measure(ours.query("screen", ours.stored(bench, text), patterns, *options))
    rows, records, most = table(runs.output), dict(text.records()), np.zeros(len(patterns), int)
    for read, record, _, found, _ in rows[:: len(rows) // SAMPLE + 1]:
        bases = records.get(record, np.zeros(0, np.uint8))
        strands = b"%s %s" % (bases.tobytes(), reverse_complement(bases).tobytes())
        windows = sliding_window_view(patterns.rows[int(read)], _K)
        check(sum(w.tobytes() in strands for w in windows) == int(found), "a scan finds as many")
    np.maximum.at(most, [int(row[0]) for row in rows], [int(row[3]) for row in rows])
    same = sources_of(bench, patterns) == patterns.rows
    intact = sliding_window_view(same, _K, axis=1).all(axis=2).sum(axis=1)
    check((most >= intact).all(), "each read has a record with as many windows as its source")
    yield capped(
        "capped", f"Assign {len(patterns):,} reads, `screen -k {_K} --by record`", runs, _CAP
    )


def remote(bench: Bench) -> Iterator[Row]:
    """Searching on simulated object storage, against a download for bwa or rg."""
    with simulated.object_storage(bench) as url_of:
        for count in (1, 1_000_000):
            patterns = drawn(bench, data.bacteria(bench), bench.scaled(count), 31)
            url = url_of(ours.stored(bench, patterns.text))
            theirs, runs = bench.in_turns(
                partial(peers.fetched_bwa, patterns=patterns, url_of=url_of),
                partial(Bench.measure, command=ours.query("count", url, patterns, BOTH_STRANDS)),
            )
            peers.check_with_bwa(patterns, column(runs.output), theirs)
            yield _fetching(f"Count {patterns.kind}", patterns, "curl and bwa", theirs, runs)
        many = strings(bench, data.lines(bench))
        for label, patterns in [
            ("a rare string", rare_string(bench)),
            (f"any of {many.kind}", many),
        ]:
            url = url_of(ours.stored(bench, patterns.text))
            theirs, runs = bench.in_turns(
                partial(peers.fetched_rg, patterns=patterns, url_of=url_of),
                partial(Bench.measure, command=ours.query("find", url, patterns, "--whole-record")),
            )
            peers.check_with_rg(runs, theirs)
            work = f"Find the lines with {label}"
            yield _fetching(work, patterns, "curl, zstd and rg", theirs, runs)


def _fetching(work: str, patterns: Patterns, peer: str, theirs: Runs, runs: Runs) -> Row:
    other, fetched = f"{peer}: {seconds(theirs)}", size(runs.stat("bytes_read"))
    return Row("remote", [work, str(patterns.text), other, against(runs, theirs), fetched])


def batch_size(bench: Bench) -> Iterator[Row]:
    """Draws docs/batch-size.png: time and bytes read against the size of the batch.

    Each point runs once. The baselines have no cap on their memory, and hold the finest table,
    whose loading counts neither in their time nor in their bytes.
    """
    from tools.bench.drawing import Curve, draw_batch_sizes  # no other case needs matplotlib

    text, sizes = data.markers(bench), [size for size in _SIZES if size <= bench.scaled(_SIZES[-1])]
    batches = [drawn(bench, text, size, 31) for size in sizes]
    index, first = ours.stored(bench, text), ours.first_index(bench, text)
    with simulated.object_storage(bench) as url_of:
        commands = (ours.query("count", url_of(index), batch, *_CAPPED) for batch in batches)
        own = [bench.measure(command, once=True) for command in commands]
        check_by_scan(batches[-1], counts := column(own[-1].output))
        check(all(runs.peak <= _CAP for runs in own), "the cap on memory holds")
        times, read = [r.seconds for r in own], [r.stat("bytes_read") for r in own]
        curves = {"streamfm": Curve(times, read, len(sizes))}
        for method, largest in _LARGEST.items():
            measured = [batch for batch in batches if len(batch) <= largest]
            lines = _baseline(bench, method, url_of(first), measured, counts, sizes)
            curves[method] = Curve(*lines, len(measured))
    title = (
        f"Counting 31-mers in {text.symbols() / 1e6:,.0f} million bases on simulated object storage"
    )
    draw_batch_sizes(path := bench.pictures / "batch-size.png", title, sizes, curves)
    progress(f"drew {path}")
    yield from ()


def _baseline(
    bench: Bench, method: str, url: str, batches: list[Patterns], counts: Ints, sizes: list[int]
) -> tuple[list[float], list[float]]:
    """Its time and its bytes at each size."""
    times, searching, read = [], [], []
    for batch in batches:
        command = first_release(bench.data).driver("stepwise", method, url, batch.path)
        runs = bench.measure(command, once=True)
        check_equal(counts[: len(batch)], column(runs.output), method)
        times.append(runs.seconds - runs.stat("loading"))
        searching.append(runs.stat("seconds"))  # whose slope has no noise of start-up
        read.append(runs.stat("bytes_read"))
    return _extended(sizes, times, searching), _extended(sizes, read, read)


def _extended(sizes: list[int], values: list[float], trend: list[float]) -> list[float]:
    """A value for every size: those beyond `values` follow the last slope of `trend`."""
    last = len(values) - 1
    slope = max(0, trend[last] - trend[last - 1]) / (sizes[last] - sizes[last - 1])
    return values + [values[last] + slope * (size - sizes[last]) for size in sizes[last + 1 :]]


CASES = capped_count, capped_locate, capped_screen, remote, batch_size
