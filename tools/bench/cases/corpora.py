"""Reading inputs: large Parquet and JSON files, normalising, and plain FASTA and FASTQ."""

import json
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from tools.bench import data, ours
from tools.bench.cases.counting import long_mers
from tools.bench.data import Text
from tools.bench.oracle import check_by_scan, check_equal, column, scan
from tools.bench.ours import STREAMFM
from tools.bench.patterns import drawn
from tools.bench.processes import check, run
from tools.bench.report import Figure, Target, at_most, beside_first, times, under_cap
from tools.bench.running import Bench, Runs

_INDEX = "index.sfm"
_CAP = 512  # MiB
_LINES = 100  # of a document
_TINY = {"dna": ">tiny\nGATTACA\n", "bytes": "A tiny text."}


def parquet(bench: Bench) -> Iterator[Figure]:
    """Building a Parquet file with one row group of 500 MB under `--memory 512M`."""

    def make(path: Path) -> None:
        import pyarrow.parquet

        texts = list(_documents(bench))
        table = pyarrow.table({"id": list(map(str, range(len(texts)))), "text": texts})
        pyarrow.parquet.write_table(table, path, row_group_size=len(texts))
        check(pyarrow.parquet.read_metadata(path).num_row_groups == 1, "there is one row group")

    return _corpus(bench, "one row group of Parquet", bench.cached("corpus.parquet", make))


def json_array(bench: Bench) -> Iterator[Figure]:
    """Building a JSON array of 500 MB under `--memory 512M`."""

    def make(path: Path) -> None:
        entries = [{"id": str(i), "text": text} for i, text in enumerate(_documents(bench))]
        path.write_text(json.dumps(entries))

    return _corpus(bench, "a JSON array", bench.cached("corpus.json", make))


def _documents(bench: Bench) -> Iterator[str]:
    with data.corpus(bench).files[0].open() as lines:
        while document := "".join(islice(lines, _LINES)):
            yield document


def _corpus(bench: Bench, label: str, path: Path) -> Iterator[Figure]:
    format, lengths = path.suffix[1:], list(map(len, _documents(bench)))
    options = "--field", "text", "--memory", f"{_CAP}M", "--threads", 1
    command = ours.build(Text("corpus", (path,), format), _INDEX, *options)
    built = bench.measure(command, once=True, first=False)
    info = ours.info(built.folder / _INDEX)
    check([info["records"], info["symbols"]] == [len(lengths), sum(lengths)], "all is indexed")
    patterns = drawn(bench, data.corpus(bench), 1000, 30)
    check_by_scan(patterns, _counts(bench, built, patterns.path))
    what = f"Build {sum(lengths) / 1e6:,.0f} MB of text from {label}, under {_CAP}M"
    yield under_cap(what, built, _CAP)

    # A window that is longer than any document leaves `screen` nothing to do but to read them.
    options = "--pattern-format", format, *options, "-k", max(lengths) + 1
    command = [STREAMFM, "screen", _tiny_index(bench, "bytes"), path, *options]
    read = bench.measure(command, first=False)
    check_equal(column(read.output, 1), np.arange(len(lengths)), "the documents' names")
    what = "Read that file, as `screen` does with no window to search, start-up included"
    against = Target("<", 0.2), "the build", built.seconds
    yield Figure(what, read.seconds, "s", *against, runs=times(read, built))


def normalize(bench: Bench) -> Iterator[Figure]:
    """What `--normalize` adds to the build of *dictionary*, converted to UTF-8."""
    english = data.dictionary(bench).files[0].read_bytes().decode("latin-1")
    path = bench.cached("dictionary-utf8.txt", lambda path: path.write_bytes(english.encode()))
    command = ours.build(Text("dictionary", (path,), "text"), _INDEX, "--threads", 1)
    plain, normal = bench.in_turns(
        partial(Bench.measure, command=command),
        partial(Bench.measure, command=[*command, "--normalize"], first=False),
    )
    folded = re.sub(r"[\W_]+", " ", unicodedata.normalize("NFKC", english).casefold()).strip()
    path = bench.cached("dictionary-normal.txt", lambda path: path.write_bytes(folded.encode()))
    text = Text("normalised dictionary", (path,), "text")
    rows = np.asarray(drawn(bench, text, 1000, 30).rows)
    rows = rows[(rows[:, [0, -1]] != ord(" ")).all(axis=1)]
    disguised = bench.scratch / "patterns.txt"
    disguised.write_bytes(b"\n".join(row.tobytes().upper().replace(b" ", b", ") for row in rows))
    check_equal(_counts(bench, normal, disguised), scan(text, rows), "a scan of normalised text")
    what, against = "Build *dictionary* with `--normalize`", ("without", plain.seconds)
    yield Figure(what, normal.seconds, "s", at_most(1.25), *against, runs=times(normal, plain))


def parsing(bench: Bench) -> Iterator[Figure]:
    """Reading clean FASTA and FASTQ against the first release.

    As in the cases above, the window of `screen` is longer than any read, so nothing is searched.
    """
    reads = long_mers(bench, 4_000_000)

    def make(path: Path) -> None:
        qualities = b"+\n%s\n" % (b"I" * reads.length)
        with reads.path.open("rb") as lines, path.open("wb") as output:
            output.writelines(b"@" + header[1:] + next(lines) + qualities for header in lines)

    index, fastq = _tiny_index(bench, "dna"), bench.cached(f"patterns/{reads.path.stem}.fq", make)
    for label, path in [("FASTA", reads.path), ("FASTQ", fastq)]:
        command = [STREAMFM, "screen", index, path, "-k", reads.length + 1, "--threads", 1]
        runs = bench.measure(command, first=True)
        check_equal(column(runs.output, 1), np.arange(len(reads)), "the reads' names")
        what = f"Read {len(reads):,} reads of {label}, as `screen` does with no window to search"
        yield beside_first(what, runs, 1)


def _tiny_index(bench: Bench, alphabet: str) -> Path:
    path = bench.cached(f"tiny-{alphabet}.txt", lambda path: path.write_text(_TINY[alphabet]))
    return ours.index(bench, Text(path.stem, (path,), "fasta" if alphabet == "dna" else "text"))


def _counts(bench: Bench, built: Runs, patterns: Path) -> np.ndarray:
    """The counts of a file of lines, in the index that a build left."""
    counts = bench.scratch / "counts.tsv"
    command = [STREAMFM, "count", built.folder / _INDEX, patterns, "--pattern-format", "lines"]
    counts.write_bytes(run(command))
    return column(counts)


CASES = parsing, normalize, parquet, json_array
