"""Building against bwa and sdsl-lite; appending, compacting and removing; a second core."""

import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from distributed import Client

from tools.bench import data, ours, peers
from tools.bench.data import Text
from tools.bench.oracle import check_by_scan, check_equal, column
from tools.bench.ours import BOTH_STRANDS, COUNT_ONLY, STORE_TEXT, STREAMED, STREAMFM
from tools.bench.patterns import drawn
from tools.bench.processes import OTHER_CORE, TWO_CORES, background, check, free_port, run, spelled
from tools.bench.releases import CURRENT
from tools.bench.report import Row, number, peak, seconds, size
from tools.bench.running import Bench, Runs

_INDEX = "index.sfm"
_CAP = 300  # MiB
_DAYS, _SHARDS = 30, 8
_CONTIG = 50_000  # bases


def build(bench: Bench) -> Iterator[Row]:
    """The time, the memory and the size of a build, against `bwa index` and sdsl-lite."""
    bwa, sdsl = ("`bwa index`", peers.bwa_build), ("sdsl-lite, count-only", peers.sdsl_build)
    for text, (peer, theirs), choices in [
        (data.bacteria(bench), bwa, [[COUNT_ONLY], [], [STORE_TEXT], ["--memory", f"{_CAP}M"]]),
        (data.ribosomal(bench), bwa, [[COUNT_ONLY], []]),
        (data.dictionary(bench), sdsl, [[COUNT_ONLY], [STORE_TEXT]]),
    ]:
        patterns = drawn(bench, text, bench.scaled(10_000), 31)
        for options in choices:
            runs = bench.measure(ours.build(text, _INDEX, "--threads", 1, *options), once=True)
            counted = bench.measure(ours.query("count", runs.folder / _INDEX, patterns), once=True)
            check_by_scan(patterns, column(counted.output))
            cap = _CAP if "--memory" in options else float("inf")
            yield _built(text, f"`{' '.join(['streamfm build', *options])}`", runs, cap)
        yield _built(text, peer, theirs(bench, text))


def _built(text: Text, program: str, runs: Runs, cap: float = float("inf")) -> Row:
    written = sum(file.stat().st_size for file in runs.folder.glob("index.*"))
    return Row("building", [str(text), program, seconds(runs), peak(runs, cap), size(written)])


def first_use(bench: Bench) -> Iterator[Row]:
    """The README's first three commands, with no kernel compiled and once more."""
    first = bench.measure(ours.first_commands(CURRENT.with_kernels("kernels")), once=True)
    again = bench.measure(ours.first_commands(CURRENT.with_kernels(first.folder / "kernels")))
    check_equal(column(first.output)[:2], [2, 0], "the README")
    work = "The README's first three commands, which compile their kernels"
    yield Row("upkeep", [work, seconds(first), f"the next time: {seconds(again)}"])


def upkeep(bench: Bench) -> Iterator[Row]:
    """*bacteria* in 30 appends, each followed by `compact`; counting then; removing a record."""
    files, patterns = _days(bench), drawn(bench, data.bacteria(bench), bench.scaled(10**6), 31)
    one = "--threads", 1
    days = (Text("day", (file,)) for file in files)
    appends = (ours.build(day, "shards", "--append", "--shard-size", "1T", *one) for day in days)
    compact = spelled([STREAMFM, "compact", "shards", *one])
    script = "".join(f"{spelled(append)}\n{compact}\n" for append in appends)
    daily = bench.measure(["sh", "-ec", script], once=True)
    whole = bench.measure(ours.build(Text("days", tuple(files)), _INDEX, *one), once=True)
    work = f"Append a thirtieth of *bacteria*, and compact; the mean of {_DAYS}"
    rebuild = f"building it all: {seconds(whole)}"
    yield Row("upkeep", [work, f"{number(daily.seconds / _DAYS)} s", rebuild])

    shards = daily.folder / "shards"
    many, single = bench.in_turns(
        *(
            partial(Bench.measure, command=ours.query("count", index, patterns, BOTH_STRANDS))
            for index in (shards, whole.folder / _INDEX)
        )
    )
    check_equal(column(many.output), column(single.output), "those of one index")
    before = ours.info(shards)
    work = f"Count {patterns.kind} in the {before['shards']} shards that this leaves"
    yield Row("upkeep", [work, seconds(many), f"one index: {seconds(single)}"])

    remove = spelled([STREAMFM, "remove", "shards", "--where", "record=contig-0", *one])
    removal = bench.measure(["sh", "-ec", f'cp -r "$0" shards; {remove}', shards], once=True)
    after = ours.info(removal.folder / "shards")
    check(after["records"] == before["records"] - 1, "one record is gone")
    yield Row("upkeep", ["Remove a record from the oldest of them", seconds(removal), ""])


