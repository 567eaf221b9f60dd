"""What a query runs on: one index file, or the shards of a collection."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.budget import Budget
from streamfm.errors import OnePassError
from streamfm.format.alphabet import Alphabet
from streamfm.format.records import Records
from streamfm.pipeline.info import Info
from streamfm.threads import Workers

if TYPE_CHECKING:
    from streamfm.pipeline.index_file import IndexFile

R = TypeVar("R")


class Traffic(NamedTuple):
    """What has been read so far."""

    passes: int
    reads: int
    bytes_read: int


class Sink(ABC):
    """Takes hits in any order, on any thread. A *label* tells whose hit it is."""

    @abstractmethod
    def add(self, labels: Ints, positions: Ints) -> None:
        """Takes the positions of some hits."""

    def defer(self, labels: Ints, rows: Ints, sizes: Ints) -> bool:
        """Offers runs of rows before they are walked. True if the sink has that done elsewhere."""
        return False


class Operation(ABC, Generic[R]):
    """The part of a query that runs on each file. It changes nothing, so it may run twice."""

    @abstractmethod
    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> R:
        """The result for one file. The caller holds `held_bytes` of the working memory."""

    @abstractmethod
    def combine(self, one: R, other: R) -> R:
        """The result for two sets of shards, from that for each."""


class Backend(ABC):
    """It serves one call at a time. Cancelling a call abandons it, and leaves the backend usable.

    A *position* counts through all records, each taking its length and one more.
    """

    name: str
    info: Info
    alphabet: Alphabet
    budget: Budget
    workers: Workers
    working_bytes: int  #: the memory that one call and its caller's batch may take together

    def __init__(self) -> None:
        self.mutex = asyncio.Lock()  #: shared with the backend that replaces this one
        self.refusal: Callable[[], Exception] | None = None  #: set once it is closed or replaced

    @asynccontextmanager
    async def lock(self) -> AsyncIterator[None]:
        """Locks the backend for the caller's exclusive use. Never hold it while yielding."""
        async with self.mutex:
            if self.refusal:
                raise self.refusal()
            yield

    @property
    def batch_limit(self) -> int:
        """The cost of the largest batch that is worth gathering."""
        return self.working_bytes

    @property
    @abstractmethod
    def traffic(self) -> Traffic:
        """What has been read so far."""

    @abstractmethod
    def costs(self, lengths: Ints) -> Ints:
        """The bytes that a search for a pattern of each length is expected to take."""

    def one_pass(self, *, locating: bool = False) -> bool:
        """Whether what counting, or locating, reads can be read only once."""
        return False

    def second_pass_error(
        self, why: str, *, locating: bool = False, needed: int | None = None
    ) -> OnePassError:
        """The refusal of a job that needs a second pass, or else `needed` bytes to work in."""
        return OnePassError(f"{self.name}: {why}")

    def require_one_file(self, purpose: str) -> None:
        """Refuses a collection."""
        return

    @abstractmethod
    async def run(
        self, operation: Operation[R], patterns: Strings, held_bytes: int, sink: Sink | None = None
    ) -> R:
        """Runs an operation on every file, and combines the results."""

    @abstractmethod
    async def records_at(self, positions: Ints) -> Records:
        """The records that hold these ascending positions, each once."""

    @abstractmethod
    def records(self) -> AsyncGenerator[Records]:
        """Every record, in order."""

    @abstractmethod
    async def read(self, starts: Ints, ends: Ints) -> Bytes:
        """The text of these ranges of positions, end to end. Each lies within one record."""

    @abstractmethod
    async def replaced(self) -> bool:
        """Whether opening the same location now would give another index."""

    @abstractmethod
    async def close(self) -> None:
        """Releases every handle and thread."""
