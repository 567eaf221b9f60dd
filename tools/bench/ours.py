"""streamfm's commands, as the cases run them."""

import hashlib
import json
import tempfile
from pathlib import Path

import numpy as np

from tools.bench.data import BASES, Text, mutated
from tools.bench.patterns import Patterns
from tools.bench.processes import Command, run
from tools.bench.releases import CURRENT, Release, first_release, second_release
from tools.bench.running import Bench

STREAMFM = CURRENT.streamfm
COUNT_ONLY = "--count-only"
STREAMED = ("--resident", "0")
STORE_TEXT = "--store-text"
BOTH_STRANDS = "--both-strands"
_README = r"""
printf '>chr1\nGATTACAGATTACANNACGT\n>chr2\nCCCTGTAATCGG\n' > genome.fa
"$@" build genome.fa -o genome.sfm
"$@" count genome.sfm -e GATTACA -e TTTT
cat genome.sfm | "$@" locate - -e GATTACA --both-strands
"""


def build(text: Text, output: object, *options: object, release: Release = CURRENT) -> Command:
    """The command that builds an index."""
    if text.format == "synthetic":
        return release.driver("synthetic", output, text.symbols())
    return [release.streamfm, "build", "-o", output, "--format", text.format, *options, *text.files]


def index(bench: Bench, text: Text, *options: object, metadata: Path | None = None) -> Path:
    """A text's index, built with these options, and perhaps with a table of its fields.

    It is kept for as long as a small fixed text of its format, with the same options, gives an
    index of the same bytes. So only a change in what is written builds it again.
    """
    if (key := (text.format, options)) not in bench.fingerprints:
        bench.fingerprints[key] = _fingerprint(bench, text.format, options)
    name, table = _name(text, options), ["--metadata", metadata] if metadata else []
    return bench.cached(
        f"indexes/{name}.{bench.fingerprints[key]}.sfm",
        lambda path: run(build(text, path, *options, *table)),
    )


def stored(bench: Bench, text: Text) -> Path:
    """The index that most cases query, which has stored text."""
    return index(bench, text, STORE_TEXT)


def first_index(bench: Bench, text: Text) -> Path:
    """The count-only index that the first release builds of a text."""
    release = first_release(bench.data)
    return bench.cached(
        f"indexes-first/{text.name}.sfm",
        lambda path: run(build(text, path, COUNT_ONLY, release=release)),
    )


def second_index(bench: Bench, text: Text, *options: object) -> Path:
    """The index that the second release builds of a text. It cannot read ours, but we read its."""
    release = second_release(bench.data)
    return bench.cached(
        f"indexes-second/{_name(text, options)}.sfm",
        lambda path: run(build(text, path, *options, release=release)),
    )


def _name(text: Text, options: tuple) -> str:
    return "".join([text.name, *map(str, options)]).replace("--", "-").replace(" ", "-")


def _fingerprint(bench: Bench, format: str, options: tuple) -> str:
    """A hash of two small indexes, of a random text and of a repetitive one."""
    random, digest = np.random.default_rng(0), hashlib.sha256()
    letters = BASES if format == "fasta" else np.frombuffer(b"etaoin shrdlu,CMF\n", np.uint8)
    varied = random.choice(letters, 1 << 20)
    repetitive = mutated(np.tile(varied[: 1 << 12], 1 << 8), 0.002, random)
    with tempfile.TemporaryDirectory(dir=bench.scratch) as folder:
        for number, symbols in enumerate([varied, repetitive]):
            header = b">probe\n" if format == "fasta" else b""
            Path(folder, "probe").write_bytes(header + symbols.tobytes())
            probe = Text("probe", (Path("probe"),), format)  # its path may name its records
            run(build(probe, f"{number}.sfm", *options), cwd=folder)
        for path in sorted(Path(folder).glob("*.sfm")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def first_commands(program: Command) -> Command:
    """The README's first three commands."""
    return ["sh", "-ec", _README, "sh", *program]


def info(index: Path) -> dict:
    """What `streamfm info` says of an index."""
    return json.loads(run([STREAMFM, "info", index, "--json"]))


def query(verb: str, location: object, patterns: Patterns, *options: object) -> Command:
    """The command of a query on one thread, which leaves `stats.json` in its working folder."""
    format = "fasta" if patterns.text.dna else "lines"
    return command(verb, location, patterns.path, *options, "--pattern-format", format)


def command(verb: str, location: object, *arguments: object) -> Command:
    """The same for patterns of any kind, which are among the arguments."""
    return [STREAMFM, verb, location, *arguments, "--threads", 1, "--stats", "stats.json"]
