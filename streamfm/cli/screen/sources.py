"""The patterns of `screen`: one file, two with mates, or many files and folders in turn."""

from __future__ import annotations

import os
import re
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from itertools import pairwise

from streamfm.cli.options import PatternInput
from streamfm.cli.reading import PatternReader
from streamfm.cli.screen.copies import FileCopies
from streamfm.cli.screen.folders import FolderCopies
from streamfm.errors import InputError, UsageError
from streamfm.inputs import InputOptions, PatternBlock, pairs
from streamfm.inputs.bytes.chunks import STANDARD_INPUT
from streamfm.inputs.files import File, list_files
from streamfm.inputs.messages import place
from streamfm.inputs.options import Reading, Warn
from streamfm.reader.backend import Backend
from streamfm.storage import is_url
from streamfm.storage.locations import is_bucket

#: Where the name of a file of first reads differs from that of their mates, as in a_R1_001.fq.
_FIRST_READS = re.compile(r"(?<![^._/-])([rR]?)1(?=(_001)?\.f(ast)?q)")


def is_folder(path: str) -> bool:
    """Whether a path is that of a folder, or ends as one does. Of URLs, only a bucket's can."""
    if is_url(path) and not is_bucket(path):
        return False
    return path != STANDARD_INPUT and (path.endswith("/") or os.path.isdir(path))


def listed(
    paths: Sequence[str],
    source: PatternInput,
    include: Sequence[str],
    exclude: Sequence[str],
    warn: Warn,
) -> list[File]:
    """The files that the paths stand for, in order. It blocks."""
    if (include or exclude) and not any(is_folder(path) or is_url(path) for path in paths):
        raise UsageError("--include and --exclude choose among the files of a folder; give one")
    options = InputOptions(
        format=source.pattern_format, field=source.field, include=include, exclude=exclude
    )
    files = list_files(paths, None, Reading(options, warn, longest=0))
    if not files:
        raise InputError(f"{place(paths[0])}: there is no file of patterns in it")
    seen: set[str] = set()
    for file in files:
        if (key := file.path if is_url(file.path) else os.path.abspath(file.path)) in seen:
            raise UsageError(
                f"{place(file.path)} is given twice. "
                "If two files hold paired reads, put --mate before the second."
            )
        seen.add(key)
    return files


def of_one_file(
    readers: list[PatternReader], copies: FileCopies, interleaved: bool, backend: Backend
) -> AsyncGenerator[PatternBlock]:
    """The patterns of a file. With a second reader, each read is followed by its mate."""
    streams = [
        reader.blocks(backend, allow_codes=True, writers=copies.of_file(number))
        for number, reader in enumerate(readers)
    ]
    paths, warn = [reader.source.path for reader in readers], readers[0].console.warn
    if len(readers) == 2:
        return pairs.paired(streams, list(map(str, paths)), warn)
    if paths[0] is None:
        return streams[0]
    return _watching_pairs(streams[0], paths[0], backend, interleaved, warn)


async def of_many_files(
    reader: PatternReader,
    paths: Sequence[str],
    copies: FolderCopies,
    interleaved: bool,
    backend: Backend,
) -> AsyncGenerator[PatternBlock]:
    """The patterns of the files, in one stream, so that small files share a batch."""
    has_warned = False

    def warn_of_pairs(message: str) -> None:
        nonlocal has_warned
        if not has_warned:
            reader.console.warn(message)
        has_warned = True

    if backend.alphabet.is_dna and not interleaved:
        _check_for_mates(paths, warn_of_pairs)
    files = ((path, copies.next_writers()) for path in paths)
    async with aclosing(reader.blocks_of_files(backend, files)) as stream:
        for path in paths:
            count = 0
            own = _watching_pairs(_until_empty(stream), path, backend, interleaved, warn_of_pairs)
            async with aclosing(own):
                async for block in own:
                    count += len(block)
                    yield block
            copies.end_file(count)
        await anext(stream, None)  # which gives the warnings that count all the files


async def _until_empty(stream: AsyncGenerator[PatternBlock]) -> AsyncGenerator[PatternBlock]:
    while block := await anext(stream):
        yield block


def _watching_pairs(
    stream: AsyncGenerator[PatternBlock], path: str, backend: Backend, interleaved: bool, warn: Warn
) -> AsyncGenerator[PatternBlock]:
    if interleaved:
        return pairs.interleaved(stream, path, warn)
    return pairs.unpaired(stream, path, warn) if backend.alphabet.is_dna else stream


def _check_for_mates(paths: Sequence[str], warn: Warn) -> None:
    for one, two in pairwise(paths):
        if _FIRST_READS.sub(r"\g<1>2", one) == two:
            warn(
                f"{place(one)} and {place(two)} are named like paired reads, but are judged "
                "apart; to keep pairs together, screen the two with --mate before the second"
            )
