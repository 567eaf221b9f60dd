"""The programs that we compare with. An index that one needs is built beforehand."""

import re
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np

from tools.bench import oracle
from tools.bench.data import Ints, Text
from tools.bench.patterns import Patterns
from tools.bench.processes import CORES, check, run
from tools.bench.running import Bench, Runs

#: A maximal match: the number of its read, its start and end there, and its count.
Match = tuple[int, int, int, int]


def bwa_build(bench: Bench, text: Text) -> Runs:
    """Times `bwa index`."""
    return bench.measure(["bwa", "index", "-p", "index", *text.files])


def bwa_fastmap(
    bench: Bench, patterns: Patterns, *, positions: int, min_length: int = 17, once: bool = False
) -> Runs:
    """Times `bwa fastmap`, which lists the hits of patterns that have at most `positions`."""
    text = patterns.text
    folder = bench.cached(
        f"{text.name}.bwa", lambda path: shutil.copytree(bwa_build(bench, text).folder, path)
    )
    command = ["bwa", "fastmap", "-l", min_length, "-w", positions, folder / "index", patterns.path]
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


def bwa_matches(bwa: Runs) -> set[Match]:
    """The matches that `bwa fastmap` printed."""
    found = set()
    for kind, *fields in map(bytes.split, filter(None, bwa.output.read_bytes().splitlines())):
        if kind == b"SQ":
            read = int(fields[0])
        elif kind == b"EM":
            found.add((read, *map(int, fields[:3])))
    return found


def bowtie(bench: Bench, patterns: Patterns, *, mismatches: int) -> Runs:
    """Times `bowtie -v N -a`, which lists every hit on both strands."""

    def make(folder: Path) -> None:
        folder.mkdir()
        run(["bowtie-build", "--threads", len(CORES), *patterns.text.files, folder / "index"])

    index = bench.cached(f"{patterns.text.name}.bowtie", make) / "index"
    brief = "--suppress", "5,6,7"  # the read, its qualities, and a count that we do not give
    command = ["bowtie", "-v", mismatches, "-a", "-f", *brief, "-x", index, patterns.path]
    return bench.measure(command, once=True)


def bowtie_hits(bowtie: Runs, length: int) -> list[bytes]:
    """The hits that bowtie printed, as the rows of `locate --mismatches`."""
    rows = (line.split(b"\t") for line in bowtie.output.read_bytes().splitlines())
    return [
        b"%s\t%s\t%d\t%s\t%d\t%s"
        % (record, start, int(start) + length, name, changes.count(b">"), strand)
        for name, strand, record, start, changes in rows
    ]


def bbduk(bench: Bench, reads: Patterns, k: int, unmatched: str) -> Runs:
    """Times bbduk, which has no index on disk, and writes the reads that share no k-mer."""
    files = f"in={reads.path}", f"ref={reads.text.files[0]}", f"out={unmatched}"
    return bench.measure(["bbduk.sh", "-Xmx8g", *files, f"k={k}", "mm=f", "threads=1"])


def zstd_and_rg(bench: Bench, patterns: Patterns, url_of: Callable[[Path], str]) -> Runs:
    """Times a download of the compressed text through ripgrep, which numbers its lines."""
    text = patterns.text
    packed = bench.cached(f"{text.name}.zst", lambda path: run(["zstd", *text.files, "-o", path]))
    script = 'curl --silent --fail "$0" | zstd -dc | rg -F --line-number --file "$1"'
    return bench.measure(["bash", "-o", "pipefail", "-c", script, url_of(packed), patterns.path])


def sdsl(bench: Bench, patterns: Patterns) -> Runs:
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
    return bench.measure([program, "count", index, patterns.path])
