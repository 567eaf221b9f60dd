"""`screen` against bbduk, and by groups against kraken2 and blastn."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from tools.bench import data, ours, peers
from tools.bench.contest import contest
from tools.bench.data import Bytes, Text
from tools.bench.oracle import check_equal, entry_numbers, table
from tools.bench.ours import STORE_TEXT
from tools.bench.patterns import Patterns, mixture, reads, written
from tools.bench.processes import check
from tools.bench.report import Row
from tools.bench.running import Bench

_K, _READ = 31, 150
_CLEAN = "clean.fa"


def screen(bench: Bench) -> Iterator[Row]:
    """Leaving out the reads that share a 31-mer with *bacteria*, against bbduk."""
    patterns = mixture(bench, text := data.bacteria(bench), bench.scaled(400_000))
    options = "-k", _K, "--no-rows", "--unmatched", _CLEAN
    command = ours.query("screen", ours.stored(bench, text), patterns, *options)
    bbduk = partial(peers.bbduk, reads=patterns, k=_K, unmatched=_CLEAN)
    result = contest(bench, command, bbduk, _CLEAN)
    check_equal(*(entry_numbers(r.folder / _CLEAN) for r in (result.ours, result.theirs)), "bbduk")
    yield result.row(f"Filter {len(patterns):,} reads, `screen -k {_K} --no-rows`", text, "bbduk")


def species(bench: Bench) -> Iterator[Row]:
    """`screen --by species --best` against kraken2."""
    patterns, true = _reads_of_species(bench)
    command = ours.query("screen", _index(bench), patterns, "-k", _K, "--by", "species", "--best")
    result = contest(bench, command, partial(peers.kraken2, reads=patterns))
    best, taxa = defaultdict(list), peers.kraken2_taxa(patterns.text)
    for read, group, *_ in table(result.ours.output):
        best[int(read)].append(group.decode())
    theirs = [int(row[2]) for row in table(result.theirs.output)]
    check(len(best) == len(theirs) == len(true), "both answer for each read")
    right = sum(best[read] == [name] for read, name in enumerate(true))
    also = sum(taxon == taxa[name] for taxon, name in zip(theirs, true, strict=True))
    check(min(right, also) > 0.99 * len(true), "both give nearly all reads their species")
    work = f"Assign {len(true):,} reads, `screen -k {_K} --by species --best`"
    yield result.row(work, patterns.text, "kraken2")


def carriers(bench: Bench) -> Iterator[Row]:
    """`screen --by file` of ResFinder's genes against blastn."""
    text, genes = data.genomes(bench), data.resistance_genes(bench)
    command = ours.command("screen", _index(bench), genes, "-k", 21, "--by", "file")
    blastn = partial(peers.blastn, text=data.bacteria(bench), genes=genes)
    result = contest(bench, command, blastn)
    file_of = {name: bytes(f) for f in text.files for name, _ in Text("", (f,)).records()}
    hits = peers.whole_genes(result.theirs, percent=2)
    theirs = {(hit.pattern, file_of[hit.record]) for hit in hits}
    named = {(int(gene), file) for gene, file, *_ in table(result.ours.output)}
    check(theirs or bench.scale < 1, "blastn finds whole genes")
    check(theirs <= named, "we name each genome in which blastn finds a whole gene at 98 %")
    yield result.row("Which genomes carry each gene, `screen -k 21 --by file`", text, "blastn")


def _index(bench: Bench) -> Path:
    """The index of the genomes, with the field `species`."""
    text = data.genomes(bench)
    rows = "".join(f"{file.name},{file.parent.name}\n" for file in text.files)
    species = bench.cached("species.csv", lambda path: path.write_text(f"file,species\n{rows}"))
    return ours.index(bench, text, STORE_TEXT, metadata=species)


def _reads_of_species(bench: Bench) -> tuple[Patterns, list[str]]:
    """Reads with 1 % errors, equally many of each genome in random order, and their species."""
    text, size = data.genomes(bench), bench.scaled(400_000)
    sources = np.random.default_rng(size).permutation(size) % len(text.files)

    def blocks() -> Iterator[Bytes]:
        rows = np.empty((size, _READ), np.uint8)
        for number, file in enumerate(text.files):
            own = sources == number
            rows[own] = reads(bench, Text(file.stem, (file,)), own.sum(), _READ, 0.01).rows
        yield rows

    patterns = written(bench, text, f"{size}x{_READ}-of-each", _READ, blocks)
    return patterns, [text.files[number].parent.name for number in sources]


CASES = screen, species, carriers
