"""Replaces some shards of a collection by new ones that are built from them.

As in a build, the new shards come first, then the manifest is swapped, and then the old ones go.
"""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from streamfm.engine.info import Info
from streamfm.engine.producer import Producer
from streamfm.errors import InputError, StorageError
from streamfm.indexer.collection.building import swap_manifest
from streamfm.indexer.collection.folder import Folder
from streamfm.indexer.collection.shards import FinishedShard, Recipe, ShardBuilder
from streamfm.indexer.collection.workers import worker_builder
from streamfm.indexer.driver import destination
from streamfm.indexer.recover.records import OldIndex, Rebuild
from streamfm.indexer.settings import Build, NoSymbolsError
from streamfm.inspection import open_either
from streamfm.shards.cluster import Allowance, Cluster
from streamfm.shards.manifest import Catalog, Manifest
from streamfm.storage import display_name
from streamfm.threads import run_in_thread

if TYPE_CHECKING:
    from distributed import Client

#: Neighbouring shards that are to become one.
ShardGroup = list[OldIndex]
_log = logging.getLogger("streamfm.build")


def groups_to_merge(olds: Sequence[OldIndex], most: int | None) -> list[ShardGroup]:
    """Divides the shards into groups of neighbours that are to be merged.

    A group has up to `most` symbols. Without a limit, each group is at least twice as large as
    the next. A shard then grows by at least half whenever later ones join it, so each symbol is
    rewritten only a logarithmic number of times.
    """
    groups: list[ShardGroup] = []
    sizes: list[int] = []
    for old in olds:
        group, size = [old], old.symbols
        while groups and (sizes[-1] < 2 * size if most is None else sizes[-1] + size <= most):
            group, size = groups.pop() + group, sizes.pop() + size
        groups.append(group)
        sizes.append(size)
    return groups


async def old_indexes(location: str) -> list[OldIndex]:
    """The file there, or the shards of the collection. Cancelling leaves nothing open."""
    async with await open_either(location) as found:
        if isinstance(found, Producer):
            found.check_size()
            return [OldIndex(location, found.header)]
        return await _shards_of(found)


async def _shards_of(catalog: Catalog) -> list[OldIndex]:
    olds = []
    for shard in catalog.shards:
        async with shard.opened(searched=False) as producer:
            olds.append(OldIndex(shard.location, producer.header))
    return olds


@dataclass
class Rewrite:
    """A collection that is being rewritten. It is locked, if its storage has locks."""

    build: Build
    folder: Folder
    before: bytes  #: the manifest's file
    manifest: Manifest
    olds: list[OldIndex]

    @classmethod
    @asynccontextmanager
    async def of(cls, build: Build, location: str) -> AsyncIterator[Rewrite]:
        """Claims the collection in this folder, and reads its shards' headers."""
        await destination(build)
        folder = Folder(location, display_name(build.output))
        async with folder.claimed(build.scratch):
            before = await folder.manifest() or b""
            async with await Catalog.open(location, build.budget) as catalog:
                if Manifest.unpack(before, catalog.source.name) != catalog.manifest:
                    raise StorageError(f"{folder.name}: another build changed it; run this again")
                olds = await _shards_of(catalog)
            yield cls(build, folder, before, catalog.manifest, olds)

    async def run(
        self, groups: list[ShardGroup], scheduler: str | Client | None
    ) -> tuple[int, Info]:
        """Makes a shard of each group. Returns how many old ones are gone, and the new facts.

        A group of one that loses no record stays as it is. Cancelling leaves the old collection.
        """
        groups = [group for group in groups if any(old.records for old in group)]
        entries = zip(self.olds, self.manifest.shards, strict=True)
        made: dict[str, FinishedShard | None] = {
            Rebuild([old]).digest: (entry, Info.of(old.header)) for old, entry in entries
        }
        kept = set(made)
        async with AsyncExitStack() as stack:
            cluster = None if scheduler is None else await Cluster.connect(scheduler)
            if cluster:
                stack.push_async_callback(cluster.close)
            while waiting := [r for r in map(Rebuild, groups) if r.digest not in made]:
                shards = await self._built(waiting, cluster)
                made.update(zip([rebuild.digest for rebuild in waiting], shards, strict=True))
                groups = self._joining_unsearchable(groups, made)
        digests = [Rebuild(group).digest for group in groups]
        listed = [shard for digest in digests if (shard := made[digest])]
        new = Manifest.empty(listed[0][1], self.manifest.shard_size).extended(listed)
        if new.shards != self.manifest.shards:
            await swap_manifest(self.build, self.folder, self.before, self.manifest, new)
            self.manifest = new
        else:  # the last run may have died before it tidied up
            await self.folder.sweep([], [shard.path for shard in new.shards])
        return len(self.olds) - sum(digest in kept for digest in digests), new.info

    async def remove_unlisted(self) -> None:
        """Removes the shards that interrupted work has left, since they may hold any record.

        In a bucket they could be those of a build that is running, so there it only warns.
        """
        listed = [shard.path for shard in self.manifest.shards]
        await self.folder.sweep([], listed)
        with suppress(StorageError):  # listing needs a permission of its own
            if strays := await self.folder.unlisted_objects(listed):
                _log.warning(
                    "%s: objects that the manifest does not list may still hold removed text; "
                    "delete them while no build runs. There are %d, such as %s.",
                    *(self.folder.name, len(strays), strays[0]),
                )

    async def _built(
        self, rebuilds: list[Rebuild], cluster: Cluster | None
    ) -> list[FinishedShard | None]:
        build, shards = self.build, []
        recipe = Recipe(self.folder, build.alphabet, build.layout)
        if cluster is None:
            means = build.budget, build.threads, build.scratch, build.progress, build.stop
            for rebuild in rebuilds:
                work = partial(_shard, ShardBuilder(recipe, *means), rebuild)
                shards.append(await run_in_thread(work, build.stop))
                build.progress("shards", len(shards), len(rebuilds))
            return shards
        with closing(cluster.group("rewrite")) as group:
            tasks = [partial(_on_worker, recipe, build.scratch, rebuild) for rebuild in rebuilds]
            for rebuild, future in zip(rebuilds, group.submit(tasks), strict=True):
                shards.append(await cluster.result(future, display_name(rebuild.olds[0].location)))
                build.progress("shards", len(shards), len(rebuilds))
        return shards

    def _joining_unsearchable(
        self, groups: list[ShardGroup], made: dict[str, FinishedShard | None]
    ) -> list[ShardGroup]:
        """The groups, with each one in which nothing can match joined to a neighbour.

        Such a group cannot be a shard, since an index needs a symbol that can match.
        """
        joined: list[ShardGroup] = []
        orphans: ShardGroup = []
        for group in groups:
            if made[Rebuild(group).digest] is None:
                orphans += group
            else:
                joined.append(orphans + group)
                orphans = []
        if not joined:
            raise nothing_left(self.folder.name)
        joined[-1] += orphans
        return joined


def nothing_left(index: str) -> InputError:
    """The error for a removal that leaves only records in which nothing can match."""
    return InputError(
        f"{index}: the records that would stay have no symbol that can match, and an index needs "
        "one; delete the index instead"
    )


def _shard(builder: ShardBuilder, rebuild: Rebuild) -> FinishedShard | None:
    with suppress(NoSymbolsError):
        return builder.shard(rebuild)
    return None


def _on_worker(
    recipe: Recipe, scratch: Path | None, rebuild: Rebuild, allowance: Allowance
) -> FinishedShard | None:
    return _shard(worker_builder(recipe, scratch, allowance), rebuild)
