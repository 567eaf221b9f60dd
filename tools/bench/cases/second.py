"""Beside the second release, with the targets of tuning. Both read the indexes that it built."""

import filecmp
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from tools.bench import data, ours, periodic, simulated
from tools.bench.data import Text
from tools.bench.oracle import check_equal, column
from tools.bench.ours import BOTH_STRANDS, COUNT_ONLY, STORE_TEXT, STREAMED
from tools.bench.patterns import Patterns, drawn, mixture, reads
from tools.bench.processes import CORES, Command, check
from tools.bench.releases import CURRENT, second_release
from tools.bench.report import Row
from tools.bench.running import Bench, Runs
from tools.bench.targets import at_least, at_most, figure

_PEER = "second release"
_MARKERS_CAP, _SYNTHETIC_CAP, _UNCAPPED_PEAK = 280, 320, 1000  # MiB
_CAPPED = "--memory", f"{_MARKERS_CAP}M"
_NO_SLOWER = 1 / 1.05


def second_spill_synthetic(bench: Bench) -> Iterator[Row]:
    """10,000,000 31-mers in *synthetic* under 320M, out of the page cache."""
    text = periodic.synthetic(bench)
    patterns = text.patterns(bench, bench.scaled(10_000_000))
    index = ours.second_index(bench, text, COUNT_ONLY)
    return _spilling(bench, index, patterns, _SYNTHETIC_CAP, 1.7, uncached=True)


def second_spill_markers(bench: Bench) -> Iterator[Row]:
    """4,000,000 31-mers in *markers* under 280M."""
    patterns = drawn(bench, data.markers(bench), bench.scaled(4_000_000), 31)
    index = ours.second_index(bench, patterns.text, STORE_TEXT)
    return _spilling(bench, index, patterns, _MARKERS_CAP, 1.5, uncached=False)


def _spilling(
    bench: Bench, index: Path, patterns: Patterns, cap: int, factor: float, *, uncached: bool
) -> Iterator[Row]:
    """Scratch traffic is all that the process read and wrote, less what the rest accounts for."""
    command = ours.query("count", index, patterns, "--memory", f"{cap}M")
    both = runs, theirs = _beside(bench, command, uncached=uncached)
    what = f"Count {patterns}, under {cap}M{', out of the page cache' * uncached}"
    yield _faster(what, runs, theirs, factor)
    yield _under_cap(what, runs, cap)
    yield _passes(what, runs, theirs)
    first = patterns.rows[0].tobytes().decode()
    idle = _beside(bench, ours.command("count", index, "-e", first, *STREAMED), once=True)
    own, other = (
        max(0, _unexplained(busy) - _unexplained(start) - patterns.path.stat().st_size)
        for busy, start in zip(both, idle, strict=True)
    )
    if theirs.stat("scratch_bytes"):
        yield figure(f"{what}: scratch moved", own / 1e9, "GB", None, _PEER, other / 1e9)


def _unexplained(runs: Runs) -> float:
    return runs.stat("moved_bytes") - runs.stat("bytes_read") - runs.output.stat().st_size


def second_mismatches_bacteria(bench: Bench) -> Iterator[Row]:
    """23-mers with two and three mismatches in *bacteria*, streamed."""
    index = ours.second_index(bench, text := data.bacteria(bench))
    for allowed, size in [(2, 24_000), (3, 3_000)]:
        what, runs, theirs = _mismatches(bench, text, index, allowed, size, *STREAMED)
        yield _faster(f"{what}, streamed", runs, theirs, 2.5)
        yield _passes(f"{what}, streamed", runs, theirs)


def second_mismatches_markers(bench: Bench) -> Iterator[Row]:
    """23-mers with two and three mismatches in *markers*, under 280M."""
    index = ours.second_index(bench, text := data.markers(bench), STORE_TEXT)
    for allowed, size in [(2, 4_000), (3, 400)]:
        what, runs, theirs = _mismatches(bench, text, index, allowed, size, *_CAPPED)
        what += f", under {_MARKERS_CAP}M"
        yield _faster(what, runs, theirs, 2.5)
        yield _passes(what, runs, theirs)
        yield _under_cap(what, runs, _MARKERS_CAP)


def _mismatches(
    bench: Bench, text: Text, index: Path, allowed: int, size: int, *options: object
) -> tuple[str, Runs, Runs]:
    patterns = reads(bench, text, bench.scaled(size), 23, 0.03)
    command = ours.query("locate", index, patterns, BOTH_STRANDS, "--mismatches", allowed, *options)
    return f"Locate {patterns}, `--mismatches {allowed}`", *_beside(bench, command)


