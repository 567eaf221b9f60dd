"""Has the workers of a Dask cluster build the shards.

If there are many files, and the workers see them too, each reads some consecutive ones. Otherwise
this process reads the input, and leaves each part in the output's folder for a worker.
"""

from __future__ import annotations

import os
from collections import deque
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from streamfm.errors import InputError, StorageError
from streamfm.indexer.collection.parts import ShardInput, cut
from streamfm.indexer.collection.shards import FinishedShard, Recipe, ShardBuilder
from streamfm.indexer.settings import Build, window_limit
from streamfm.indexer.stamps import stamped
from streamfm.inputs import InputOptions, RecordReader
from streamfm.inputs.allowance import naming_the_cap
from streamfm.inputs.files import FileShare
from streamfm.shards.cluster import Allowance, Cluster
from streamfm.storage import (
    absolute,
    child,
    display_name,
    download,
    is_url,
    remove,
    stored_size,
    upload,
)
from streamfm.threads import run_blocking, run_in_thread

#: Files larger than a shard go to workers whole if there is work for this many at once.
_LEAST_SPREAD = 16


@dataclass
class Outcome:
    """Shards, and what reading their input showed."""

    shards: list[FinishedShard] = field(default_factory=list)
    formats: tuple[str, ...] = ()
    encodings: tuple[str, ...] = ()
    warnings: dict[str, str] = field(default_factory=dict)  #: by kind


def joined_warnings(outcomes: list[Outcome]) -> list[str]:
    """The first warning of each kind, with a note if other tasks gave one too.

    A count in a warning covers only the files of its own task.
    """
    by_kind: dict[str, list[str]] = {}
    for outcome in outcomes:
        for kind, text in outcome.warnings.items():
            by_kind.setdefault(kind, []).append(text)
    return [
        f"{first} The like was found in {len(others):,} more of the workers' shares of the input."
        if others
        else first
        for first, *others in by_kind.values()
    ]


class UnseenError(Exception):
    """A worker does not see the files that were listed here."""


def build_here(builder: ShardBuilder, reader: RecordReader, size: int, origin: str = "") -> Outcome:
    """Builds the shards in this process. It blocks. Relative paths start from `origin`."""
    shards = builder.shards(stamped(reader, origin), size, lambda: reader.window)
    return Outcome(shards, reader.formats, reader.encodings, reader.warnings)


async def spread(
    cluster: Cluster, build: Build, builder: ShardBuilder, reader: RecordReader, size: int
) -> list[Outcome]:
    """Builds the missing shards. Cancelling abandons the tasks; finished shards stay."""
    if tasks := await run_in_thread(
        partial(_file_tasks, build, builder.recipe, reader, size), build.stop
    ):
        with suppress(UnseenError):
            return await _by_files(cluster, build, tasks)
    shards = await _by_parts(cluster, builder, reader, size)
    return [Outcome(shards, reader.formats, reader.encodings)]


@dataclass(frozen=True)
class _FilesTask:
    """The task of reading consecutive files, and building their shards."""

    recipe: Recipe
    scratch: Path | None
    options: InputOptions
    share: FileShare
    size: int

    def __call__(self, allowance: Allowance) -> Outcome:
        builder = worker_builder(self.recipe, self.scratch, allowance)
        if not self.share.is_visible():
            raise UnseenError
        limit = window_limit(builder.budget, sharded=True)
        options = replace(self.options, window_limit=limit, scratch=builder.scratch)
        with (
            naming_the_cap(lambda _: "a worker with that much more memory"),
            RecordReader(self.share, options, stop=builder.stop) as reader,
        ):
            return build_here(builder, reader, self.size, self.share.origin)


def _file_tasks(build: Build, recipe: Recipe, reader: RecordReader, size: int) -> list[_FilesTask]:
    """Divides the files into tasks of about a shard each. There are none if that is impossible."""
    files, symbols = reader.listed, reader.size
    has_secrets = any(is_url(f.path) and f.path != display_name(f.path) for f in files)
    if has_secrets:  # a password or a query is never sent to a worker
        return []
    if not (symbols and reader.model and reader.is_divisible):
        return []
    sizes = np.array([file.size for file in files], np.float64)
    sizes *= symbols / max(sizes.sum(), 1)
    if sizes.max() > max(size, symbols / _LEAST_SPREAD):
        return []
    ends, tasks, first = sizes.cumsum(), [], 0
    while first < len(files):
        start = ends[first] - sizes[first]
        last = min(int(np.searchsorted(ends, start + size)) + 1, len(files))
        last = len(files) if ends[last - 1] == ends[-1] else last  # empty files make no shard
        share = FileShare(files[first:last], absolute(""), reader.model, recipe.alphabet.kind)
        # Files of about one shard are not cut again, which would leave a sliver.
        most = size if ends[last - 1] - start >= 2 * size else 2 * size
        tasks.append(
            _FilesTask(recipe, build.scratch, build.input_options(sharded=True), share, most)
        )
        first = last
    return tasks


