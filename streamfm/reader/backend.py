"""What a session asks: one index file, or the shards of a collection."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

from streamfm.arrays import Ints, Strings
from streamfm.engine.costs import CostModel
from streamfm.engine.info import Info
from streamfm.engine.parts import Parts
from streamfm.engine.resources import Resources, Traffic
from streamfm.errors import OnePassError
from streamfm.format.alphabet import Alphabet
from streamfm.format.records import Records
from streamfm.format.where import Test
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.threads import Gate

R = TypeVar("R")
_ALL_CALLS = 1 << 30
_PLACE_BYTES = 256  # of a position or a range, while its record or its text is fetched


class Operation(ABC, Generic[R]):
    """The part of a query that runs on each file. It changes nothing, so it may run twice."""

    @abstractmethod
    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[R]:
        """One file's result for each part. Hits, which may be any number, go to the sink."""

    @property
    def tests(self) -> Sequence[Test]:
        """What a record must pass. A shard in which none can is not opened."""
        return ()

    def nothing(self, patterns: Parts[Strings]) -> Parts[R]:
        """The results if no record passes the `tests`."""
        raise NotImplementedError

    @abstractmethod
    def combine(self, one: R, other: R) -> R:
        """The result of a part for two sets of shards, from that for each."""


class Backend(ABC):
    """Runs calls side by side as far as their memory allows, and the others in turn.

    Small calls have a little memory of their own, so they never wait for a large one. Cancelling
    a call abandons it, and leaves the backend usable. A *position* counts through all records,
    each taking its length and one more.
    """

    def __init__(self, name: str, info: Info, costs: CostModel, resources: Resources) -> None:
        self.name, self.info, self.costs = name, info, costs
        self.alphabet = Alphabet.of(info.alphabet, info.ignore_case, info.normalized)
        self.resources, self.budget, self.workers = resources, resources.budget, resources.workers
        self.working_bytes = costs.working_bytes  #: for the calls and their callers' batches
        #: If batches are sent elsewhere to be searched, the most symbols in one that is spilled.
        self.most_sent: int | None = None
        self.refusal: Callable[[], Exception] | None = None  #: set once it is closed or replaced
        self._calls = Gate(_ALL_CALLS)
        self._small, self._large = Gate(self.working_bytes // 16), Gate(self.working_bytes)

    async def run(
        self, operation: Operation[R], patterns: Parts[Strings], sink: Sink | None = None
    ) -> Parts[R]:
        """Runs an operation on every file, and combines the results of each part."""
        size = self._batch_bytes(patterns)
        if sink and not patterns.interactive:  # nobody knows yet how many hits there are
            size += self.working_bytes * 3 // 4
        async with self.admitted(size) as others:
            return await self._run(operation, patterns.sparing(others), sink or Sink())

    async def records(self, positions: Ints, fields: Sequence[str]) -> Records:
        """The records that hold these ascending positions, each once, with these fields."""
        async with self.admitted(self._places_bytes(len(positions))):
            return await self._records(positions, fields)

    async def text(self, starts: Ints, ends: Ints) -> Strings:
        """The text of ranges of positions. Each lies within one record."""
        async with self.admitted(self._places_bytes(len(starts), int((ends - starts).sum()))):
            return await self._text(starts, ends)

    def _batch_bytes(self, patterns: Parts[Strings]) -> int:
        """What searching for the patterns takes, hits aside."""
        states = sum(part.state_bytes for part in patterns.parts)
        return states + patterns.steps * self.costs.step_bytes

    @staticmethod
    def _places_bytes(places: int, symbols: int = 0) -> int:
        """What fetching the records of so many positions takes, or so much text at them."""
        return _PLACE_BYTES * places + 4 * symbols

    @asynccontextmanager
    async def admitted(self, size: int) -> AsyncIterator[int]:
        """Waits until a call may take `size` bytes, and gives the bytes that others hold.

        Never stay in this block while yielding to the user, who may make another call.
        """
        gate = self._small if size <= self._small.capacity // 2 else self._large
        async with self._calls.entered(1), gate.entered(size := min(size, gate.capacity)):
            if self.refusal:
                raise self.refusal()
            yield gate.used - size

    async def retire(self, refusal: Callable[[], Exception]) -> None:
        """Refuses later calls, waits for those in hand, and releases every handle."""
        self.refusal = refusal
        async with self._calls.entered(_ALL_CALLS):
            await self._close()

    def batch_limits(self, passes: int, earlier: int) -> tuple[int, int]:
        """See `CostModel.batch_limits`."""
        return self.costs.batch_limits(passes, earlier)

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

    @property
    @abstractmethod
    def traffic(self) -> Traffic:
        """What has been read so far."""

    @abstractmethod
    def all_records(self) -> AsyncGenerator[Records]:
        """Every record, in order. The caller must be `admitted`."""

    @abstractmethod
    async def replaced(self) -> bool:
        """Whether opening the same location now would give another index."""

    @abstractmethod
    async def _run(
        self, operation: Operation[R], patterns: Parts[Strings], sink: Sink
    ) -> Parts[R]: ...

    @abstractmethod
    async def _records(self, positions: Ints, fields: Sequence[str]) -> Records: ...

    @abstractmethod
    async def _text(self, starts: Ints, ends: Ints) -> Strings: ...

    @abstractmethod
    async def _close(self) -> None: ...


class IndexFile(Backend):
    """The backend of one file."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self._store = reader, reader.store
        super().__init__(reader.name, reader.info, reader.costs, reader.store.resources)

    def one_pass(self, *, locating: bool = False) -> bool:
        return self._store.one_pass(self._store.end_of(locating))

    def second_pass_error(
        self, why: str, *, locating: bool = False, needed: int | None = None
    ) -> OnePassError:
        return self._store.second_pass_error(why, self._store.end_of(locating), needed)

    @property
    def traffic(self) -> Traffic:
        return self.reader.traffic

    def all_records(self) -> AsyncGenerator[Records]:
        return self.reader.all_records()

    async def replaced(self) -> bool:
        return await self._store.producer.source.replaced()

    async def _run(self, operation: Operation[R], patterns: Parts[Strings], sink: Sink) -> Parts[R]:
        return await operation.run(self.reader, patterns, sink)

    async def _records(self, positions: Ints, fields: Sequence[str]) -> Records:
        return await self.reader.records(positions, fields)

    async def _text(self, starts: Ints, ends: Ints) -> Strings:
        return await self.reader.text(starts, ends)

    async def _close(self) -> None:
        await self._store.producer.close()
