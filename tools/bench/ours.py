"""streamfm's commands, as the cases run them."""

import hashlib
import sys
from pathlib import Path

from tools.bench.data import Text
from tools.bench.patterns import Patterns
from tools.bench.running import ROOT, Bench, Command, Runs, run

STREAMFM = Path(sys.executable).with_name("streamfm")
STREAMED = ("--resident", "0")
BOTH_STRANDS = "--both-strands"
#: With no `--memory`, the patterns for a small local index are cut into several batches.
ONE_BATCH = ("--memory", "16G")


def build(text: Text, output: object, *options: object) -> Command:
    """The command that builds an index."""
    format = "fasta" if text.dna else "text"
    return [STREAMFM, "build", "-o", output, "--format", format, *options, *text.files]


def index(bench: Bench, text: Text, *, count_only: bool = True) -> Path:
    """A text's index. It is kept until the code of the format or of the layout changes."""
    sources = [*sorted(ROOT.glob("streamfm/format/*.py")), ROOT / "streamfm/building/layout.py"]
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]
    name = f"{text.name.replace(' ', '-')}{'' if count_only else '-full'}.sfm"
    options = ["--count-only"] if count_only else []
    return bench.cached(f"indexes-{version}/{name}", lambda path: run(build(text, path, *options)))


def query(
    verb: str, location: object, patterns: Patterns, *options: object, threads: int = 1
) -> Command:
    """The command of a query, which leaves `stats.json` in its working folder."""
    format = "fasta" if patterns.text.dna else "lines"
    common = "--pattern-format", format, "--threads", threads, "--stats", "stats.json"
    return [STREAMFM, verb, location, patterns.path, *options, *common]


def count(bench: Bench, patterns: Patterns, *options: object, once: bool = False) -> Runs:
    """Times `count` on one thread, from a local file. DNA is counted on both strands."""
    strands = [BOTH_STRANDS] if patterns.text.dna else []
    command = query("count", index(bench, patterns.text), patterns, *strands, *options)
    return bench.measure(command, once=once)