async def _by_files(cluster: Cluster, build: Build, tasks: list[_FilesTask]) -> list[Outcome]:
    """Has the workers read the files themselves, and build their shards."""
    with closing(cluster.group("build")) as group:
        waiting = deque(zip(tasks, group.submit(tasks), strict=True))
        done: list[tuple[_FilesTask, Outcome]] = []
        while waiting:
            task, future = waiting.popleft()
            first = display_name(task.share.files[0].path)
            outcome = await cluster.result(future, f"the shard from {first}")
            group.release(future)
            if outcome.shards or not (done or waiting):
                done.append((task, outcome))
                build.progress("shards", len(done), len(done) + len(waiting))
                continue
            # Nothing in it can match, so its records join a neighbour's.
            one, two = (done.pop()[0], task) if done else (task, waiting.popleft()[0])
            task = replace(task, share=task.share._replace(files=one.share.files + two.share.files))
            waiting.appendleft((task, group.submit([task])[0]))
    return [outcome for _, outcome in done]


async def _by_parts(
    cluster: Cluster, builder: ShardBuilder, reader: RecordReader, size: int
) -> list[FinishedShard]:
    """Reads the input here, and has the workers build a shard from each part."""
    recipe = builder.recipe
    waiting: deque[tuple[ShardInput, Any]] = deque()
    made: list[FinishedShard] = []

    async def finish_first() -> None:
        _, future = waiting[0]
        made.append(await cluster.result(future, f"{recipe.folder.name}, shard {len(made) + 1}"))
        group.release(future)
        await recipe.folder.discard(waiting.popleft()[0].location)
        builder.progress("shards", len(made), None)

    with (
        builder.temporary(beside_output=True) as spools,
        closing(cut(stamped(reader), size, recipe.alphabet, spools)) as parts,
    ):
        try:
            with closing(cluster.group("build")) as group:
                while part := await run_in_thread(partial(next, parts, None), builder.stop):
                    part = await _shared(part, recipe)
                    task = partial(_build_part, recipe, builder.scratch, part)
                    waiting.append((part, group.submit([task])[0]))
                    while len(waiting) > 2 * (await cluster.capacity())[0]:
                        await finish_first()
                while waiting:
                    await finish_first()
        finally:
            with suppress(StorageError):
                for part, _ in waiting:
                    await remove(part.location)
    return made


async def _shared(part: ShardInput, recipe: Recipe) -> ShardInput:
    """Moves a part to where the workers can read it, and returns it with its new location."""
    if not is_url(recipe.folder.location):
        return part
    url = child(recipe.folder.staging, os.path.basename(part.location))
    await upload(Path(part.location), url)
    await remove(part.location)
    return replace(part, location=url)


def _build_part(
    recipe: Recipe, scratch: Path | None, part: ShardInput, allowance: Allowance
) -> FinishedShard:
    builder = worker_builder(recipe, scratch, allowance)
    if not is_url(part.location):
        return builder.shard(part)
    with builder.temporary() as folder:
        if (size := run_blocking(stored_size(part.location))) is None:
            raise StorageError(
                f"{part.location}: a worker finds no such object; do all use the same server?"
            )
        run_blocking(download(part.location, folder / "part", size))
        return builder.shard(replace(part, location=str(folder / "part")))


def worker_builder(recipe: Recipe, scratch: Path | None, allowance: Allowance) -> ShardBuilder:
    """The builder for a worker's task. It stops once the client no longer waits for the task."""
    folder, stop = recipe.folder, Event()
    if not (is_url(folder.location) or os.path.isdir(folder.staging)):
        raise InputError(
            f"{folder.name}: a worker does not see this folder; build on storage that all share"
        )

    def watch(*_: object) -> None:
        if allowance.abandoned():
            stop.set()

    return ShardBuilder(recipe, allowance.budget, 1, scratch or allowance.scratch, watch, stop)
