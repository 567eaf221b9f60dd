"""The arguments and help of the commands that search an index."""

from __future__ import annotations

import os
from typing import Any

import click

from streamfm.cli import options
from streamfm.cli.help import Command
from streamfm.cli.options import PatternInput, Target, one_standard_input
from streamfm.cli.runner import run_from
from streamfm.errors import InputError, printable

#: Lets further arguments through, so that `check_patterns` can say what is wrong with them.
_QUERY = {"allow_extra_args": True}
_mismatches = click.option(
    "--mismatches", metavar="N", help="Allow up to N substitutions, or N% of each pattern's length."
)
_exact_end = click.option(
    "--exact-end", metavar="N", type=click.IntRange(0), help="The last N symbols match exactly."
)
_differences = options.together(
    _mismatches,
    click.option(
        "--edits", metavar="N", help="Allow up to N or N% substitutions, insertions and deletions."
    ),
    click.option(
        "--exact-start",
        metavar="N",
        type=click.IntRange(0),
        help="The first N symbols match exactly.",
    ),
    _exact_end,
    click.option(
        "--degenerate", is_flag=True, help="Let a code such as R, N or X match each of its letters."
    ),
    click.option(
        "--equate", metavar="LETTERS", help="Let these letters match each other, as in IL."
    ),
)
_best = click.option(
    "--best", is_flag=True, help="Only a pattern's hits with the fewest differences."
)
_restrictions = options.together(
    options.where,
    options.whole_words,
    click.option("--regex", is_flag=True, help="The patterns are regular expressions, as in RE2."),
)
_whole_record = click.option(
    "--whole-record", is_flag=True, help="Add the record's text, as grep shows a line."
)
_context = click.option(
    "--context",
    metavar="N",
    type=click.IntRange(0),
    help="Add three columns: N symbols on the left, the match, and N on the right.",
)
#: The options that only a plain count has.
_OF_COUNT = (
    "mismatches edits exact_start exact_end best degenerate equate where whole_words regex by"
)


@click.command(cls=Command, context_settings=_QUERY)
@click.option("--estimate", is_flag=True, help="Print only bounds, which takes no pass.")
@click.option(
    "--longest-suffix",
    is_flag=True,
    help="Print name, length of the longest suffix that occurs, and its count.",
)
@click.option("--by", metavar="FIELD", help="Count in each group of records with one value.")
@_restrictions
@_differences
@_best
@options.query
def count(estimate: bool, longest_suffix: bool, **given: Any) -> None:
    """Count the occurrences of each pattern.

    Prints name and count, in input order; with --by, name, group, count and how many of the group's
    records hold the pattern. Overlapping occurrences count. In DNA only the forward strand is
    searched, unless --both-strands is given.

    \b
      streamfm count genomes.sfm -e GATTACA -e ACGT
      streamfm count genomes.sfm kmers.fa --both-strands --memory 1G
      streamfm count genomes.sfm primers.fa --degenerate --mismatches 1 --by species
      curl -s https://example.org/corpus.sfm | streamfm count - phrases.txt
    """
    if estimate and longest_suffix:
        raise click.UsageError("give --estimate or --longest-suffix, not both.")
    check_patterns(given["target"], given["source"])
    for name in _OF_COUNT.split() if estimate or longest_suffix else ():
        if given[name] not in (None, ()) and given[name] is not False:
            raise click.UsageError(f"--{name.replace('_', '-')} applies only to a plain count.")
    op = "estimate" if estimate else "longest_suffix" if longest_suffix else "count"
    run_from("queries", "answer", {**given, "op": op})


@click.command(cls=Command, context_settings=_QUERY)
@click.option("--max-hits", metavar="N", type=click.IntRange(0), help="At most N hits a pattern.")
@_context
@_whole_record
@click.option("--per-record", is_flag=True, help="Only a pattern's first hit in each record.")
@options.show
@_restrictions
@_differences
@_best
@options.query
def locate(**given: Any) -> None:
    """Say where each pattern occurs, as BED.

    Prints record, start, end, name, differences and strand; --edits adds a CIGAR. Rows are ordered
    by pattern, record and start. Positions are 0-based and half-open. In DNA only the forward
    strand is searched, unless --both-strands is given.

    \b
      streamfm locate genomes.sfm primers.fa --both-strands > hits.bed
      streamfm locate corpus.sfm -e 'to be or not' --context 40 --max-hits 10
      streamfm locate genomes.sfm genes.fa --both-strands --edits 5% --show file
    """
    check_patterns(given["target"], given["source"])
    run_from("queries", "answer", {**given, "op": "locate"})


@click.command(cls=Command, context_settings=_QUERY)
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
@options.whole_words
@click.option("--words", is_flag=True, help="--min-length counts words. It implies -w.")
@_context
@options.show
@options.query
def matches(**given: Any) -> None:
    """Find the longest parts of each pattern that occur.

    Prints name, start, end and count of each maximal match: a part that occurs, and lies inside no
    longer part that does. Positions are 0-based and half-open. In DNA both strands are searched,
    unless --forward-only is given.

    \b
      streamfm matches genomes.sfm reads.fq.gz --min-length 31
      streamfm matches corpus.sfm answers.txt --min-length 50 --max-hits 3
      streamfm matches corpus.sfm essay.txt --pattern-format text --min-length 8 --words --show url
    """
    check_patterns(given["target"], given["source"])
    run_from("queries", "answer", {**given, "op": "matches"})


