"""Compares the input of an append with the index that it is added to, and warns of mistakes."""

from __future__ import annotations

import os
from contextlib import aclosing
from dataclasses import replace

from streamfm.engine.info import Info
from streamfm.errors import UsageError, printable
from streamfm.format.sections import FILE, RECORD
from streamfm.indexer.settings import Build
from streamfm.indexer.stamps import indexed_stamps, stamp_of
from streamfm.inputs import RecordReader
from streamfm.inputs.formats import format_by_name
from streamfm.inspection import read_records
from streamfm.storage import display_name, is_url
from streamfm.threads import run_blocking

#: An append compares its records' names with at most this many of the index's.
_OLD_NAMES_READ = 1 << 26


def without_indexed(build: Build, index: str) -> Build:
    """The same build with only the files that the index lacks, which may be none. It blocks."""
    with build.reader() as reader:
        files = reader.listed
    if any(file.is_pipe and not is_url(file.path) for file in files):
        raise UsageError(
            "--skip-indexed knows files and URLs by their paths, and cannot tell whether a pipe or "
            "Texts was indexed; leave the option out"
        )
    known, nameless = run_blocking(indexed_stamps(index, files), build.check_stop)
    if nameless:
        build.warnings.append(
            f"{display_name(build.output)}: {nameless:,} of its records were indexed by a release "
            "that kept no files, so --skip-indexed cannot leave their files out"
        )
    if changed := [file for file, stamps in known.items() if stamp_of(file) not in stamps]:
        first = printable(display_name(changed[0].path))
        others = f", as have {len(changed) - 1:,} more" if len(changed) > 1 else ""
        build.warnings.append(
            f"{first}: it has changed since it was indexed{others}, and the index keeps the old "
            "text; take that out with `streamfm remove --where file=...`, and append again"
        )
    if not known:
        return build
    inputs = [file for file in files if file not in known]
    return replace(build, inputs=inputs, skipped=len(files) - len(inputs))


async def tell_old_names(reader: RecordReader, index: str) -> bool:
    """Gives the reader the names that the index has. Safe to cancel.

    Returns whether the index seems to hold lines, which are named by their file and number.
    """
    count, has_lines = 0, False
    async with aclosing(read_records(index)) as blocks:
        async for block in blocks:
            if not count:
                path, _, line = os.fsdecode(block.names[0]).rpartition(":")
                has_lines = bool(path) and line == "1" and format_by_name(path) is None
            reader.add_old_names(block.names)
            if (count := count + len(block)) >= _OLD_NAMES_READ:
                break
    return has_lines


def warn_of_forgotten_options(
    build: Build, old: Info, reader: RecordReader, formats: tuple[str, ...], has_lines: bool
) -> None:
    """Names the options that the index seems to have been built with, and the append lacked."""
    name = display_name(build.output)
    has_files = not all(file.texts for file in reader.listed)
    if has_lines and has_files and build.reading.format == "auto" and "text" in formats:
        build.warnings.append(
            f"{name}: its records are lines, but each file of this append became one record; "
            "an append needs --format lines too"
        )
    if empty := [f for f in old.fields if f not in (RECORD, FILE, *reader.field_names)]:
        build.warnings.append(
            f"{name}: the new records have no value for {', '.join(map(printable, empty))}; "
            "an append does not inherit --metadata"
        )
