"""Builds a collection: first the shards that are missing, then the manifest, then tidies up.

Until the manifest is swapped, readers see the old collection whole; after it, the new one.
"""

from __future__ import annotations

import asyncio
import os
from contextlib import AsyncExitStack
from functools import partial
from typing import TYPE_CHECKING

from streamfm.building.summary import BuildSummary
from streamfm.errors import IndexFormatError, InputError, StorageError, UsageError
from streamfm.inputs import RecordReader
from streamfm.shards.catalog import absolute
from streamfm.shards.cluster import Cluster
from streamfm.shards.folder import Folder
from streamfm.shards.job import Job, stoppable
from streamfm.shards.making import Maker, Recipe
from streamfm.shards.manifest import MAX_BYTES, NAME, Manifest
from streamfm.shards.spreading import Outcome, spread
from streamfm.storage import child, display_name, is_url, stored_size

if TYPE_CHECKING:
    from distributed import Client


async def build_collection(
    job: Job, shard_size: int | None, scheduler: str | Client | None
) -> BuildSummary:
    """Cancelling waits for this process's work. The old manifest and the finished shards stay."""
    folder = await _folder_of(job.output)
    before = await folder.manifest()
    old = await _check_existing(job, folder, before)
    base = old if job.append else None
    if (size := shard_size or (base.shard_size if base else None)) is None:
        raise UsageError(
            f"{folder.name}: a folder or URL holds a collection; give --shard-size, or name a file"
        )
    async with AsyncExitStack() as stack:
        cluster = None if scheduler is None else await Cluster.connect(scheduler)
        if cluster:
            stack.push_async_callback(cluster.close)
        reader = await stoppable(lambda: stack.enter_context(job.reader()), job.stop)
        recipe = Recipe(folder, *job.shape(reader.alphabet, base.info if base else None))
        await stack.enter_async_context(folder.claimed(job.scratch))
        maker = Maker(recipe, job.budget, job.threads, job.scratch, job.progress, job.stop)
        if cluster:
            outcomes = await spread(cluster, job, maker, reader, size)
        else:
            outcomes = [await stoppable(partial(_build_here, maker, reader, size), job.stop)]
        if not (made := [shard for outcome in outcomes for shard in outcome.shards]):
            raise InputError("there are no symbols to index")
        new = (base or Manifest.empty(made[0][1], size)).extended(made)
        if base and {entry for entry, _ in made} <= set(base.shards):
            job.warnings.append(f"{folder.name} held these records already, so they count again")
        if old and new.shards != old.shards:
            job.refuse_existing()  # it was to be mended, but this is other input
        await _swap(job, folder, before, old, new)
    warnings = {kind: text for own in outcomes[::-1] for kind, text in own.warnings.items()}
    job.warnings.extend(warnings.values())
    formats = [format for outcome in outcomes for format in outcome.formats]
    return job.summary(formats, [name for own in outcomes for name in own.encodings], new.info)


def _build_here(maker: Maker, reader: RecordReader, size: int) -> Outcome:
    return Outcome(maker.shards(reader, size), reader.formats, reader.encodings)


async def _folder_of(output: str) -> Folder:
    name = display_name(output)
    if is_url(output) and not output.lower().startswith("s3://"):
        raise UsageError(f"{name}: cannot write there; give a folder or an s3:// URL")
    path = output.rstrip(os.sep)
    if await asyncio.to_thread(lambda: os.path.lexists(path) and not os.path.isdir(path)):
        raise UsageError(
            f"{name}: it is a file, and with --shard-size the output is a folder; remove it, or "
            "leave the option out"
        )
    return Folder(absolute(output), name)


async def _check_existing(job: Job, folder: Folder, data: bytes | None) -> Manifest | None:
    """The old manifest, if there is a sound one. Refuses what this job may not touch."""
    if data is None:
        if not job.force and await folder.has_strangers():
            raise InputError(
                f"{folder.name}: it exists, and is no collection; choose another output, or use "
                "--force to build beside its files"
            )
        return None
    try:
        old = Manifest.unpack(data, display_name(child(folder.name, NAME)))
    except IndexFormatError:
        if job.force:
            return None
        raise
    if job.append:
        job.check_flags(old.info)
    elif not job.force and await _is_complete(folder, old):
        job.refuse_existing()
    return old


async def _is_complete(folder: Folder, manifest: Manifest) -> bool:
    for shard in manifest.shards:
        if await stored_size(child(folder.location, shard.path)) != shard.size:
            return False
    return True


async def _swap(
    job: Job, folder: Folder, before: bytes | None, old: Manifest | None, new: Manifest
) -> None:
    if len(data := new.pack()) > MAX_BYTES:
        raise UsageError(f"{folder.name}: {len(new.shards):,} shards are too many; use larger ones")
    if await folder.manifest() != before:
        raise StorageError(f"{folder.name}: another build changed it meanwhile; run this one again")
    await folder.publish(data)
    try:
        await folder.sweep(
            [s.path for s in old.shards] if old else [], [s.path for s in new.shards]
        )
    except StorageError as error:
        job.warnings.append(f"{error}; the shards that the manifest does not list can be removed")
