"""Gives a collection its runner."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamfm.errors import UsageError
from streamfm.pipeline.budget import Budget
from streamfm.pipeline.workers import Workers
from streamfm.shards.catalog import Catalog
from streamfm.shards.cluster import Cluster
from streamfm.shards.collection import Collection
from streamfm.shards.local import Local
from streamfm.shards.remote import Remote

if TYPE_CHECKING:
    from distributed import Client


async def open_collection(
    catalog: Catalog,
    budget: Budget,
    resident: int | None,
    workers: Workers,
    scheduler: str | Client | None,
) -> Collection:
    """Reads no shard yet. Cancelling leaves no connection to the cluster."""
    if scheduler is None:
        return Collection(
            catalog, Local(catalog.shards, budget, resident, workers), budget, workers
        )
    if catalog.shards[0].location != catalog.shards[0].name:
        raise UsageError(
            f"{catalog.name}: the URL has a password or a query, and those are never sent to a "
            "cluster; use s3://, where each worker has its own credentials"
        )
    cluster = await Cluster.connect(scheduler)
    try:
        _, share = await cluster.capacity()
        runner = Remote(cluster, budget, share, resident, workers)
        return Collection(catalog, runner, budget, workers)
    except BaseException:
        await cluster.close()
        raise
