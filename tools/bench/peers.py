"""The programs that we compare with. An index that one needs is built beforehand."""

import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.bench import oracle
from tools.bench.data import Ints, Text
from tools.bench.patterns import Patterns
from tools.bench.processes import CORES, Command, check, run
from tools.bench.releases import CURRENT
from tools.bench.running import Bench, Runs

_CURL = "curl --silent --fail"
_RG = "rg", "--no-config", "--no-unicode", "--text"  # RE2's classes are ASCII

#: A maximal match: the number of its read, its start and end there, and its count.
Match = tuple[int, int, int, int]


class Place(NamedTuple):
    """Where a pattern aligns, and with how many edits."""

    record: bytes
    start: int
    end: int
    pattern: int
    edits: int
    strand: bytes


def bwa_build(bench: Bench, text: Text) -> Runs:
    """Times `bwa index`."""
    return bench.measure(["bwa", "index", "-p", "index", *text.files], once=True)


def bwa_index(bench: Bench, text: Text) -> Path:
    """The folder of bwa's index."""
    return bench.cached(
        f"{text.name}.bwa", lambda path: shutil.copytree(bwa_build(bench, text).folder, path)
    )


def bwa_fastmap(bench: Bench, patterns: Patterns, positions: int = 0, min_length: int = 17) -> Runs:
    """Times `bwa fastmap`, which lists the hits of patterns that have at most `positions`."""
    index = bwa_index(bench, patterns.text) / "index"
    return bench.measure(
        ["bwa", "fastmap", "-l", min_length, "-w", positions, index, patterns.path]
    )


def fetched_bwa(bench: Bench, patterns: Patterns, url_of: Callable[[Path], str]) -> Runs:
    """Times a download of bwa's index, its files side by side, and then a count in it."""
    urls = map(url_of, sorted(bwa_index(bench, patterns.text).glob("index.*")))
    script = f'{_CURL} --parallel --parallel-immediate --remote-name-all "$@"'
    script += ' && bwa fastmap -w 0 index "$0"'
    return bench.measure(["sh", "-c", script, patterns.path, *urls])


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
    return bench.measure(command)


def bowtie_hits(bowtie: Runs, length: int) -> list[bytes]:
    """The hits that bowtie printed, as the rows of `locate --mismatches`."""
    rows = (line.split(b"\t") for line in bowtie.output.read_bytes().splitlines())
    return [
        b"%s\t%s\t%d\t%s\t%d\t%s"
        % (record, start, int(start) + length, name, changes.count(b">"), strand)
        for name, strand, record, start, changes in rows
    ]


def yara(bench: Bench, patterns: Patterns, *, percent: int) -> Runs:
    """Times yara at full sensitivity, which lists every place within this share of edits."""

    def make(folder: Path) -> None:
        folder.mkdir()
        run(["yara_indexer", *patterns.text.files, "-o", folder / "index"], cwd=folder)

    index = bench.cached(f"{patterns.text.name}.yara", make) / "index"
    options = "-t", 1, "-e", percent, "-s", percent, "-y", "full", "-sa", "record"
    return bench.measure(["yara_mapper", *options, index, patterns.path, "-o", "hits.sam"])


def yara_places(yara: Runs) -> list[Place]:
    """The places that yara wrote. A secondary one may lack a CIGAR, and is as long as its read."""
    places, lengths = [], {}
    for name, *fields in oracle.table(yara.folder / "hits.sam"):
        if name.startswith(b"@") or int(fields[0]) & 4:
            continue
        flags, record, position, _, cigar, _, _, _, bases, _, *tags = fields
        length = lengths.setdefault(name, len(bases))
        span = sum(map(int, re.findall(rb"(\d+)[MD]", cigar))) or length
        (edits,) = (int(tag[5:]) for tag in tags if tag.startswith(b"NM:i:"))
        start, strand = int(position) - 1, b"-" if int(flags) & 16 else b"+"
        places.append(Place(record, start, start + span, int(name), edits, strand))
    return places


def blastn(bench: Bench, text: Text, genes: Path) -> Runs:
    """Times blastn with its default settings."""
    os.environ["BLAST_USAGE_REPORT"] = "false"

    def make(folder: Path) -> None:
        folder.mkdir()
        run(["makeblastdb", "-dbtype", "nucl", "-in", *text.files, "-out", folder / "index"])

    index = bench.cached(f"{text.name}.blast", make) / "index"
    columns = "6 stitle sstart send qseqid qstart qend qlen length nident"
    return bench.measure(["blastn", "-db", index, "-query", genes, "-outfmt", columns])


