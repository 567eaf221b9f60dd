"""Building: in memory, under a cap, and in shards on a cluster."""

import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from distributed import Client

from tools.bench import data, ours, peers
from tools.bench.cases.counting import short_mers
from tools.bench.data import Text
from tools.bench.oracle import check_by_scan, column
from tools.bench.ours import BOTH_STRANDS, COUNT_ONLY, STREAMED
from tools.bench.patterns import drawn
from tools.bench.processes import OTHER_CORE, TWO_CORES, background, check, free_port
from tools.bench.releases import CURRENT, Release, first_release
from tools.bench.report import Figure, at_most, beside_first, faster, under_cap
from tools.bench.running import Bench, Runs

_INDEX = "index.sfm"
_IN_MEMORY = "--memory", "20G"
_SHARDS = 8


def sizes(bench: Bench) -> Iterator[Figure]:
    """The sizes of indexes, count-only and full, and their growth since the first release."""
    for text, unit, factor, limits in [
        (data.bacteria(bench), "bits a base", 8, (2.5, 4)),
        (data.dictionary(bench), "of the text", 1, (0.35, 0.5)),
    ]:
        for count_only, limit in zip((True, False), limits, strict=True):
            size = ours.index(bench, text, *[COUNT_ONLY] * count_only).stat().st_size
            first = ours.first_index(bench, text, count_only=count_only).stat().st_size
            what = f"Size of the {'count-only' if count_only else 'full'} index of *{text.name}*"
            yield Figure(what, factor * size / text.symbols(), unit, at_most(limit))
            target = None if count_only else at_most(1.03)
            yield Figure(what, size / 1e6, "MB", target, "first release", first / 1e6)


def build(bench: Bench) -> Iterator[Figure]:
    """Building *bacteria* against `bwa index` and the first release, in memory and under 300M."""
    patterns = short_mers(bench, 10_000)
    theirs = peers.bwa_build(bench, patterns.text)
    peer = peers.bwa_fastmap(bench, patterns, positions=0, once=True)
    bench.long_seconds = 30  # single builds differ by more than the two releases do
    for label, options, factor in [("in memory", (), 5), ("under 300M", ("--memory", "300M"), 2)]:
        runs = _built(bench, patterns.text, *options, first=True)
        command = ours.query("count", runs.folder / _INDEX, patterns, BOTH_STRANDS)
        counted = bench.measure(command, once=True, first=True)
        peers.check_with_bwa(patterns, column(counted.output), peer)
        what = f"Build *bacteria* {label}"
        yield faster(what, runs, "`bwa index`", theirs, factor)
        yield beside_first(what, runs, 1)
    yield under_cap(what, runs, 300)


def linux(bench: Bench) -> Iterator[Figure]:
    """Building *linux*, and a tenth of it, under `--memory 512M`; counting it under 256M."""
    text = data.linux(bench)
    tenth, tenth_scratch = _capped(bench, data.tenth_of_linux(bench))
    whole, scratch = _capped(bench, text)
    what = f"Build *linux* ({text.symbols() / 1e6:,.0f} MB)"
    yield under_cap(f"{what} under 512M", whole, 512)
    for label, unit, large, small in [
        ("time", "s", whole.seconds, tenth.seconds),
        ("peak memory", "MiB", whole.peak, tenth.peak),
        ("peak scratch space", "MiB", scratch, tenth_scratch),
    ]:
        yield Figure(f"{what} under 512M: {label}", large, unit, None, "a tenth of it", small)
    patterns = drawn(bench, text, bench.scaled(100_000), 30)
    command = ours.query("count", whole.folder / _INDEX, patterns, "--memory", "256M")
    counted = bench.measure(command, once=True)
    check_by_scan(patterns, column(counted.output))
    yield under_cap(f"Count {patterns}, under 256M", counted, 256)
    free = _built(bench, text, *_IN_MEMORY, once=True)
    against = f"in memory ({free.peak:,.0f} MiB)", free.seconds
    yield Figure(f"{what} under 512M: time", whole.seconds, "s", at_most(6), *against)


def _built(bench: Bench, text: Text, *options: object, **how: bool) -> Runs:
    return bench.measure(ours.build(text, _INDEX, "--threads", 1, *options), **how)


def _capped(bench: Bench, text: Text) -> tuple[Runs, float]:
    """A build, and the most MiB that its scratch files took at any of five looks a second."""
    folder, ended, most = bench.scratch / text.name, threading.Event(), 0
    folder.mkdir(exist_ok=True)
    bench.twins.add(folder, partial(tempfile.mkdtemp, dir=bench.scratch))  # which is not watched

    def watch() -> None:
        nonlocal most
        while not ended.wait(0.2):
            with suppress(FileNotFoundError):
                most = max(most, sum(file.stat().st_blocks for file in folder.rglob("*")))

    threading.Thread(target=watch).start()
    try:
        runs = _built(bench, text, "--memory", "512M", "--scratch", folder, once=True)
    finally:
        ended.set()
    return runs, most * 512 / 2**20


def dask(bench: Bench) -> Iterator[Figure]:
    """Two one-thread Dask workers against one, on *linux* in 8 shards."""
    check(len(TWO_CORES) == 2, "there are two cores")
    text = data.linux(bench)
    patterns = drawn(bench, text, bench.scaled(500_000), 30)
    size = text.files[0].stat().st_size * data.LINUX_PARTS // _SHARDS
    builds, counts = [], []
    for cores in (TWO_CORES[1:], TWO_CORES):
        with ExitStack() as stack:
            address = stack.enter_context(_cluster(bench, cores, CURRENT))
            if bench.beside_first:
                twin = stack.enter_context(_cluster(bench, cores, first_release(bench.data)))
                bench.twins.add(address, partial(str, twin))
            options = "--scheduler", address, "--threads", 1, "--shard-size", size
            warm = Text("two records", data.tenth_of_linux(bench).files[:2], "text")
            small = "--shard-size", warm.files[0].stat().st_size
            bench.measure(ours.build(warm, "shards", *options[:-2], *small), once=True)
            builds.append(
                bench.measure(ours.build(text, "shards", *options), cores=cores, once=True)
            )
            shards = builds[-1].folder / "shards"
            check(ours.info(shards)["shards"] == _SHARDS, f"there are {_SHARDS} shards")
            command = ours.query("count", shards, patterns, "--scheduler", address, *STREAMED)
            counts.append(bench.measure(command, cores=cores))
        check_by_scan(patterns, column(counts[-1].output))
    for what, (one, two) in [("Build *linux*", builds), (f"Count {patterns}, streamed,", counts)]:
        yield faster(f"{what} in {_SHARDS} shards, on two workers", two, "one worker", one, 1.6)


@contextmanager
def _cluster(bench: Bench, cores: list[int], release: Release) -> Iterator[str]:
    """The address of a scheduler that has a worker on each of these cores."""
    port, program = free_port(), release.programs / "dask"
    address = f"tcp://127.0.0.1:{port}"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    worker = "--nthreads", 1, "--no-nanny", "--memory-limit", 0, "--local-directory", bench.scratch
    quiet = {"stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        scheduler = [program, "scheduler", *local, "--port", port]
        stack.enter_context(background(scheduler, OTHER_CORE, **quiet))
        for core in cores:
            command = [program, "worker", address, *local, *worker]
            stack.enter_context(background(command, [core], **quiet))
        with Client(address, timeout=60) as client:
            client.wait_for_workers(len(cores), timeout=60)
        yield address


CASES = sizes, build, dask, linux
