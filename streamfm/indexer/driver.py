"""Runs the build of one file, and hands that of a collection to `collection.building`.

The output changes whole, or not at all.
"""

from __future__ import annotations

import asyncio
import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import aiofiles.os

from streamfm.engine.info import Info
from streamfm.errors import IndexFormatError, InputError, StorageError, StreamFMError, UsageError
from streamfm.format.header import MANIFEST_NAME, VERSION, Header
from streamfm.format.sections import Kind
from streamfm.indexer.appending import tell_old_names, warn_of_forgotten_options, without_indexed
from streamfm.indexer.recover.stored import Stored
from streamfm.indexer.remote import holds_collection, local_output
from streamfm.indexer.settings import Build, BuildSummary, NoSymbolsError, explaining_windows
from streamfm.indexer.sizes import Sizes, disk_bytes
from streamfm.indexer.stamps import stamped
from streamfm.indexer.steps import State, Steps
from streamfm.indexer.text import Unplaced
from streamfm.indexer.workspace import Workspace
from streamfm.inputs import RecordBlock
from streamfm.inputs.records import no_symbols
from streamfm.inspection import read_info
from streamfm.storage import display_name, is_bucket, is_url, parent
from streamfm.threads import run_blocking, run_in_thread

if TYPE_CHECKING:
    from distributed import Client


async def run_build(
    build: Build, shard_size: int | None, scheduler: str | Client | None
) -> BuildSummary:
    """Builds a file or a collection, here or in a bucket. Cancelling stops it and waits for it."""
    build = replace(build, output=(output := await destination(build)))
    if shard_size or await is_folder(output):
        from streamfm.indexer.collection.building import build_collection

        with explaining_windows(build.budget, sharded=True):
            return await build_collection(build, shard_size, scheduler)
    if scheduler is not None:
        raise UsageError("a cluster builds shards; give --shard-size, or leave --scheduler out")
    if is_url(output):
        async with local_output(build, fetch=build.append) as file:
            if old := await read_info(file) if await aiofiles.os.path.exists(file) else None:
                build = build.inheriting(old)
            return await run_in_thread(partial(_build_one, build, old, file), build.stop)
    old = None
    if await asyncio.to_thread(os.path.lexists, output):
        if not await asyncio.to_thread(lambda: Workspace(Path(output), build.scratch).finished()):
            build.refuse_existing()  # unless this same build wrote it, and died while tidying up
        if build.append:
            build = build.inheriting(old := await read_info(Path(output).absolute()))
    return await run_in_thread(partial(_build_one, build, old, Path(output)), build.stop)


async def destination(build: Build) -> str:
    """The path or URL to write. Raises `UsageError` if it cannot be written.

    If the output names a manifest, this is the manifest's folder.
    """
    if (output := os.fspath(build.output)) in ("", "-"):
        raise UsageError("an index cannot go to standard output or an empty name; give -o a path")
    if build.scratch is not None and not await aiofiles.os.path.isdir(build.scratch):
        raise UsageError(f"{build.scratch}: the scratch folder does not exist")
    if is_url(output) and not is_bucket(output):
        raise UsageError(
            f"{display_name(output)}: cannot write there; give a path, or an s3://, gs:// or az:// "
            "URL"
        )
    if os.path.basename(display_name(output)) == MANIFEST_NAME:  # readers accept this name too
        return parent(output) + os.sep
    return output


async def is_folder(output: str) -> bool:
    """Whether an output is the place of a collection, and not of one file. Safe to cancel."""
    if output.endswith(os.sep):
        return True
    return await (holds_collection(output) if is_url(output) else aiofiles.os.path.isdir(output))


