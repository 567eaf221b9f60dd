"""Builds shards on a Dask cluster.

Where the input is many files that the workers see too, each worker reads a run of them. Otherwise
this process reads it, and leaves each part in the output for a worker while it reads the next.
"""

from __future__ import annotations

import asyncio
import os
from collections import deque
from contextlib import aclosing, closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from streamfm.errors import InputError, StorageError
from streamfm.inputs import RecordReader
from streamfm.inputs.files import Share
from streamfm.shards.catalog import absolute
from streamfm.shards.cluster import Cluster
from streamfm.shards.folder import remove
from streamfm.shards.job import Job, ReaderOptions, stoppable
from streamfm.shards.making import Made, Maker, Recipe
from streamfm.shards.parts import Part, cut
from streamfm.shards.tasks import Place
from streamfm.storage import child, is_url, open_source, stored_size, upload

#: Files larger than a shard go to workers whole if there is work for this many at once.
_LEAST_SPREAD = 16


@dataclass
class Outcome:
    """Shards, and what reading their input showed."""

    shards: list[Made] = field(default_factory=list)
    formats: tuple[str, ...] = ()
    encodings: tuple[str, ...] = ()
    warnings: dict[str, str] = field(default_factory=dict)  #: by kind


class UnseenError(Exception):
    """A worker does not see the files that were listed here."""


async def spread(
    cluster: Cluster, job: Job, maker: Maker, reader: RecordReader, size: int
) -> list[Outcome]:
    """Builds the missing shards. Cancelling abandons the tasks; finished shards stay."""
    if runs := await stoppable(partial(_runs, job, maker.recipe, reader, size), job.stop):
        with suppress(UnseenError):
            return await _by_files(cluster, job, runs)
    shards = await _by_parts(cluster, maker, reader, size)
    return [Outcome(shards, reader.formats, reader.encodings)]


@dataclass(frozen=True)
class _Run:
    """The task of reading consecutive files, and building their shards."""

    recipe: Recipe
    scratch: Path | None
    options: ReaderOptions
    share: Share
    size: int

    def __call__(self, place: Place) -> Outcome:
        maker = _maker(self.recipe, self.scratch, place)
        if not self.share.is_visible():
            raise UnseenError
        with RecordReader(self.share, stop=maker.stop, **self.options) as reader:
            shards = maker.shards(reader, self.size)
        return Outcome(shards, reader.formats, reader.encodings, reader.warnings)


def _runs(job: Job, recipe: Recipe, reader: RecordReader, size: int) -> list[_Run]:
    """Runs of files of about a shard each, or none if the input does not divide so."""
    files, symbols = reader.listed, reader.size
    if not symbols or not reader.model:
        return []
    sizes = np.array([file.size for file in files], np.float64)
    sizes *= symbols / max(sizes.sum(), 1)
    if sizes.max() > max(size, symbols / _LEAST_SPREAD):
        return []
    ends, runs, first = sizes.cumsum(), [], 0
    while first < len(files):
        start = ends[first] - sizes[first]
        last = min(int(np.searchsorted(ends, start + size)) + 1, len(files))
        last = len(files) if ends[last - 1] == ends[-1] else last  # empty files make no shard
        share = Share(files[first:last], absolute(""), reader.model, recipe.alphabet.kind)
        # A run of about one shard is not cut again, which would leave a sliver.
        most = size if ends[last - 1] - start >= 2 * size else 2 * size
        runs.append(_Run(recipe, job.scratch, job.options, share, most))
        first = last
    return runs


async def _by_files(cluster: Cluster, job: Job, runs: list[_Run]) -> list[Outcome]:
    with closing(cluster.group("build")) as group:
        waiting = deque(zip(runs, group.submit(runs), strict=True))
        done: list[tuple[_Run, Outcome]] = []
        while waiting:
            run, future = waiting.popleft()
            outcome = await cluster.result(future, f"the shard from {run.share.files[0].path}")
            group.release(future)
            if outcome.shards or not (done or waiting):
                done.append((run, outcome))
                job.progress("shards", len(done), len(done) + len(waiting))
                continue
            # Nothing in it can match, so its records join a neighbour's.
            one, two = (done.pop()[0], run) if done else (run, waiting.popleft()[0])
            run = replace(run, share=run.share._replace(files=one.share.files + two.share.files))
            waiting.appendleft((run, group.submit([run])[0]))
    return [outcome for _, outcome in done]


async def _by_parts(cluster: Cluster, maker: Maker, reader: RecordReader, size: int) -> list[Made]:
    recipe = maker.recipe
    waiting: deque[tuple[Part, Any]] = deque()
    made: list[Made] = []

    async def finish_first() -> None:
        _, future = waiting[0]
        made.append(await cluster.result(future, f"{recipe.folder.name}, shard {len(made) + 1}"))
        group.release(future)
        await remove(waiting.popleft()[0].location)
        maker.progress("shards", len(made), None)

    with (
        maker.temporary(beside_output=True) as spools,
        closing(cut(reader, size, recipe.alphabet, spools)) as parts,
    ):
        try:
            with closing(cluster.group("build")) as group:
                while part := await stoppable(partial(next, parts, None), maker.stop):
                    part = await _shared(part, recipe)
                    task = partial(_build_part, recipe, maker.scratch, part)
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


async def _shared(part: Part, recipe: Recipe) -> Part:
    """The part, where the workers can read it."""
    if not is_url(recipe.folder.location):
        return part
    url = child(recipe.folder.staging, os.path.basename(part.location))
    await upload(Path(part.location), url)
    await remove(part.location)
    return replace(part, location=url)


def _build_part(recipe: Recipe, scratch: Path | None, part: Part, place: Place) -> Made:
    maker = _maker(recipe, scratch, place)
    if not is_url(part.location):
        return maker.shard(part)
    with maker.temporary() as own:
        asyncio.run(_download(part.location, own / "part"))
        return maker.shard(replace(part, location=str(own / "part")))


async def _download(url: str, path: Path) -> None:
    if (size := await stored_size(url)) is None:
        raise StorageError(f"{url}: a worker finds no such object; do all use the same S3 server?")
    source = await open_source(url)
    try:
        with path.open("wb") as file:
            whole = source.read(np.array([0]), np.array([size]), buffer=16 << 20)
            async with aclosing(whole) as blocks:
                async for block in blocks:
                    file.write(block.data)
            if file.tell() != size:
                raise StorageError(f"{url}: it changed while it was read; build again")
    finally:
        await source.close()


def _maker(recipe: Recipe, scratch: Path | None, place: Place) -> Maker:
    """A worker's means. Its build stops at the first sign of progress that nobody waits for."""
    folder, stop = recipe.folder, Event()
    if not (is_url(folder.location) or os.path.isdir(folder.staging)):
        raise InputError(
            f"{folder.name}: a worker does not see this folder; build on storage that all share"
        )

    def watch(*_: object) -> None:
        if place.abandoned():
            stop.set()

    return Maker(recipe, place.budget, 1, scratch or place.scratch, watch, stop)
