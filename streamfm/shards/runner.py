"""What the two ways to run shards have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from typing import Any, TypeVar

from streamfm.arrays import Ints
from streamfm.index.backend import Sink, Traffic
from streamfm.shards.catalog import Shard
from streamfm.shards.operations import Batch

R = TypeVar("R")
#: A shard, and the arguments that are its own.
Call = tuple[Shard, tuple[Any, ...]]


class Runner(ABC):
    """Runs operations on shards. Cancelling or closing a run abandons it, and no more."""

    work: int  #: see `Backend.work`

    def __init__(self) -> None:
        self._passes: Counter[Shard] = Counter()
        self._reads = self._bytes_read = 0

    @property
    def traffic(self) -> Traffic:
        """Reads and bytes add up. A pass over each shard is one over the collection."""
        return Traffic(max(self._passes.values(), default=0), self._reads, self._bytes_read)

    def tally(self, shard: Shard, traffic: Traffic) -> None:
        """Counts what was read of a shard."""
        self._passes[shard] += traffic.passes
        self._reads += traffic.reads
        self._bytes_read += traffic.bytes_read

    @abstractmethod
    def run(
        self, operation: Callable[..., Awaitable[R]], calls: Iterable[Call], *shared: Any
    ) -> AsyncGenerator[tuple[Shard, R]]:
        """Yields `operation(shard, *shared, *own)` of each call, once and in order."""

    @abstractmethod
    def locate(
        self, shards: Sequence[Shard], batch: Batch, limit: int, sink: Sink
    ) -> AsyncGenerator[tuple[Shard, Ints]]:
        """Yields each shard's counts, and hands over its hits in the collection's positions."""

    @abstractmethod
    async def close(self) -> None:
        """Releases every handle."""
