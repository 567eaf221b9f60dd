"""The few operations from which every query is made. One file offers them, and so do shards."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

from streamfm.arrays import Bytes, Ints
from streamfm.errors import OnePassError
from streamfm.format.alphabet import Alphabet
from streamfm.format.records import Records
from streamfm.index.info import Info
from streamfm.pipeline.budget import Budget
from streamfm.pipeline.workers import Workers
from streamfm.search.head import Spans

#: Takes hits in any order, on any thread: the number of each one's pattern, and its position.
Sink = Callable[[Ints, Ints], None]
#: Gives its holder the backend to itself. It is never held while yielding to a user.
Turn = Callable[[], AbstractAsyncContextManager[None]]


class Traffic(NamedTuple):
    """What has been read so far."""

    passes: int
    reads: int
    bytes_read: int


class Backend(ABC):
    """It serves one call at a time. Cancelling a call abandons it, and leaves the backend usable.

    A *position* counts through all records, each taking its length and one more. `held` is the
    memory that the caller holds during a call, which comes out of `work`.
    """

    name: str
    info: Info
    alphabet: Alphabet
    budget: Budget
    workers: Workers
    work: int  #: the bytes that one call and its caller's batch may take together

    @property
    def batch_limit(self) -> int:
        """The cost of the largest batch that is worth gathering."""
        return self.work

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
        self, why: str, *, locating: bool = False, work: int | None = None
    ) -> OnePassError:
        """The refusal of a job that needs more than `one_pass`, or else so much `work`."""
        return OnePassError(f"{self.name}: {why}")

    @abstractmethod
    async def count(self, spans: Spans, held: int) -> Ints:
        """How often each pattern occurs."""

    @abstractmethod
    async def intervals(self, spans: Spans, held: int) -> Ints:
        """The rows `(start, end)` of each pattern, or `(0, 0)`."""

    @abstractmethod
    async def longest_suffix(self, spans: Spans, held: int) -> Ints:
        """The length and the count of each pattern's longest suffix that occurs, or `(0, 0)`."""

    @abstractmethod
    async def estimate(self, spans: Spans) -> Ints:
        """A lower and an upper bound on each count."""

    @abstractmethod
    async def locate(self, spans: Spans, held: int, limit: int, sink: Sink) -> Ints:
        """Counts, and hands over all of a pattern's hits, or a fixed choice of `limit` or more."""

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
