"""What runs the shards of a collection: this process, or Dask workers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Sequence,
)
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, TypeVar

from streamfm.arrays import Ints, Strings
from streamfm.budget import MIB
from streamfm.engine.parts import Parts
from streamfm.engine.resources import Resources, Traffic
from streamfm.reader.backend import Operation
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.shards.manifest import Shard
from streamfm.storage import Source

R = TypeVar("R")
#: A shard, and the arguments that are its own.
ShardCall = tuple[Shard, tuple[Any, ...]]
LEAST_WORK = 3 * MIB


class Runner(ABC):
    """Runs operations on shards. Cancelling or closing a run leaves the runner usable."""

    working_bytes: int  #: see `Backend`
    most_sent: int | None = None  #: likewise

    def __init__(self) -> None:
        self._passes: Counter[str] = Counter()
        self._reads = self._bytes_read = 0

    @property
    def traffic(self) -> Traffic:
        """Reads and bytes add up. A pass over each shard is one over the collection."""
        return Traffic(max(self._passes.values(), default=0), self._reads, self._bytes_read)

    def tally(self, shard: Shard, traffic: Traffic) -> None:
        """Counts what was read of a shard."""
        self._passes[shard.location] += traffic.passes
        self._reads += traffic.reads
        self._bytes_read += traffic.bytes_read

    @abstractmethod
    def call(
        self,
        operation: Callable[..., Awaitable[R]],
        calls: Iterable[ShardCall],
        size: int,
        *shared: Any,
    ) -> AsyncGenerator[tuple[Shard, R]]:
        """Yields `operation(reader, *shared, *arguments)` of each call, once and in order.

        All the calls together are expected to take `size` bytes, hits aside.
        """

    @abstractmethod
    def run(
        self,
        shards: Sequence[Shard],
        operation: Operation[R],
        patterns: Parts[Strings],
        size: int,
        sink: Sink,
    ) -> AsyncGenerator[Parts[R]]:
        """Yields the results of each shard. The sink gets positions in the collection."""

    @abstractmethod
    async def close(self) -> None:
        """Releases every handle."""


class ShardSink(Sink):
    """Turns a shard's positions into the collection's."""

    def __init__(self, sink: Sink, shard: Shard) -> None:
        self._sink, self._shard = sink, shard

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        self._sink.add(labels, positions + self._shard.first_position, *more)


@asynccontextmanager
async def reader_of(
    shard: Shard, resources: Resources, source: Source | None = None
) -> AsyncIterator[Reader]:
    """The shard, with its head loaded. Cancelling leaves nothing open."""
    async with shard.opened(source) as producer, AsyncExitStack() as stack:
        stack.push_async_callback(producer.close)
        yield await Reader.open(producer, resources)