def whole_genes(blastn: Runs, *, percent: int) -> list[Place]:
    """Where blastn aligned a gene from end to end, with at most this share of edits."""
    places = []
    for title, *numbers in oracle.table(blastn.output):
        first, last, gene, gene_first, gene_last, length, columns, equal = map(int, numbers)
        edits, strand = columns - equal, b"+" if first < last else b"-"
        if (gene_first, gene_last) == (1, length) and 100 * edits <= percent * length:
            start, end = min(first, last) - 1, max(first, last)
            places.append(Place(title.split()[0], start, end, gene, edits, strand))
    return places


def sassy(bench: Bench, patterns: Patterns, *, edits: int) -> Runs:
    """Times sassy's scan of both strands, which prints the columns of `locate --edits`."""
    return bench.measure(CURRENT.driver("scan", *patterns.text.files, patterns.path, edits))


def kraken2(bench: Bench, reads: Patterns) -> Runs:
    """Times kraken2. Each folder of the text is a species, and they have only the root above."""
    text = reads.text

    def make(folder: Path) -> None:
        taxa, library = kraken2_taxa(text), folder.with_suffix(".fa")
        (folder / "taxonomy").mkdir(parents=True)
        with (
            (folder / "taxonomy/nodes.dmp").open("w") as nodes,
            (folder / "taxonomy/names.dmp").open("w") as names,
        ):
            for name, taxon in ({"root": 1} | taxa).items():
                nodes.write(f"{taxon}\t|\t1\t|\t{'species' if name in taxa else 'no rank'}\t|\n")
                names.write(f"{taxon}\t|\t{name}\t|\t\t|\tscientific name\t|\n")
        with library.open("wb") as output:
            for file in text.files:
                for number, (_, bases) in enumerate(Text(file.stem, (file,)).records()):
                    header = f">{file.stem}.{number}|kraken:taxid|{taxa[file.parent.name]}"
                    output.write(b"%s\n%s\n" % (header.encode(), bases.tobytes()))
        run(["kraken2-build", "--db", folder, "--no-masking", "--add-to-library", library])
        run(["kraken2-build", "--db", folder, "--build"])

    database = bench.cached("genomes.kraken2", make)
    return bench.measure(["kraken2", "--db", database, "--threads", 1, reads.path])


def kraken2_taxa(text: Text) -> dict[str, int]:
    """The number that kraken2 knows each species by."""
    species = sorted({file.parent.name for file in text.files})
    return {name: taxon for taxon, name in enumerate(species, 2)}


def bbduk(bench: Bench, reads: Patterns, k: int, unmatched: str) -> Runs:
    """Times bbduk, which has no index on disk, and writes the reads that share no k-mer."""
    files = f"in={reads.path}", f"ref={reads.text.files[0]}", f"out={unmatched}"
    return bench.measure(["bbduk.sh", "-Xmx8g", *files, f"k={k}", "mm=f", "threads=1"])


def rg(bench: Bench, text: Text, arguments: Command) -> Runs:
    """Times ripgrep on the plain file. It prints each line with its number."""
    return bench.measure([*_RG, "--line-number", *arguments, *text.files])


def fetched_rg(bench: Bench, patterns: Patterns, url_of: Callable[[Path], str]) -> Runs:
    """Times the same on a download of the text, as zstd packs it."""
    text = patterns.text
    packed = bench.cached(f"{text.name}.zst", lambda path: run(["zstd", *text.files, "-o", path]))
    script = f'{_CURL} "$0" | zstd -dc | {" ".join(_RG)} --line-number -F --file "$1"'
    return bench.measure(["bash", "-o", "pipefail", "-c", script, url_of(packed), patterns.path])


def check_with_rg(found: Runs, rg: Runs) -> None:
    """Checks that `find` gave the lines that ripgrep gave."""
    names = (row[0].rpartition(b":")[2] for row in oracle.table(found.output))
    numbers = re.findall(rb"^(\d+):", rg.output.read_bytes(), re.MULTILINE)
    check(numbers and list(names) == numbers, "our lines are those of rg")


def sdsl_build(bench: Bench, text: Text) -> Runs:
    """Times the building of sdsl-lite's index."""
    return bench.measure([_sdsl_program(bench), "build", *text.files, "index.sdsl"], once=True)


def sdsl(bench: Bench, patterns: Patterns) -> Runs:
    """Times a count with sdsl-lite."""
    index = bench.cached(
        f"{patterns.text.files[0].stem}.sdsl",
        lambda path: shutil.copy(sdsl_build(bench, patterns.text).folder / "index.sdsl", path),
    )
    return bench.measure([_sdsl_program(bench), "count", index, patterns.path])


def _sdsl_program(bench: Bench) -> Path:
    source = Path(__file__).parent / "drivers" / "sdsl.cpp"
    compile = ["g++", "-std=c++14", "-O3", "-DNDEBUG", "-march=native", source]
    # Linked statically, it does not start by filling the tables of coders that it never uses.
    libraries = ["-l:libsdsl.a", "-ldivsufsort", "-ldivsufsort64"]
    return bench.cached("sdsl", lambda path: run([*compile, *libraries, "-o", path]))
