"""Builds an index from users' files."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Sequence
from pathlib import Path

from streamfm.building.build import Build, Progress, build_file
from streamfm.building.layout import Layout
from streamfm.building.summary import BuildSummary
from streamfm.errors import InputError
from streamfm.format.alphabet import Alphabet
from streamfm.index.info import Info
from streamfm.inputs import RecordReader
from streamfm.pipeline.budget import Budget, thread_count


async def build_index(
    inputs: Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    *,
    format: str = "auto",
    field: str | None = None,
    encoding: str | None = None,
    alphabet: str = "auto",
    ignore_case: bool = False,
    count_only: bool = False,
    force: bool = False,
    memory: int | str | Budget | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> BuildSummary:
    """Indexes files, folders or `"-"`. The output appears whole, or not at all."""
    warnings: list[str] = []
    options = {"format": format, "field": field, "encoding": encoding, "alphabet": alphabet}
    with RecordReader(inputs, output=Path(output), warn=warnings.append, **options) as reader:  # type: ignore[arg-type]
        if Path(output).exists() and not force:
            raise InputError(f"{output}: it exists; use --force to replace it")
        layout = Layout(sample_spacing=0) if count_only else Layout()
        kind = Alphabet.of(reader.alphabet, ignore_case)
        build = Build(Path(output), kind, Budget.of(memory), thread_count(threads), None, layout)
        info = Info.of(await asyncio.to_thread(build_file, build, reader))
    sizes = info.records, info.symbols, info.unmatchable, info.size, info.shards
    guesses = reader.formats, reader.encodings, info.alphabet, info.ignore_case
    return BuildSummary(*guesses, *sizes, tuple(warnings))
