"""Builds a collection: first the shards that are missing, then the manifest, then tidies up.

Until the manifest is swapped, readers see the old collection whole; after it, the new one.
"""

from __future__ import annotations

import asyncio
import os
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial
from typing import TYPE_CHECKING

from streamfm.errors import IndexFormatError, InputError, StorageError, UsageError
from streamfm.format.header import MANIFEST_NAME
from streamfm.indexer.appending import tell_old_names, warn_of_forgotten_options, without_indexed
from streamfm.indexer.collection.folder import Folder
from streamfm.indexer.collection.shards import FinishedShard, Recipe, ShardBuilder
from streamfm.indexer.collection.workers import build_here, joined_warnings, spread
from streamfm.indexer.settings import Build, BuildSummary
from streamfm.inputs import RecordReader
from streamfm.inputs.records import no_symbols
from streamfm.inspection import read_records
from streamfm.shards.cluster import Cluster
from streamfm.shards.manifest import MAX_BYTES, Manifest
from streamfm.storage import (
    absolute,
    child,
    display_name,
    is_url,
    stored_size,
)
from streamfm.threads import run_in_thread

if TYPE_CHECKING:
    from distributed import Client


async def build_collection(
    build: Build, shard_size: int | None, scheduler: str | Client | None
) -> BuildSummary:
    """Builds or extends a collection, here or on a cluster.

    Cancelling waits for this process's work. The old manifest and the finished shards stay.
    """
    folder = await _folder_of(str(build.output))
    before = await folder.manifest()
    old = await _check_existing(build, folder, before)
    if base := old if build.append else None:
        build = build.inheriting(base.info)
    if (size := shard_size or (base.shard_size if base else None)) is None:
        raise UsageError(
            f"{folder.name}: a folder or URL holds a collection; give --shard-size, or name a file"
        )
    location, has_lines = child(folder.location, MANIFEST_NAME), False
    if base and build.skip_indexed:
        build = await run_in_thread(partial(without_indexed, build, location), build.stop)
        if not build.inputs:
            return build.summary((), (), base.info)
    async with AsyncExitStack() as stack:
        cluster = None if scheduler is None else await Cluster.connect(scheduler)
        if cluster:
            stack.push_async_callback(cluster.close)
        opening = partial(build.reader, sharded=True)
        reader = await run_in_thread(lambda: stack.enter_context(opening()), build.stop)
        build = build.shaped(reader.alphabet, base.info if base else None).beside(reader)
        recipe = Recipe(folder, build.alphabet, build.layout)
        await stack.enter_async_context(folder.claimed(build.scratch))
        if base:
            with suppress(StorageError, IndexFormatError):  # the new shards do not need the old
                has_lines = await tell_old_names(reader, location)
        builder = ShardBuilder(
            recipe, build.budget, build.threads, build.scratch, build.progress, build.stop
        )
        if cluster:
            outcomes = await spread(cluster, build, builder, reader, size)
        else:
            outcomes = [await run_in_thread(partial(build_here, builder, reader, size), build.stop)]
        if not (made := [shard for outcome in outcomes for shard in outcome.shards]):
            raise no_symbols(build.inputs, build.reading)
        new = (base or Manifest.empty(made[0][1], size)).extended(made)
        if base and {entry for entry, _ in made} <= set(base.shards):
            build.warnings.append(f"{folder.name} held these records already, so they count again")
        elif base and cluster:
            await _check_names(folder, made, reader)
        if old and new.shards != old.shards:
            build.refuse_existing()  # only the same input may mend a collection without --force
        await swap_manifest(build, folder, before, old, new)
    build.warnings.extend(joined_warnings(outcomes))
    formats = tuple(format for outcome in outcomes for format in outcome.formats)
    if base:
        warn_of_forgotten_options(build, base.info, reader, formats, has_lines)
    return build.summary(
        formats, [name for outcome in outcomes for name in outcome.encodings], new.info
    )


async def _check_names(folder: Folder, made: list[FinishedShard], reader: RecordReader) -> None:
    """Warns if the new shards repeat a name of the old ones.

    The workers may have read the input themselves, so the names are read from the shards.
    """
    for entry, _ in made:
        async with aclosing(read_records(child(folder.location, entry.path))) as blocks:
            async for block in blocks:
                reader.check_old_names(block.names, lambda _: folder.name)


async def _folder_of(output: str) -> Folder:
    name = display_name(output)
    if await _is_file(output.rstrip(os.sep)):
        raise UsageError(
            f"{name}: it is a file, and with --shard-size the output is a folder; remove it, or "
            "leave the option out"
        )
    return Folder(absolute(output), name)


async def _is_file(path: str) -> bool:
    """Whether a file or an object has this name. Readers would open it, not the collection."""
    if not is_url(path):
        return await asyncio.to_thread(lambda: os.path.lexists(path) and not os.path.isdir(path))
    with suppress(StorageError):  # only what lies under the prefix may be readable
        return path.count("/") > 2 and await stored_size(path) is not None
    return False


async def _check_existing(build: Build, folder: Folder, data: bytes | None) -> Manifest | None:
    """The old manifest, if there is a sound one. Refuses what this build may not touch."""
    if data is None:
        if not build.force and await folder.has_strangers():
            raise InputError(
                f"{folder.name}: it exists, and is no collection; choose another output, or use "
                "--force to build beside its files"
            )
        return None
    try:
        old = Manifest.unpack(data, display_name(child(folder.name, MANIFEST_NAME)))
    except IndexFormatError:
        if build.force:
            return None
        raise
    if not (build.append or build.force) and await _is_complete(folder, old):
        build.refuse_existing()
    return old


async def _is_complete(folder: Folder, manifest: Manifest) -> bool:
    for shard in manifest.shards:
        if await stored_size(child(folder.location, shard.path)) != shard.size:
            return False
    return True


async def swap_manifest(
    build: Build, folder: Folder, before: bytes | None, old: Manifest | None, new: Manifest
) -> None:
    """Publishes the `new` manifest, and removes the shards that only the `old` one listed.

    `before` is the old manifest's bytes. If the file no longer holds them, it raises
    `StorageError`.
    """
    if len(data := new.pack()) > MAX_BYTES:
        raise UsageError(f"{folder.name}: {len(new.shards):,} shards are too many; use larger ones")
    await folder.publish(data, before)
    try:
        await folder.sweep(
            [s.path for s in old.shards] if old else [], [s.path for s in new.shards]
        )
    except StorageError as error:
        build.warnings.append(f"{error}; the shards that the manifest does not list can be removed")
