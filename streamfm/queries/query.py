"""What defines a query: its options, its cost, how it runs, and the columns of its results.

The library, the command line, the consumer, collections and Dask all work from this definition.
"""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from streamfm.arrays import Bytes, Column, Ints, Strings
from streamfm.errors import CountOnlyError, UsageError
from streamfm.inputs import PatternBlock
from streamfm.jit import lean_kernel, unsigned
from streamfm.pipeline.backend import Backend, Operation
from streamfm.search.head import Spans

R = TypeVar("R")
T = TypeVar("T")
HUGE = 1 << 50  #: above any length or count; larger options mean the same
PATTERN = "name"  #: the column that says which pattern a row belongs to
SCORE = "score"  #: a column that only BED has, and JSON leaves out
#: Every query that has been imported, by its name in the consumer's messages.
QUERIES: dict[str, type[Query[Any, Any]]] = {}
#: The metadata of an option that no message may set.
LOCAL = {"local": True}
BATCH_COPIES = 2  #: of a batch while it is searched: itself, and what is left of its blocks
_COMPLEMENT = np.frombuffer(
    bytes(range(256)).translate(bytes.maketrans(b"ACGTUacgtu", b"TGCAAtgcaa")), np.uint8
)


@dataclass(frozen=True)
class Query(Operation[R], Generic[R, T]):
    """The fields of a subclass are its options. A file gives an `R`, and the user gets `T`s."""

    name: ClassVar[str]
    locating: ClassVar[bool] = False  #: whether it reads the samples and the records
    reads: ClassVar[bool] = True  #: whether it reads beyond the head

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            QUERIES[cls.name] = cls

    @property
    def strands(self) -> int:
        """How many strands of each pattern are searched."""
        return 2 if getattr(self, "both_strands", False) else 1

    def checked(self, backend: Backend) -> Self:
        """Refuses options that this index cannot serve, and fills in those that depend on it."""
        if self.strands == 2 and not backend.alphabet.is_dna:
            raise UsageError(
                f"{backend.name}: only DNA has two strands, and this index is of "
                f"{backend.alphabet.kind}"
            )
        if self.locating:
            require_samples(backend, self.name)
        return self

    def costs(self, backend: Backend, lengths: Ints) -> Ints:
        """The bytes that a pattern of each length is expected to take."""
        return self.strands * backend.costs(lengths) + (self.strands - 1) * 2 * lengths

    def most_patterns(self, backend: Backend) -> int:
        """How many patterns one batch may have, whatever they cost."""
        return HUGE

    def symbol_bytes(self, backend: Backend) -> int:
        """What each symbol of a long pattern takes, in work that cannot be divided."""
        return int(self.costs(backend, np.array([1 << 20]))[0]) >> 20

    @abstractmethod
    def answers(self, backend: Backend, batch: PatternBlock, first: int) -> AsyncGenerator[T]:
        """The results of a batch, in one or more blocks. `first` numbers its first pattern."""

    @abstractmethod
    def empty(self) -> T:
        """The results of no patterns."""

    @abstractmethod
    def table(self, results: T) -> dict[str, Column]:
        """The columns of a block. Unless it has a row per pattern, `PATTERN` numbers them."""

    def reply(self, results: T, rows: list[dict[str, Any]]) -> dict[str, Any]:
        """The consumer's reply for one pattern, given the rows of its table."""
        return {self.name: rows}


@dataclass(frozen=True)
class RowQuery(Query[R, Ints]):
    """A query with a row of numbers for each pattern."""

    columns: ClassVar[tuple[str, ...]]

    def rows(self, patterns: Strings, result: R) -> Ints:
        """The rows, from the combined result of all files. One column is a flat array."""
        return cast(Ints, result)

    def combine(self, one: R, other: R) -> R:
        return cast(R, operator.add(one, other))

    async def answers(
        self, backend: Backend, batch: PatternBlock, first: int
    ) -> AsyncGenerator[Ints]:
        async with backend.lock():
            result = await backend.run(self, batch.patterns, BATCH_COPIES * batch.nbytes)
        yield self.rows(batch.patterns, result)

    def empty(self) -> Ints:
        return np.empty(0 if len(self.columns) == 1 else (0, len(self.columns)), np.int64)

    def table(self, results: Ints) -> dict[str, Column]:
        return dict(zip(self.columns, results.reshape(-1, len(self.columns)).T, strict=True))

    def named(self, row: Any) -> dict[str, Any]:
        """One row of the table, for the consumer's reply, at a fraction of the cost."""
        return dict(zip(self.columns, row if isinstance(row, tuple) else [row], strict=True))


def require_samples(backend: Backend, verb: str) -> None:
    """Refuses an index that can only count."""
    if backend.info.count_only:
        raise CountOnlyError(
            f"{backend.name}: this index can only count; to {verb}, build it again without "
            "--count-only"
        )


def at_least(name: str, value: int, least: int) -> int:
    """The value of a numeric option, checked."""
    if operator.index(value) < least:
        raise UsageError(f"{name} must be at least {least}, not {value}")
    return min(int(value), HUGE)


def add_strands(values: Ints, strands: int) -> Ints:
    """For each pattern, the sum of the values of its strands, as `spans_of` orders them."""
    total: Ints = values.reshape(strands, -1, *values.shape[1:]).sum(axis=0)
    return total


def reverse_complements(patterns: Strings) -> Strings:
    """The reverse complement of each pattern, the last one first."""
    _reverse_complement(patterns.data, _COMPLEMENT, data := np.empty_like(patterns.data))
    return Strings(data, len(data) - patterns.offsets[::-1])


def spans_of(patterns: Strings, strands: int) -> Spans:
    """The patterns, and with two strands then their reverse complements, in the same order."""
    forward = Spans.of(patterns)
    if strands == 1:
        return forward
    size, text = (
        len(forward.text),
        np.concatenate([forward.text, reverse_complements(patterns).data]),
    )
    starts = np.concatenate([forward.starts, 2 * size - forward.ends])
    return Spans(text, starts, np.concatenate([forward.ends, 2 * size - forward.starts]))


@lean_kernel
def _reverse_complement(text: Bytes, complement: Bytes, out: Bytes) -> None:
    for at in range(len(text)):
        out[at] = complement[text[unsigned(len(text) - 1 - at)]]
