"""Every command's arguments and help. A command's work is imported only when it runs."""

from __future__ import annotations

import math
import os
from importlib import import_module
from typing import Any

import click

from streamfm.cli import options
from streamfm.cli.consume import consume
from streamfm.cli.options import PatternInput, Target, one_standard_input
from streamfm.cli.runner import importing, run
from streamfm.errors import InputError, printable
from streamfm.inputs.formats import RECORD_FORMATS


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        """In the order in which one meets them, not that of the alphabet."""
        return list(self.commands)


@click.group(
    cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="streamfm", message="%(prog)s %(version)s")
def program() -> None:
    """Exact substring search in indexes too big for memory, in one forward pass.

    \b
      streamfm build genomes.fa.gz -o genomes.sfm
      streamfm count genomes.sfm -e GATTACA
      streamfm locate https://example.org/genomes.sfm probes.fa

    INDEX is a path, an http(s):// or s3:// URL, or - for standard input. PATTERNS is a file of
    lines, FASTA, FASTQ or JSON Lines, plain or compressed; with neither it nor -e, patterns come
    from standard input. `streamfm COMMAND --help` has a command's options and examples.
    """


@program.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="INDEX", required=True, help="The index to write.")
@click.option(
    "--format",
    type=click.Choice(RECORD_FORMATS),
    default="auto",
    help="What a record is: an entry, a file (text), a line or a JSON line. Default: auto.",
)
@click.option("--field", metavar="KEY", help="The key of a JSON line. Default: text.")
@options.encoding
@click.option(
    "--alphabet",
    type=click.Choice(["auto", "dna", "protein", "bytes"]),
    default="auto",
    help="How symbols match. Default: auto.",
)
@click.option("--ignore-case", is_flag=True, help="Fold ASCII letters in text.")
@click.option("--count-only", is_flag=True, help="A smaller index that cannot locate or extract.")
@click.option(
    "--store-text", is_flag=True, help="Keep the text, so that extracting takes one pass."
)
@click.option(
    "--sample-spacing",
    metavar="N",
    type=click.IntRange(1),
    help="A power of two; a smaller one takes more space and fewer passes to locate. Default: 32.",
)
@click.option("--force", is_flag=True, help="Replace the output if it exists.")
@click.option("--append", is_flag=True, help="Add the inputs to an existing output.")
@click.option(
    "--shard-size",
    metavar="SIZE",
    callback=options.size,
    help="Write a collection: a folder of shards of so many symbols.",
)
@options.memory
@options.threads
@options.scratch
@options.scheduler
@options.quiet
def build(**given: Any) -> None:
    """Index files, folders or standard input (-).

    Inputs may be compressed. The index appears whole, or not at all.

    \b
      streamfm build genomes.fa.gz -o genomes.sfm
      streamfm build src/ -o code.sfm --format lines
      streamfm build corpus.jsonl.zst -o corpus --shard-size 1G
    """
    _run("builds", "build", given)


@program.command()
@click.option("--estimate", is_flag=True, help="Print name, lower and upper bound, with no pass.")
@click.option(
    "--longest-suffix",
    is_flag=True,
    help="Print name, length of the longest suffix that occurs, and its count.",
)
@options.inexact
@options.query
def count(estimate: bool, longest_suffix: bool, **given: Any) -> None:
    """Count the occurrences of each pattern.

    Prints name and count, in input order. Overlapping occurrences count. In DNA only the forward
    strand is searched, unless --both-strands is given.

    \b
      streamfm count genomes.sfm -e GATTACA -e ACGT
      streamfm count genomes.sfm kmers.fa --both-strands --memory 1G
      curl -s https://example.org/corpus.sfm | streamfm count - phrases.txt
    """
    if estimate and longest_suffix:
        raise click.UsageError("give --estimate or --longest-suffix, not both.")
    _check_patterns(given["target"], given["source"])
    if (estimate or longest_suffix) and (
        given.pop("mismatches") is not None or given.pop("degenerate")
    ):
        raise click.UsageError("--mismatches and --degenerate apply only to a plain count.")
    op = "estimate" if estimate else "longest_suffix" if longest_suffix else "count"
    _run("queries", "answer", {**given, "op": op})