def second_shards(bench: Bench) -> Iterator[Row]:
    """1,000,000 31-mers in *bacteria* as 16 shards, streamed."""
    patterns = drawn(bench, data.bacteria(bench), bench.scaled(1_000_000), 31)
    command = ours.query("count", _collection(bench, 16), patterns, BOTH_STRANDS, *STREAMED)
    return _faster_and_smaller(bench, f"Count {patterns} as 16 shards, streamed", command, 2)


def second_warm(bench: Bench) -> Iterator[Row]:
    """One count in an open collection of 60, 65 and 500 shards."""
    patterns, each = drawn(bench, data.bacteria(bench), 10, 31), {}
    for shards in (60, 65, 500):
        command = CURRENT.driver("library", "warm", _collection(bench, shards), patterns.path)
        runs, theirs = _beside(bench, command)
        what = f"One warm count in *bacteria* as {shards} shards"
        yield _faster(what, runs, theirs, of="seconds")
        each[shards] = 1000 * runs.stat("seconds") / shards
        if shards > 60:
            yield figure(f"{what}: for each", each[shards], "ms", at_most(1), "of 60", each[60])


def second_remote_shards(bench: Bench) -> Iterator[Row]:
    """One pattern in 60 shards on simulated object storage, against one index."""
    pattern = drawn(bench, data.bacteria(bench), 1, 31)
    paths = _collection(bench, 60), ours.second_index(bench, data.bacteria_in_parts(bench, 60))
    what = f"Count {pattern} as 60 shards, on simulated object storage"
    with simulated.object_storage(bench) as url_of:
        urls = url_of(paths[0] / "manifest.json"), url_of(paths[1])
        for label, of, command in [
            ("as a command", "elapsed", lambda url: ours.query("count", url, pattern)),
            (
                "without start-up",
                "seconds",
                lambda url: CURRENT.driver("library", "cold", url, pattern.path),
            ),
        ]:
            (many, theirs), one = _beside(bench, command(urls[0])), bench.measure(command(urls[1]))
            check_equal(column(many.output), column(one.output), "those of one index")
            yield _faster(f"{what}, {label}", many, theirs, of=of)
            against = at_most(3), "one index", one.stat(of)
            yield figure(f"{what}, {label}", many.stat(of), "s", *against)


