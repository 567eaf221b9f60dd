"""*sources* in one index under a cap of 1G: building it, and searching it on object storage."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from tools.bench import ours, simulated
from tools.bench.data import Bytes
from tools.bench.near import scan_with_edits
from tools.bench.oracle import SAMPLE, check_equal, column, scan, table
from tools.bench.ours import STORE_TEXT, STREAMFM
from tools.bench.patterns import Patterns, drawn, written
from tools.bench.processes import check, progress, run
from tools.bench.report import Row, capped, number, peak, seconds, size
from tools.bench.running import Bench, Runs
from tools.bench.sources import Documents, sources

_CAP = 1024  # MiB
_CAPPED = "--memory", "1G"
_OPTIONS = "--field", "text", "--keep", "package", STORE_TEXT, *_CAPPED, "--threads", 1
_BY = "--by", "package"
_COUNTED, _GROUPED, _MISTYPED = 100_000, 1_000, 1_000  # patterns
_EDITS, _LENGTH, _SCANNED = 3, 60, 32


def large_build(bench: Bench) -> Iterator[Row]:
    """Builds the index, and keeps it for the next cases."""
    text, scratch = sources(bench), bench.scratch / "building"
    run([STREAMFM, "compile"])  # or the build would have to run again
    scratch.mkdir()
    ended, most = threading.Event(), 0

    def watch() -> None:
        nonlocal most
        while not ended.wait(1):
            with suppress(FileNotFoundError):
                most = max(most, sum(512 * file.stat().st_blocks for file in scratch.rglob("*")))

    threading.Thread(target=watch).start()
    try:
        command = ours.build(text, "index.sfm", *_OPTIONS, "--scratch", scratch)
        runs = bench.measure(command, once=True)
    finally:
        ended.set()
    index = (runs.folder / "index.sfm").replace(_path(bench, text))
    index.with_suffix(".seconds").write_text(str(runs.seconds))
    info = ours.info(index)
    check(info["symbols"] == text.symbols(), "the index has all the text")
    what = f"{size(info['symbols'])} in {info['records']:,} files"
    yield Row(
        "large-build", [what, seconds(runs), peak(runs, _CAP), size(most), size(info["size"])]
    )


def large_count(bench: Bench) -> Iterator[Row]:
    """Counts in it, with and without groups, and projects those times to larger texts."""
    text = sources(bench)
    many = drawn(bench, text, bench.scaled(_COUNTED), 30, varied=True)
    one, few = (_first(bench, many, count) for count in (1, bench.scaled(_GROUPED)))
    single, counted, grouped = _search(bench, ("count", one), ("count", many), ("count", few, *_BY))
    progress("scanning the text")
    rows = np.asarray(many.rows[: max(SAMPLE, len(few))])
    expected = {name: scan(documents, rows) for name, documents in text.packages().items()}
    total = sum(expected.values())
    check_equal(column(single.output), total[:1], "a scan of the text")
    check_equal(column(counted.output)[: len(rows)], total, "a scan of the text")
    wanted = Counter(
        (_printed(row), name, b"%d" % count)
        for name, counts in expected.items()
        for row, count in zip(few.rows, counts, strict=False)
        if count
    )
    found = Counter(tuple(row[:3]) for row in table(grouped.output))
    check(found == wanted, "a scan finds as many in each package")
    yield capped("large-search", f"Count {one.kind}", single, _CAP)
    yield capped("large-search", f"Count {many.kind}", counted, _CAP)
    yield capped("large-search", f"Count {few.kind}, `--by package`", grouped, _CAP)

    index = _path(bench, text)
    info, building = ours.info(index), float(index.with_suffix(".seconds").read_text())
    for total_bytes in (10**11, 10**12, 10**13):
        shards = total_bytes / info["symbols"]
        hours = [f"{number(shards * s / 3600)} core-hours" for s in (building, counted.seconds)]
        cells = size(total_bytes), f"{np.ceil(shards):,.0f}", size(shards * info["size"])
        yield Row("projected", [*cells, *hours])


def large_edits(bench: Bench) -> Iterator[Row]:
    """Searches it with edits, with and without groups."""
    patterns, edits = _mistyped(bench, text := sources(bench)), ("--edits", _EDITS)
    located, grouped = _search(
        bench, ("locate", patterns, *edits), ("count", patterns, *edits, *_BY)
    )
    progress("scanning the text")
    hits, names = table(located.output), list(map(_printed, patterns.rows))
    check({hit[3] for hit in hits} == set(names), "each string is found")
    scanned = scan_with_edits(text.records(), np.asarray(patterns.rows[:_SCANNED]), _EDITS)
    sample = set(names[:_SCANNED])
    found = {(hit[3], hit[0], int(hit[2]), int(hit[4])) for hit in hits if hit[3] in sample}
    check(found == {(names[row], *rest) for row, *rest in scanned}, "a scan finds the same hits")
    counts = Counter()
    for name, package, count, _ in table(grouped.output):
        counts[name, package] += int(count)
    packages = Counter((hit[3], hit[0].partition(b"/")[0]) for hit in hits)
    check(counts == packages, "each package's count is that of its hits")
    work = f"Locate {patterns.kind}, `--edits {_EDITS}`, with {len(hits):,} hits"
    yield capped("large-search", work, located, _CAP)
    yield capped("large-search", f"Count them, `--edits {_EDITS} --by package`", grouped, _CAP)


def _path(bench: Bench, text: Documents) -> Path:
    return bench.path(f"indexes/{text.name.replace(' ', '-')}.sfm")


def _search(bench: Bench, *queries: tuple) -> list[Runs]:
    """Times each query once. It is a verb, its patterns and its options."""
    index = _path(bench, sources(bench))
    check(index.exists(), "the case large-build has run at this size")
    with simulated.object_storage(bench) as url_of:
        commands = (ours.query(verb, url_of(index), *rest, *_CAPPED) for verb, *rest in queries)
        return [bench.measure(command, once=True) for command in commands]


def _first(bench: Bench, patterns: Patterns, count: int) -> Patterns:
    name = f"{count}x{patterns.length}-varied"
    return written(bench, patterns.text, name, patterns.length, lambda: [patterns.rows[:count]])


def _mistyped(bench: Bench, text: Documents) -> Patterns:
    """Strings of the text in which a byte is changed, one is left out, and one is put in."""
    count = bench.scaled(_MISTYPED)

    def blocks() -> Iterator[Bytes]:
        random = np.random.default_rng(_LENGTH)
        for row in np.array(drawn(bench, text, count, _LENGTH, varied=True).rows):
            changed, lost, added = random.integers(_LENGTH, size=3)
            row[changed] = random.integers(ord("a"), ord("z"))
            yield np.insert(np.delete(row, lost), added, random.integers(ord("a"), ord("z")))[None]

    return written(bench, text, f"{count}x{_LENGTH}-mistyped", _LENGTH, blocks)


def _printed(row: Bytes) -> bytes:
    """A pattern's name in the output."""
    return row.tobytes().replace(b"\\", b"\\\\")


CASES = large_build, large_count, large_edits