@program.command()
@click.option("--max-hits", metavar="N", type=click.IntRange(0), help="At most N hits a pattern.")
@click.option(
    "--context",
    metavar="N",
    type=click.IntRange(0),
    help="Add three columns: N symbols on the left, the match, and N on the right.",
)
@click.option("--whole-record", is_flag=True, help="Add the record, as grep shows a line.")
@click.option("--per-record", is_flag=True, help="Only a pattern's first hit in each record.")
@options.inexact
@options.query
def locate(**given: Any) -> None:
    """Say where each pattern occurs, as BED.

    Prints record, start, end, name, mismatches and strand, by pattern, record and start. Positions
    are 0-based and half-open. In DNA only the forward strand is searched, unless --both-strands is
    given.

    \b
      streamfm locate genomes.sfm primers.fa --both-strands > hits.bed
      streamfm locate corpus.sfm -e 'to be or not' --context 40 --max-hits 10
    """
    _check_patterns(given["target"], given["source"])
    _run("queries", "answer", {**given, "op": "locate"})


@program.command()
@click.option(
    "--min-length",
    metavar="L",
    type=click.IntRange(1),
    required=True,
    help="The shortest match to print.",
)
@click.option(
    "--max-hits",
    metavar="N",
    type=click.IntRange(1),
    help="Print a row for each of up to N hits, with record, start there, and strand.",
)
@options.query
def matches(**given: Any) -> None:
    """Find the longest parts of each pattern that occur.

    Prints name, start, end and count of each maximal match: a part that occurs, and lies inside no
    longer part that does. Positions are 0-based and half-open. In DNA both strands are searched,
    unless --forward-only is given.

    \b
      streamfm matches genomes.sfm reads.fq.gz --min-length 31
      streamfm matches corpus.sfm answers.txt --min-length 50 --max-hits 3
    """
    _check_patterns(given["target"], given["source"])
    _run("queries", "answer", {**given, "op": "matches"})


@program.command()
@click.option("--bed", metavar="FILE", help="Take regions from a BED file, or from -.")
@options.as_json
@options.target
@click.argument("regions", metavar="[REGION]...", nargs=-1)
@options.scheduler
@options.quiet
def extract(regions: tuple[str, ...], **given: Any) -> None:
    """Print records, or parts of them.

    REGION is NAME, or NAME:START-END, 1-based and inclusive. Sequences are printed as FASTA, and
    text as its bytes with nothing added; --json keeps the regions apart.

    \b
      streamfm extract genomes.sfm chr1:1,001-2,000 plasmid
      streamfm locate genomes.sfm -e GATTACA | streamfm extract genomes.sfm --bed -
    """
    if not regions and given["bed"] is None:
        raise click.UsageError("give a REGION or --bed; `streamfm info --records` lists the names.")
    one_standard_input(**{"INDEX": given["target"].index, "--bed": given["bed"]})
    _run("regions", "extract", {**given, "regions": [os.fsencode(r) for r in regions]})


