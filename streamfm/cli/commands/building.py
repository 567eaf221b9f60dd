"""The arguments and help of the commands that write an index."""

from __future__ import annotations

from typing import Any

import click

from streamfm.cli import options
from streamfm.cli.help import Command
from streamfm.cli.runner import run_from
from streamfm.inputs.formats import RECORD_FORMATS

_means = options.together(
    options.memory, options.threads, options.scratch, options.scheduler, options.quiet
)


@click.command(
    cls=Command,
    sections={
        "What the index holds": "--keep --metadata --store-text --ignore-case --normalize "
        "--count-only --sample-spacing"
    },
)
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-o", "--output", metavar="INDEX", required=True, help="The index to write.")
@click.option(
    "--format",
    metavar="FORMAT",
    type=click.Choice(RECORD_FORMATS),
    default="auto",
    help=f"One of {', '.join(RECORD_FORMATS)}. With text each file is a record, and with lines "
    "each line. Default: auto.",
)
@options.reading("text")
@click.option(
    "--keep",
    metavar="FIELD",
    multiple=True,
    help="Store this key or column, or a sequence's description, as a field. May be repeated.",
)
@click.option(
    "--metadata",
    metavar="TABLE",
    help="A table of further fields, whose first column is a record's name or a file's.",
)
@options.globs
@click.option(
    "--alphabet",
    type=click.Choice(["auto", "dna", "protein", "bytes"]),
    default="auto",
    help="What the symbols are. Default: auto.",
)
@click.option("--force", is_flag=True, help="Replace the output if it exists.")
@click.option("--append", is_flag=True, help="Add the inputs to an existing output.")
@click.option(
    "--skip-indexed", is_flag=True, help="With --append, leave out the files that are indexed."
)
@click.option("--ignore-case", is_flag=True, help="Fold ASCII letters in text.")
@click.option(
    "--normalize",
    is_flag=True,
    help="In text, ignore all case, punctuation and spacing, in the patterns too.",
)
@click.option("--count-only", is_flag=True, help="A smaller index that cannot locate or extract.")
@click.option(
    "--store-text",
    is_flag=True,
    help="Keep the text, which speeds up extract, --context, --edits, --by, -w and --regex.",
)
@click.option(
    "--sample-spacing",
    metavar="N",
    type=click.IntRange(1),
    help="A power of two; a smaller one takes more space and fewer passes to locate. Default: 32.",
)
@click.option(
    "--shard-size",
    metavar="SIZE",
    callback=options.size,
    help="Write a collection: a folder of shards of so many symbols.",
)
@_means
def build(**given: Any) -> None:
    """Index files, folders, URLs or standard input (-).

    Inputs may be compressed. The index appears whole, or not at all.

    \b
      streamfm build genomes.fa.gz -o genomes.sfm
      streamfm build genomes/ -o genomes.sfm --metadata species.csv --store-text
      streamfm build logs/ -o logs.sfm --format lines --append --skip-indexed
      streamfm build s3://bucket/corpus/ --include '*.parquet' -o corpus --shard-size 1G
    """
    run_from("build", "build", given)


@click.command(cls=Command)
@click.argument("index", metavar="COLLECTION")
@click.option(
    "--shard-size",
    metavar="SIZE",
    callback=options.size,
    help="Merge neighbouring shards up to so many symbols.",
)
@click.option(
    "-o", "--output", metavar="FILE", help="Write one index, and leave the collection as it is."
)
@click.option("--force", is_flag=True, help="Replace the file of -o if it exists.")
@_means
def compact(**given: Any) -> None:
    """Merge the small shards of a collection, without its inputs.

    Each shard comes out at least twice as large as the next, so run it after every append. The
    collection changes whole, or not at all.

    \b
      streamfm compact corpus
      streamfm compact s3://bucket/corpus --shard-size 1G
      streamfm compact corpus -o one.sfm
    """
    run_from("build", "compact", given)


@click.command(cls=Command)
@click.argument("index")
@options.where
@click.option("--records", metavar="FILE", help="The records that this file names, one to a line.")
@click.option("--dry-run", is_flag=True, help="Only say how many would go.")
@_means
def remove(**given: Any) -> None:
    """Take records out of an index, text and all, without its inputs.

    Give --where, --records or both. Only the shards that hold the records are rewritten. The index
    changes whole, or not at all.

    \b
      streamfm remove genomes.sfm --where 'species=Bacillus*' --dry-run
      streamfm remove corpus --records takedowns.txt
    """
    run_from("build", "remove", given)


COMMANDS = [build, compact, remove]
