"""The arguments and help of `screen`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import click

from streamfm.cli import options
from streamfm.cli.commands.searching import check_patterns
from streamfm.cli.help import Command
from streamfm.cli.outputs import is_standard_output
from streamfm.cli.runner import run_from


@click.command(
    cls=Command,
    sections={
        "Groups of records": "--where --by --best --summary",
        "Splitting the input": "--matched --unmatched --no-rows --mate --interleaved",
    },
)
@click.option("-k", metavar="K", type=click.IntRange(1), required=True, help="A window's length.")
@click.option("--words", is_flag=True, help="K and --step count words, not symbols.")
@options.whole_words
@click.option("--include-short", is_flag=True, help="A query shorter than K is one window.")
@click.option(
    "--step",
    metavar="N",
    type=click.IntRange(1),
    default=1,
    help="Take every Nth window. Default: 1.",
)
@click.option(
    "--min-fraction",
    metavar="F",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="A query is matched only if this share of its windows is found. By default one will do.",
)
@options.where
@click.option(
    "--by",
    metavar="FIELD",
    help="A row for each group that a query matches. A group is the records with one value.",
)
@click.option("--best", is_flag=True, help="With --by, only the groups with the most found.")
@click.option(
    "--summary",
    metavar="FILE",
    help="With --by, write how many queries each group matched, and how many it alone won.",
)
@click.option("--matched", metavar="FILE", multiple=True, help="Copy the matched entries here.")
@click.option("--unmatched", metavar="FILE", multiple=True, help="Copy the other entries here.")
@click.option(
    "--mate",
    metavar="FILE",
    help="The second reads of the pairs. Then give --matched or --unmatched twice, or once as -.",
)
@click.option("--interleaved", is_flag=True, help="Each read is followed by its mate.")
@click.option("--no-rows", is_flag=True, help="Print no rows, which is faster.")
@options.globs
@options.query
@click.argument("more", nargs=-1)
def screen(**given: Any) -> None:
    """Find how much of each read or document is in the index.

    A window is K symbols in a row. Prints each query's name, its windows, those found, and their
    fraction. In DNA both strands are searched, unless --forward-only is given.

    Entries are copied unchanged, and compressed if the name ends in .gz, .bgz, .bz2, .xz or .zst.
    A FILE of - is standard output, in place of the rows.

    PATTERNS may be a folder, and MORE files and folders may follow. --matched and --unmatched are
    then folders, which get the same files in the same formats.

    \b
      streamfm screen host.sfm reads.fq.gz -k 31 --unmatched clean.fq.gz
      streamfm screen host.sfm r1.fq --mate r2.fq -k 31 --unmatched c1.fq --unmatched c2.fq
      streamfm screen host.sfm pairs.fq --interleaved -k 31 --unmatched - | bwa mem -p ref.fa -
      streamfm screen corpus.sfm questions.csv --field question -k 13 --words -w --by source
      streamfm screen benchmark.sfm documents/ -k 13 --words -w --no-rows --unmatched clean/
      streamfm screen genomes.sfm reads.fq.gz -k 31 --by species --best --summary totals.tsv
    """
    source, mate = given["source"], given["mate"]
    check_patterns(given["target"], source, mate)
    for path in given["more"]:
        check_patterns(given["target"], replace(source, patterns=path), mate)
    if math.isnan(given["min_fraction"]):
        raise click.UsageError("--min-fraction must be a number from 0 to 1.")
    if mate is not None and given["interleaved"]:
        raise click.UsageError("give --mate or --interleaved, not both.")
    for option in "matched", "unmatched":
        _check_outputs(option, given[option], mate is not None, given["interleaved"])
    outputs = [*given["matched"], *given["unmatched"]]
    if source.path is None and (mate is not None or given["interleaved"] or outputs):
        raise click.UsageError(
            "--matched, --unmatched, --mate and --interleaved need a file of PATTERNS, not -e."
        )
    if given["by"] is None and (given["best"] or given["summary"] is not None):
        raise click.UsageError("--best and --summary are about groups, so they need --by FIELD.")
    outputs += [] if given["summary"] is None else [given["summary"]]
    if sum(map(is_standard_output, [*outputs, given["target"].stats or ""])) > 1:
        raise click.UsageError("only one output can be standard output; name a file for the other.")
    if given["no_rows"] and not outputs:
        raise click.UsageError(
            "--no-rows prints nothing, so it needs --matched or --unmatched, or --summary."
        )
    run_from("screen.command", "screen", given)


def _check_outputs(option: str, paths: tuple[str, ...], has_mate: bool, interleaved: bool) -> None:
    if has_mate and (len(paths) > 2 or (len(paths) == 1 and not is_standard_output(paths[0]))):
        raise click.UsageError(
            f"with --mate, give --{option} twice, once per file; or once as -, to interleave them."
        )
    if not has_mate and len(paths) > 1 + interleaved:
        raise click.UsageError(f"give --{option} once, or for pairs twice: once per mate.")


COMMANDS = [screen]