def _build_one(build: Build, old: Info | None, file: Path) -> BuildSummary:
    """Builds the index as a local file, which in an append holds the `old` one."""

    def blocks() -> Iterator[RecordBlock]:
        has_lines = bool(old) and run_blocking(tell_old_names(reader, path), build.check_stop)
        yield from stamped(reader)
        if old:
            warn_of_forgotten_options(build, old, reader, reader.formats, has_lines)
        found = {
            "formats": reader.formats,
            "encodings": reader.encodings,
            "warnings": build.warnings,
        }
        build.notes.update({kind: list(texts) for kind, texts in found.items()})

    path = str(file.absolute())
    if old and build.skip_indexed and not (build := without_indexed(build, path)).inputs:
        return build.summary((), (), old)
    with explaining_windows(build.budget, sharded=False), build.reader() as reader:
        shaped = build.shaped(reader.alphabet, old).beside(reader)
        shaped = replace(shaped, output=file, fingerprint=reader.fingerprint, size=reader.size)
        try:
            info = Info.of(build_file(shaped, blocks()))
        except NoSymbolsError:
            raise no_symbols(build.inputs, build.reading) from None
    build.warnings[:] = build.notes["warnings"]
    return build.summary(build.notes["formats"], build.notes["encodings"], info)


_SCRATCH_VERSION = 5  # a checkpoint of another version is not resumed


def build_file(build: Build, blocks: Iterable[RecordBlock | Unplaced]) -> Header:
    """Builds within the budget, and renames the finished index into place.

    A build that resumes does not read `blocks`. Call it on a thread with no running event loop.
    """
    sizes = build.sizes or Sizes.of(build.budget)
    space = Workspace(Path(build.output), build.scratch)
    try:
        with space.locked():
            return _resume_or_start(build, sizes, space, blocks)
    except OSError as error:
        message = f"{build.output}: cannot write the index: {error.strerror or error}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message += "; make room, and run the same command again"
        elif build.scratch and str(error.filename).startswith(str(build.scratch)):
            message = f"{build.scratch}: cannot hold the scratch files: {error.strerror}"
        raise StorageError(message) from error


def _resume_or_start(
    build: Build, sizes: Sizes, space: Workspace, blocks: Iterable[RecordBlock | Unplaced]
) -> Header:
    """Runs the steps from the last checkpoint if it is this build's, or else from the start."""
    key = repr((VERSION, _SCRATCH_VERSION, build.fingerprint, build.alphabet, build.layout))
    state, done = (
        State.of(saved) if build.fingerprint and saved.get("key") == key else None
        for saved in (space.load(), space.finished())
    )
    if done:  # a crash after the rename must not append twice
        with suppress(StreamFMError):
            if (header := Stored(space.output).header).identity == done.finished:
                build.notes.update(done.notes)
                space.remove()
                return header
    space.refuse_existing(replace=build.force or build.append)
    base = Stored(space.output) if build.append and space.output.exists() else None
    if base:
        build = _inheriting(build, base.header)
    if state and state.base != (base and base.header.identity):
        state = None
    if state is None:
        space.remove()
        if build.size is not None:
            old_rows = base.header.rows if base else 0
            space.require_space(*disk_bytes(build.size, old_rows, sizes, build.layout))
    steps = Steps(build, sizes, space, base)
    durable = build.fingerprint is not None
    try:
        space.tidy()
        state = state or steps.read(blocks, key)
        build.notes.update(state.notes)
        state = replace(state, finished=None)
        while state.finished is None:
            space.save(asdict(state), steps.needs(state), durable)
            state = steps.advance(state)
        space.save(asdict(state), steps.needs(state), durable)
        build.approve(header := Stored(space.partial).header)
        build.check_stop()
        space.publish(replace=build.force or base is not None)
    except BaseException as error:
        if durable and space.load() and not isinstance(error, IndexFormatError):
            space.abandon_step()
        else:
            space.remove()
        raise
    space.remove()
    return header


def _inheriting(build: Build, old: Header) -> Build:
    """The build with the old index's options. Refuses records that cannot join it."""
    if old.alphabet != build.alphabet:
        raise InputError(
            f"{build.output}: its alphabet is {old.alphabet}, and that of the new records is "
            f"{build.alphabet}; build a separate index for them"
        )
    if not old.has(Kind.RECORDS):
        raise UsageError(f"{build.output}: it lacks a section that appending needs; rebuild it")
    build = build.inheriting(Info.of(old))
    if old.has(Kind.TEXT):
        return replace(build, layout=replace(build.layout, text_shift=old[Kind.TEXT].shift))
    return build
