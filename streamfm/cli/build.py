"""`build`, `compact` and `remove`: each calls the library, and says what that did."""

from __future__ import annotations

import os
import sys
from codecs import BOM_UTF8
from collections.abc import Iterator
from typing import Any

from streamfm.cli.console import plural, rounded, unescaped
from streamfm.cli.runner import Invocation, announcing_compilation
from streamfm.errors import InputError, printable
from streamfm.indexer.build import build_index
from streamfm.indexer.settings import BuildSummary
from streamfm.indexer.upkeep import UpkeepSummary, compact_index, remove_records
from streamfm.storage import display_name, is_url


async def build(
    invocation: Invocation, inputs: tuple[str, ...], output: str, **options: Any
) -> None:
    """Builds the index. Cancelling leaves the output as it was."""
    if "-" in inputs:
        invocation.console.prompt("the text to index")
    resumes = options["shard_size"] or not is_url(output)
    if resumes and all(os.path.isfile(path) or os.path.isdir(path) for path in inputs):
        invocation.console.farewell = (
            "interrupted; the same command goes on from the last finished step"
        )
    with announcing_compilation(invocation.console):
        summary = await build_index(inputs, output, progress=invocation.console.progress, **options)
    for warning in summary.warnings:
        invocation.console.warn(warning)
    if summary.skipped:
        invocation.console.notice(f"left out {plural(summary.skipped, 'file')} indexed before")
        if not summary.formats:
            return
    invocation.console.notice(_guesses(summary))
    invocation.console.notice(f"wrote {printable(display_name(output))}: {_totals(summary)}")


async def compact(invocation: Invocation, index: str, output: str | None, **options: Any) -> None:
    """Merges shards. Cancelling leaves the collection as it was."""
    console = invocation.console
    with announcing_compilation(console):
        summary = await compact_index(index, output=output, progress=console.progress, **options)
    for warning in summary.warnings:
        console.warn(warning)
    done = (
        f"rewrote {plural(summary.replaced, 'shard')}" if summary.replaced else "nothing to merge"
    )
    console.notice(f"{printable(display_name(output or index))}: {done}; {_holding(summary)}")


async def remove(
    invocation: Invocation, index: str, records: str | None, dry_run: bool, **options: Any
) -> None:
    """Takes records out, and prints how many. Cancelling leaves the index as it was."""
    console, names = invocation.console, None if records is None else _names(records)
    if records == "-":
        console.prompt("the names of the records, one to a line")
    with announcing_compilation(console):
        summary = await remove_records(
            index, records=names, dry_run=dry_run, progress=console.progress, **options
        )
    for warning in summary.warnings:
        console.warn(warning)
    done = "would remove" if dry_run else "removed"
    console.write(f"{done} {plural(summary.removed, 'record')}\n".encode())
    console.notice(f"{printable(display_name(index))}: {_holding(summary)}")


def _names(path: str) -> Iterator[bytes]:
    """The first column of a file, escaped as in the rows that the commands print."""
    try:
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
            for line in file:
                if name := line.removeprefix(BOM_UTF8).rstrip(b"\r\n").partition(b"\t")[0]:
                    yield unescaped(name)
    except OSError as error:
        raise InputError(f"{printable(path)}: cannot read it: {error.strerror}") from error


def _holding(summary: UpkeepSummary) -> str:
    return f"it has {plural(summary.records, 'record')}, {_size(summary)}"


def _guesses(summary: BuildSummary) -> str:
    case = " (case ignored)" if summary.ignore_case and summary.alphabet == "bytes" else ""
    case = " (normalised)" if summary.normalized else case
    return (
        f"format {' and '.join(summary.formats)}, alphabet {summary.alphabet}{case}, "
        f"encoding {' and '.join(summary.encodings)}"
    )


def _totals(summary: BuildSummary) -> str:
    return (
        f"{plural(summary.records, 'record')}, {plural(summary.symbols, 'symbol')}, "
        f"{plural(summary.unmatchable, 'unmatchable character')}, {_size(summary)}"
    )


def _size(summary: BuildSummary | UpkeepSummary) -> str:
    return rounded(summary.size) + f" in {summary.shards:,} shards" * (summary.shards > 1)