@program.command()
@click.option("-k", metavar="K", type=click.IntRange(1), required=True, help="A window's length.")
@click.option(
    "--step", metavar="N", type=click.IntRange(1), default=1, help="Take every Nth window."
)
@click.option(
    "--min-fraction",
    metavar="F",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="A query is matched if a window, and at least this share of them, is found. Default: 0.",
)
@click.option("--matched", metavar="FILE", multiple=True, help="Copy the matched entries here.")
@click.option("--unmatched", metavar="FILE", multiple=True, help="Copy the other entries here.")
@click.option(
    "--mate",
    metavar="FILE",
    help="The second reads of the pairs. Give --matched and --unmatched twice each.",
)
@click.option("--no-rows", is_flag=True, help="Only split the entries, which is faster.")
@options.query
def screen(**given: Any) -> None:
    """Find how much of each read or document is in the index.

    Prints name, windows of length K, windows found, and their fraction. In DNA both strands are
    searched, unless --forward-only is given. Entries are copied unchanged, and compressed if the
    name ends in .gz, .bz2, .xz or .zst.

    \b
      streamfm screen host.sfm reads.fq.gz -k 31 --min-fraction 0.5 --unmatched clean.fq.gz
      streamfm screen host.sfm r1.fq --mate r2.fq -k 31 --unmatched c1.fq --unmatched c2.fq
      streamfm screen corpus.sfm questions.jsonl --field question -k 50
    """
    source, mate = given["source"], given["mate"]
    _check_patterns(given["target"], source, mate)
    if math.isnan(given["min_fraction"]):
        raise click.UsageError("--min-fraction must be a number from 0 to 1.")
    for option in "matched", "unmatched":
        if len(given[option]) not in (0, 1 if mate is None else 2):
            raise click.UsageError(f"give --{option} once, or with --mate twice: once per file.")
    if source.path is None and (mate is not None or given["matched"] or given["unmatched"]):
        raise click.UsageError("--matched, --unmatched and --mate need a file of PATTERNS, not -e.")
    if given["no_rows"] and not (given["matched"] or given["unmatched"]):
        raise click.UsageError("--no-rows prints nothing, so it needs --matched or --unmatched.")
    _run("splits", "screen", given)


program.add_command(consume)


@program.command()
@click.argument("index")
@click.option("--records", is_flag=True, help="Print each record's name and length instead.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON with named keys.")
@options.quiet
def info(**given: Any) -> None:
    """Describe an index, or list its records.

    \b
      streamfm info genomes.sfm
      streamfm info s3://bucket/genomes.sfm --records
    """
    _run("reports", "info", given)


@program.command()
@click.argument("index")
@options.quiet
def verify(**given: Any) -> None:
    """Check every byte of an index.

    Prints what is damaged and where, and exits with 1 if anything is.

    \b
      streamfm verify genomes.sfm
    """
    _run("reports", "verify", given)


@program.command()
@options.as_json
@options.target
@click.argument("pattern")
@options.quiet
def explain(pattern: str, **given: Any) -> None:
    """Show how the search for one pattern narrows, level by level.

    Prints a row per step and level: the step, its symbol, the level's spacing (1 is B), and the
    least and greatest row at which the interval may start, and then end.

    \b
      streamfm explain genomes.sfm GATTACA
    """
    _run("queries", "explain", {**given, "pattern": os.fsencode(pattern)})


@program.command("compile")
@options.quiet
def compile_kernels(**given: Any) -> None:
    """Compile every kernel now, so that no later command has to.

    Run it when you make an image or a shared installation, as a user who may write there.

    \b
      streamfm compile --quiet
    """
    _run("kernels", "compile_all", given)


def _check_patterns(target: Target, source: PatternInput, mate: str | None = None) -> None:
    if source.arguments and source.patterns is not None:
        raise click.UsageError("give PATTERNS or -e, not both. Quote a pattern that has spaces.")
    one_standard_input(**{"INDEX": target.index, "PATTERNS": source.path, "--mate": mate})
    if source.patterns not in (None, "-") and not os.path.lexists(path := str(source.patterns)):
        if "://" in path:  # it may hold a password, so it is not repeated
            raise InputError("PATTERNS cannot be a URL; pipe it in, or put -e before a pattern")
        raise InputError(f"{printable(path)}: no such file. If it is a pattern, put -e before it.")


def _run(module: str, command: str, given: dict[str, Any]) -> None:
    with importing():
        work = getattr(import_module(f"streamfm.cli.{module}"), command)
    run(work, **given)
