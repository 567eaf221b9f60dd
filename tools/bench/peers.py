"""The programs that we compare with. Each counts from an index that was built beforehand."""

import re
import shutil
from pathlib import Path

import numpy as np

from streamfm.arrays import Ints
from tools.bench import oracle
from tools.bench.data import Text
from tools.bench.patterns import Patterns
from tools.bench.running import Bench, Runs, check, driver, run


def bwa_build(bench: Bench, text: Text) -> Runs:
    """Times `bwa index`."""
    return bench.measure(["bwa", "index", "-p", "index", *text.files])


def bwa_fastmap(bench: Bench, patterns: Patterns, *, positions: int, once: bool = False) -> Runs:
    """Times `bwa fastmap`, which lists the hits of patterns that have at most `positions`."""
    text = patterns.text
    folder = bench.cached(
        f"{text.name}.bwa", lambda path: shutil.copytree(bwa_build(bench, text).folder, path)
    )
    command = ["bwa", "fastmap", "-w", positions, folder / "index", patterns.path]
    return bench.measure(command, once=once)


def check_with_bwa(patterns: Patterns, counts: Ints, bwa: Runs) -> None:
    """Checks our counts of both strands.

    bwa joins the records and replaces each N by a random base, so it finds a few matches that are
    not in the text. A scan settles those.
    """
    whole = re.findall(rb"\nEM\t0\t%d\t(\d+)" % patterns.length, bwa.output.read_bytes())
    theirs = np.array(list(map(int, whole)))
    check(len(theirs) == len(counts) and (counts <= theirs).all(), "bwa finds all that we find")
    if len(disputed := np.flatnonzero(counts != theirs)):
        oracle.check_by_scan(patterns, counts, both_strands=True, which=disputed)


def fm_index(bench: Bench, patterns: Patterns, *, once: bool = False) -> Runs:
    """Times PyPI's fm-index, loaded from a pickle."""
    text = patterns.text
    index = bench.cached(
        f"{text.name}.pickle", lambda path: run(driver("pypi_fm_index", "build", *text.files, path))
    )
    return bench.measure(driver("pypi_fm_index", "count", index, patterns.path), once=once)


def sdsl(bench: Bench, patterns: Patterns, *, once: bool = False) -> Runs:
    """Times sdsl-lite, compiled for this processor."""
    text, source = patterns.text, Path(__file__).parent / "drivers" / "sdsl.cpp"
    compile = ["g++", "-std=c++14", "-O3", "-DNDEBUG", "-march=native", source]
    # Linked statically, it does not start by filling the tables of coders that it never uses.
    libraries = ["-l:libsdsl.a", "-ldivsufsort", "-ldivsufsort64"]
    program = bench.cached("sdsl", lambda path: run([*compile, *libraries, "-o", path]))
    index = bench.cached(
        f"{text.name}.sdsl",
        lambda path: run([program, "build", *text.files, path], cwd=path.parent),
    )
    return bench.measure([program, "count", index, patterns.path], once=once)