@click.command(cls=Command, context_settings=_QUERY)
@click.option("--all", is_flag=True, help="A record must hold every pattern.")
@click.option(
    "--not",
    "without",
    metavar="PATTERN",
    multiple=True,
    help="A record must not hold this. May be repeated.",
)
@click.option("--count", is_flag=True, help="Print only how many records there are.")
@click.option("--by", metavar="FIELD", help="With --count, count for each value of this field.")
@click.option("--max-records", metavar="N", type=click.IntRange(0), help="Only the first N.")
@_whole_record
@options.show
@_restrictions
@_differences
@options.query
def find(without: tuple[str, ...], **given: Any) -> None:
    """List the records that hold any of the patterns.

    Prints each one's name once, in the order of the index.

    \b
      streamfm find corpus.sfm -e 'Ada Lovelace' -e Babbage --all --not Byron --show url
      streamfm find logs.sfm -w -e 10.0.0.1 --where 'date>=2024-06-01' --count --by host
      streamfm find logs.sfm --regex -e 'timeout after [0-9]{4,} ms' --whole-record
    """
    check_patterns(given["target"], given["source"])
    unwanted = tuple(map(os.fsencode, without))
    run_from("queries", "answer", {**given, "op": "find", "without": unwanted})


@click.command(cls=Command)
@click.option("--forward", metavar="PRIMER", help="The forward primer of one pair.")
@click.option("--reverse", metavar="PRIMER", help="Its reverse primer, also from 5' to 3'.")
@click.option(
    "--max-length",
    metavar="N",
    type=click.IntRange(1),
    help="The longest product, primers included. Default: 5000.",
)
@_mismatches
@_exact_end
@click.option("--sequence", is_flag=True, help="Add the product, from the forward primer on.")
@options.show
@options.where
@click.option("--encoding", metavar="NAME", help="Convert PAIRS from this encoding.")
@options.as_json
@options.target
@click.argument("pairs", required=False)
@options.scheduler
@options.quiet
def amplicons(forward: str | None, reverse: str | None, pairs: str | None, **given: Any) -> None:
    """Say what pairs of primers amplify, as BED.

    PAIRS is a table of name, forward primer and reverse primer. Prints record, start, end, name,
    the mismatches of both primers, and the forward primer's strand. Ambiguity codes apply, and
    --mismatches and --exact-end are for each primer.

    \b
      streamfm amplicons genomes.sfm pairs.tsv --mismatches 2 --exact-end 3 --show file
      streamfm amplicons genomes.sfm --forward GTGYCAGCMGCCGCGGTAA --reverse GGACTACNVGGGTWTCTAAT
    """
    if (forward is None) != (reverse is None) or (forward is not None and pairs is not None):
        raise click.UsageError("give either PAIRS, or both --forward and --reverse.")
    primers = () if forward is None or reverse is None else (forward, reverse)
    pairs = None if primers else pairs or "-"
    one_standard_input(INDEX=given["target"].index, PAIRS=pairs)
    run_from("queries", "amplicons", {**given, "pairs": pairs, "primers": primers})


@click.command(cls=Command)
@click.option("--bed", metavar="FILE", help="Take regions from a BED file, or from -.")
@click.option("--stranded", is_flag=True, help="Reverse and complement the BED rows on strand -.")
@click.option("--names", is_flag=True, help="Name each region by the fourth column of its BED row.")
@options.as_json
@options.target
@click.argument("regions", metavar="[REGION]...", nargs=-1)
@options.scheduler
@options.quiet
def extract(regions: tuple[str, ...], **given: Any) -> None:
    """Print records, or parts of them.

    REGION is NAME, NAME:START-END or NAME:START, 1-based and inclusive, as in samtools. Sequences
    are printed as FASTA, and text as its bytes with nothing added; --json keeps the regions apart.

    \b
      streamfm extract genomes.sfm chr1:1,001-2,000 plasmid
      streamfm locate genomes.sfm -e GATTACA | streamfm extract genomes.sfm --bed -
    """
    if not regions and given["bed"] is None:
        raise click.UsageError("give a REGION or --bed; `streamfm info --records` lists the names.")
    if given["bed"] is None and (given["stranded"] or given["names"]):
        raise click.UsageError("--stranded and --names read the columns of --bed; give that too.")
    one_standard_input(**{"INDEX": given["target"].index, "--bed": given["bed"]})
    run_from("extract", "extract", {**given, "regions": [os.fsencode(r) for r in regions]})


def check_patterns(target: Target, source: PatternInput, mate: str | None = None) -> None:
    """Refuses patterns that are given twice over, or in a file that is not there."""
    if source.arguments and source.patterns is not None:
        raise click.UsageError("give PATTERNS or -e, not both. Quote a pattern that has spaces.")
    if click.get_current_context().args:
        raise click.UsageError(
            "PATTERNS is one file, and there are more arguments. Put -e before each pattern, or "
            "pipe several files in."
        )
    one_standard_input(**{"INDEX": target.index, "PATTERNS": source.path, "--mate": mate})
    path = source.patterns
    if path not in (None, "-") and "://" not in str(path) and not os.path.lexists(str(path)):
        raise InputError(
            f"{printable(str(path))}: no such file. If it is a pattern, put -e before it."
        )


COMMANDS = [count, locate, find, matches, amplicons, extract]