def _days(bench: Bench) -> list[Path]:
    """*bacteria*, cut into contigs and dealt in order into files of equal size."""

    def make(folder: Path) -> None:
        folder.mkdir()
        step, genomes = bench.scaled(_CONTIG), data.bacteria(bench).records()
        contigs = [dna[at : at + step] for _, dna in genomes for at in range(0, len(dna), step)]
        for place, contig in enumerate(contigs):
            with (folder / f"{place * _DAYS // len(contigs):02}.fa").open("ab") as fasta:
                fasta.write(b">contig-%d\n%s\n" % (place, contig.tobytes()))

    return sorted(bench.cached(f"bacteria-in-{_DAYS}", make).iterdir())


def threads(bench: Bench) -> Iterator[Row]:
    """Two threads against one."""
    check(len(TWO_CORES) == 2, "there are two cores")
    patterns = drawn(bench, data.bacteria(bench), bench.scaled(4_000_000), 31)
    command = ours.query(
        "count", ours.stored(bench, patterns.text), patterns, BOTH_STRANDS, *STREAMED
    )
    one, two = bench.in_turns(
        partial(Bench.measure, command=command),
        partial(Bench.measure, command=[*command, "--threads", 2], cores=TWO_CORES),
    )
    check_by_scan(patterns, column(one.output), both_strands=True)
    check_equal(column(two.output), column(one.output), "those of one thread")
    work = f"Count {patterns}, streamed, on two threads"
    yield Row("upkeep", [work, seconds(two), f"on one: {seconds(one)}"])


def dask(bench: Bench) -> Iterator[Row]:
    """Two one-thread Dask workers against one, on *lines* in shards."""
    check(len(TWO_CORES) == 2, "there are two cores")
    lines, folder = data.lines(bench), bench.scratch / "parts"
    folder.mkdir()
    run(["split", f"--number=l/{_SHARDS}", *lines.files, folder / "part-"])
    text = Text("lines in parts", tuple(sorted(folder.iterdir())), "text")
    smallest = min(file.stat().st_size for file in text.files)
    patterns, builds, counts = drawn(bench, lines, bench.scaled(300_000), 30), [], []
    for cores in (TWO_CORES[1:], TWO_CORES):
        with _cluster(bench, cores) as address:
            options = "--scheduler", address, "--threads", 1, "--shard-size"
            small = Text("small", (Path(__file__), Path(data.__file__)), "text")
            bench.measure(ours.build(small, "shards", *options, 1), once=True)  # loads the kernels
            command = ours.build(text, "shards", *options, smallest)
            builds.append(bench.measure(command, cores=cores, once=True))
            shards = builds[-1].folder / "shards"
            command = ours.query("count", shards, patterns, "--scheduler", address, *STREAMED)
            counts.append(bench.measure(command, cores=cores))
        check_by_scan(patterns, column(counts[-1].output))
    for work, (one, two) in [
        (f"Build *lines* as {ours.info(shards)['shards']} shards, on two Dask workers", builds),
        (f"Count {patterns.kind} in them, streamed", counts),
    ]:
        yield Row("upkeep", [work, seconds(two), f"on one: {seconds(one)}"])


@contextmanager
def _cluster(bench: Bench, cores: list[int]) -> Iterator[str]:
    """The address of a scheduler that has a worker on each of these cores."""
    port, program = free_port(), CURRENT.programs / "dask"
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


CASES = build, first_use, upkeep, threads, dask
