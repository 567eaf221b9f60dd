"""The arguments and help of the commands that describe an index or an installation."""

from __future__ import annotations

import os
from typing import Any

import click

from streamfm.cli import options
from streamfm.cli.help import Command
from streamfm.cli.runner import run_from


@click.command(cls=Command)
@click.argument("index")
@click.option("--records", is_flag=True, help="Print each record's name and length instead.")
@options.show
@options.where
@click.option("--json", "as_json", is_flag=True, help="Print JSON with named keys.")
@options.quiet
def info(**given: Any) -> None:
    """Describe an index, or list its records.

    --show and --where apply to the list of --records.

    \b
      streamfm info genomes.sfm
      streamfm info s3://bucket/genomes.sfm --records
      streamfm info genomes.sfm --records --show file --where 'species=Bacillus*'
    """
    run_from("reports", "info", given)


@click.command(cls=Command)
@click.argument("index")
@options.quiet
def verify(**given: Any) -> None:
    """Check every byte of an index.

    Prints what is damaged and where, and exits with 1 if anything is.

    \b
      streamfm verify genomes.sfm
    """
    run_from("reports", "verify", given)


@click.command(cls=Command)
@options.as_json
@options.target
@click.argument("pattern")
@options.quiet
def explain(pattern: str, **given: Any) -> None:
    """Show how the search for one pattern narrows, level by level.

    Prints a row per step and level: the step, its symbol, the level's spacing (1 is the
    Burrows-Wheeler transform itself), and bounds on where the interval starts and where it ends.

    \b
      streamfm explain genomes.sfm GATTACA
    """
    run_from("queries", "explain", {**given, "pattern": os.fsencode(pattern)})


@click.command("compile", cls=Command)
@options.quiet
def compile_kernels(**given: Any) -> None:
    """Compile every kernel now, so that no later command has to.

    Run it when you make an image or a shared installation, as a user who may write there.

    \b
      streamfm compile --quiet
    """
    run_from("compile", "compile_all", given)


COMMANDS = [info, verify, explain, compile_kernels]