def _collection(bench: Bench, shards: int) -> Path:
    text = data.bacteria_in_parts(bench, shards)
    folder = ours.second_index(bench, text, "--shard-size", text.symbols() // shards)
    check(ours.info(folder)["shards"] == shards, f"there are {shards} shards")
    return folder


def second_locate(bench: Bench) -> Iterator[Row]:
    """1,000,000 31-mers in *bacteria* with `--max-hits 20`, streamed."""
    patterns = drawn(bench, data.bacteria(bench), bench.scaled(1_000_000), 31)
    options = BOTH_STRANDS, "--max-hits", 20, *STREAMED
    command = ours.query("locate", ours.second_index(bench, patterns.text), patterns, *options)
    return _faster_and_smaller(bench, f"Locate {patterns}, `--max-hits 20`, streamed", command, 1.5)


def _faster_and_smaller(bench: Bench, what: str, command: Command, factor: float) -> Iterator[Row]:
    runs, theirs = _beside(bench, command)
    yield _faster(what, runs, theirs, factor)
    what += f": peak memory ({_PEER}: {theirs.peak:,.0f} MiB)"
    yield figure(what, runs.peak, "MiB", at_most(_UNCAPPED_PEAK))


def second_first_minute(bench: Bench) -> Iterator[Row]:
    """The README's first three commands, with no kernel compiled."""
    runs, theirs = (
        bench.measure(ours.first_commands(release.with_kernels("kernels")), once=True)
        for release in (CURRENT, second_release(bench.data))
    )
    _check_same(runs.output, theirs.output)
    what = "The README's first three commands, compiling"
    yield figure(what, runs.seconds, "s", at_most(0.4), _PEER, theirs.seconds)


def second_compile(bench: Bench) -> Iterator[Row]:
    """How many cores `streamfm compile` keeps busy. The second release used one."""
    runs = bench.measure([*CURRENT.with_kernels("kernels"), "compile"], cores=CORES, once=True)
    what = f"`streamfm compile` on {len(CORES)} cores ({runs.seconds:.0f} s): cores in use"
    yield figure(what, runs.stat("processor") / runs.seconds, "", at_least(0.8 * len(CORES)))


def second_dictionary(bench: Bench) -> Iterator[Row]:
    """Counting in *dictionary*, with default options and streamed."""
    patterns = drawn(bench, data.dictionary(bench), bench.scaled(1_000_000), 30)
    index = ours.second_index(bench, patterns.text, COUNT_ONLY)
    for label, options, factor in [
        ("default options", (), 1.3),
        ("streamed", STREAMED, _NO_SLOWER),
    ]:
        runs, theirs = _beside(bench, ours.query("count", index, patterns, *options))
        yield _faster(f"Count {patterns}, {label}", runs, theirs, factor)


def second_screen(bench: Bench) -> Iterator[Row]:
    """`screen --no-rows` of 400,000 reads, with default options and streamed."""
    patterns = mixture(bench, data.bacteria(bench), bench.scaled(400_000))
    index = ours.second_index(bench, patterns.text, COUNT_ONLY)
    command = ours.query(
        "screen", index, patterns, "-k", 31, "--no-rows", "--unmatched", "clean.fa"
    )
    for label, options, factor in [
        ("default options", (), 1.3),
        ("streamed", STREAMED, _NO_SLOWER),
    ]:
        runs, theirs = _beside(bench, [*command, *options], output="clean.fa")
        what = f"`screen --no-rows` of {len(patterns):,} reads, half from *bacteria*, {label}"
        yield _faster(what, runs, theirs, factor)


def second_bacteria(bench: Bench) -> Iterator[Row]:
    """That the other queries are no slower in *bacteria*, in memory and streamed."""
    for label, options in [("default options", ()), ("streamed", STREAMED)]:
        for what, runs, theirs in _queries(bench, data.bacteria(bench), *options):
            yield _faster(f"{what}, {label}", runs, theirs, _NO_SLOWER)


def second_markers(bench: Bench) -> Iterator[Row]:
    """That they are no slower in *markers* under 280M, and that the cap holds."""
    for what, runs, theirs in _queries(bench, data.markers(bench), *_CAPPED):
        yield _faster(f"{what}, under {_MARKERS_CAP}M", runs, theirs, _NO_SLOWER)
        yield _under_cap(what, runs, _MARKERS_CAP)


def _queries(bench: Bench, text: Text, *options: object) -> Iterator[tuple[str, Runs, Runs]]:
    index = ours.second_index(bench, text, STORE_TEXT)
    sample = reads(bench, text, bench.scaled(100_000), 150, 0.01)
    for verb, patterns, *own in [
        ("count", drawn(bench, text, bench.scaled(1_000_000), 31), BOTH_STRANDS),
        ("locate", drawn(bench, text, bench.scaled(100_000), 31)),
        ("matches", sample, "--min-length", 31),
        ("screen", sample, "-k", 31),
    ]:
        command = ours.query(verb, index, patterns, *own, *options)
        yield f"`{verb}` of {patterns}", *_beside(bench, command)


def _faster(what: str, runs: Runs, theirs: Runs, factor: float = 0, of: str = "elapsed") -> Row:
    target = at_least(factor) if factor else None
    return figure(what, runs.stat(of), "s", target, _PEER, theirs.stat(of), speedup=True)


def _under_cap(what: str, runs: Runs, cap: int) -> Row:
    return figure(f"{what}: peak memory", runs.peak, "MiB", at_most(cap))


def _passes(what: str, runs: Runs, theirs: Runs) -> Row:
    return figure(f"{what}: passes ({_PEER}: {theirs.stat('passes'):g})", runs.stat("passes"), "")


def _beside(bench: Bench, command: Command, output: str = "stdout", **how: bool) -> list[Runs]:
    """Our runs of a command and the second release's, which must give the same output."""
    second = second_release(bench.data)
    program = second.streamfm if command[0] == CURRENT.streamfm else second.python
    runs, theirs = bench.in_turns(
        partial(Bench.measure, command=command, **how),
        partial(Bench.measure, command=[program, *command[1:]], **how),
    )
    _check_same(runs.folder / output, theirs.folder / output)
    return [runs, theirs]


def _check_same(own: Path, theirs: Path) -> None:
    same = own.stat().st_size and filecmp.cmp(own, theirs, shallow=False)
    check(same, "our output is the second release's")


CASES = (
    second_spill_synthetic,
    second_spill_markers,
    second_mismatches_bacteria,
    second_mismatches_markers,
    second_shards,
    second_warm,
    second_remote_shards,
    second_locate,
    second_first_minute,
    second_compile,
    second_dictionary,
    second_screen,
    second_bacteria,
    second_markers,
)
