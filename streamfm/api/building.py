"""Builds an index, or a collection, from users' files."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from streamfm.api.opening import read_info
from streamfm.building.build import Build, Progress, build_file
from streamfm.building.summary import BuildSummary
from streamfm.building.workspace import Workspace
from streamfm.errors import UsageError
from streamfm.index.info import Info
from streamfm.inputs import RecordBlock
from streamfm.pipeline.budget import Budget, parse_size, thread_count
from streamfm.shards.job import Job, ReaderOptions, stoppable
from streamfm.shards.manifest import NAME
from streamfm.storage import display_name, is_url, parent

if TYPE_CHECKING:
    from distributed import Client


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
    append: bool = False,
    shard_size: int | str | None = None,
    memory: int | str | Budget | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | Client | None = None,
    progress: Progress | None = None,
) -> BuildSummary:
    """Indexes files, folders or `"-"`. The output appears whole, or not at all.

    An existing output is refused, unless `force` replaces it or `append` adds to it. An append
    inherits `ignore_case`, `count_only` and `shard_size`. With `shard_size`, in symbols, the output
    is a collection: a folder or an `s3://` URL, whose shards a Dask `scheduler` may build.
    `progress` is called from any thread with a phase, the work done, and the total if known.

    Cancelling stops the build and waits for it. The old output stays, and a rerun resumes.
    """
    if isinstance(inputs, str | bytes | os.PathLike):
        raise TypeError("inputs must be a list of paths, not one path")
    if force and append:
        raise UsageError("--force replaces the output and --append adds to it; choose one")
    if (size := None if shard_size is None else parse_size(shard_size)) == 0:
        raise UsageError("--shard-size must be at least 1")
    job = Job(
        [os.fspath(path) for path in inputs],
        await asyncio.to_thread(_destination, os.fspath(output)),
        ReaderOptions(format=format, field=field, encoding=encoding, alphabet=alphabet),
        ignore_case,
        count_only,
        force,
        append,
        Budget.of(memory),
        thread_count(threads),
        None if scratch is None else Path(scratch),
        progress or (lambda phase, done, total: None),
        [],
        threading.Event(),
    )
    if scratch is not None and not await asyncio.to_thread(os.path.isdir, scratch):
        raise UsageError(f"{os.fspath(scratch)}: the scratch folder does not exist")
    many = size or is_url(job.output) or job.output.endswith(os.sep)
    if many or await asyncio.to_thread(os.path.isdir, job.output):
        from streamfm.shards.building import build_collection

        return await build_collection(job, size, scheduler)
    if scheduler is not None:
        raise UsageError("a cluster builds shards; give --shard-size, or leave --scheduler out")
    old = None
    if await asyncio.to_thread(os.path.lexists, job.output):
        if not await asyncio.to_thread(lambda: Workspace(Path(job.output), job.scratch).finished()):
            job.refuse_existing()  # else it may be this build's own, which died in tidying up
        if append:
            job.check_flags(old := await read_info(Path(job.output).absolute()))
    return await stoppable(partial(_build_one, job, old), job.stop)


def _destination(output: str) -> str:
    """The output itself or, for a manifest, its collection's folder."""
    if output in ("", "-"):
        raise UsageError("an index cannot go to standard output or an empty name; give -o a path")
    if os.path.basename(display_name(output)) == NAME:  # readers take this name for a collection
        return parent(output) + ("" if is_url(output) else os.sep)
    return output


def _build_one(job: Job, old: Info | None) -> BuildSummary:
    def blocks() -> Iterator[RecordBlock]:
        yield from reader
        found = {"formats": reader.formats, "encodings": reader.encodings, "warnings": job.warnings}
        build.notes.update({kind: list(texts) for kind, texts in found.items()})

    with job.reader() as reader:
        alphabet, layout = job.shape(reader.alphabet, old)
        build = Build(
            Path(job.output),
            alphabet,
            job.budget,
            job.threads,
            job.scratch,
            layout,
            job.progress,
            append=job.append,
            force=job.force,
            fingerprint=reader.fingerprint,
            size=reader.size,
            stop=job.stop,
        )
        info = Info.of(build_file(build, blocks()))
    job.warnings[:] = build.notes["warnings"]
    return job.summary(build.notes["formats"], build.notes["encodings"], info)
