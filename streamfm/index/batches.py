"""Gathers patterns, however they arrive, into batches that each fit one pass."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.errors import MemoryBudgetError
from streamfm.index.backend import Backend
from streamfm.inputs import PatternBlock
from streamfm.jit import lean_kernel, unsigned
from streamfm.search.head import Spans

Pattern = str | bytes | bytearray | memoryview
#: The command line passes whole blocks, so that Python never sees its patterns one by one.
Patterns = Iterable[Pattern | PatternBlock] | AsyncIterable[Pattern | PatternBlock]

_BLOCK_BYTES = 1 << 18
_WALK_WORTH = 4  # a batch that walks takes dozens of passes, so a larger one is worth gathering
_COPIES = 2  # of a batch while it is searched: itself, and what is left of the blocks
_COMPLEMENT = np.frombuffer(
    bytes(range(256)).translate(bytes.maketrans(b"ACGTUacgtu", b"TGCAAtgcaa")), np.uint8
)


@dataclass(frozen=True)
class Demand:
    """What a query asks of memory and storage."""

    costs: Callable[[Ints], Ints]  #: the bytes that patterns of these lengths take
    locating: bool = False
    reads: bool = True  #: whether it reads beyond the head
    most: int = 1 << 62  #: patterns in a batch
    divisible: bool = False  #: whether a long pattern can be answered in parts


def search_demand(backend: Backend, strands: int) -> Demand:
    """The demand of one search per strand."""
    return Demand(lambda lengths: strands * backend.costs(lengths) + (strands - 1) * 2 * lengths)


def longest_pattern(backend: Backend, demand: Demand) -> int:
    """The length beyond which one pattern does not fit the budget."""
    per_symbol = 0 if demand.divisible else int(demand.costs(np.array([1 << 20]))[0]) >> 20
    # One pattern cannot wait for another pass, so it must fit even at twice the expected cost.
    return backend.work // (2 * per_symbol + 8 * _COPIES)


def held_by(batch: PatternBlock, spans: Spans) -> int:
    """The memory that a batch takes beside its search."""
    return _COPIES * batch.nbytes + (0 if spans.text is batch.patterns.data else spans.text.nbytes)


def spans_of(patterns: Strings, strands: int) -> Spans:
    """The patterns, and with two strands then their reverse complements, in the same order."""
    forward = Spans.of(patterns)
    if strands == 1:
        return forward
    size = len(forward.text)
    text = np.empty(2 * size, np.uint8)
    text[:size] = forward.text
    _reverse_complement(forward.text, _COMPLEMENT, text[size:])
    starts = np.concatenate([forward.starts, 2 * size - forward.ends])
    return Spans(text, starts, np.concatenate([forward.ends, 2 * size - forward.starts]))


@lean_kernel
def _reverse_complement(text: Bytes, complement: Bytes, out: Bytes) -> None:
    for at in range(len(text)):
        out[at] = complement[text[unsigned(len(text) - 1 - at)]]


async def batches(
    backend: Backend, patterns: Patterns, demand: Demand
) -> AsyncGenerator[PatternBlock]:
    """Yields batches in input order. From a pipe, a second one is refused before the first.

    Cancelling or closing drops the patterns that were read and not yet yielded.
    """
    pending: list[PatternBlock] = []
    spent = count = 0
    limit = min(backend.work, backend.batch_limit * (_WALK_WORTH if demand.locating else 1))
    async with aclosing(_blocks(patterns)) as blocks:
        async for block in blocks:
            _check_lengths(backend, demand, block)
            while len(block):
                totals = spent + _costs(demand, block).cumsum()
                fitting = int(np.searchsorted(totals, limit, "right"))
                fitting = min(max(fitting, not count), demand.most - count)
                if fitting == len(block):
                    pending.append(block)
                    spent, count = int(totals[-1]), count + fitting
                    break
                if demand.reads and backend.one_pass(locating=demand.locating):
                    await _refuse(backend, demand, int(totals[-1]), blocks)
                pending.append(block.slice(0, fitting))
                block = block.slice(fitting, len(block))
                pending, spent, count = [PatternBlock.join(pending)], 0, 0
                yield pending.pop()
    if pending:
        pending = [PatternBlock.join(pending)]
        yield pending.pop()


def _costs(demand: Demand, block: PatternBlock) -> Ints:
    parts = block.patterns, block.names, block.entries
    own = {id(part): part for part in parts if part is not None}.values()
    return demand.costs(block.patterns.lengths) + _COPIES * sum(part.lengths + 8 for part in own)


def _check_lengths(backend: Backend, demand: Demand, block: PatternBlock) -> None:
    length, longest = int(block.patterns.lengths.max(initial=0)), longest_pattern(backend, demand)
    if length > longest:
        needed = backend.budget.size + 3 * backend.work * (length - longest) // longest
        raise MemoryBudgetError(
            f"a pattern of {length:,} symbols is too long for the budget, which allows "
            f"{longest:,}; use {backend.budget.option(needed)}"
        )


async def _refuse(
    backend: Backend, demand: Demand, cost: int, blocks: AsyncGenerator[PatternBlock]
) -> None:
    async for block in blocks:
        cost += int(_costs(demand, block).sum())
        if cost > 2 * backend.info.size:  # keeping the index is cheaper, however many follow
            break
    else:
        why = "the patterns do not fit one batch"
        raise backend.second_pass_error(why, locating=demand.locating, work=cost)
    raise backend.second_pass_error("the patterns do not fit one batch", locating=demand.locating)


async def _blocks(patterns: Patterns) -> AsyncGenerator[PatternBlock]:
    if isinstance(patterns, Pattern):
        raise TypeError("expected a list of patterns, but got one pattern; put it in a list")
    packer = _Packer()
    if isinstance(patterns, AsyncIterable):
        async for pattern in patterns:
            for block in packer.add(pattern):
                yield block
    else:
        for pattern in patterns:
            for block in packer.add(pattern):
                yield block
                await asyncio.sleep(0)
    for block in packer.flush():
        yield block


class _Packer:
    """Packs single patterns into blocks."""

    def __init__(self) -> None:
        self._patterns: list[bytes] = []
        self._size = 0

    def add(self, pattern: Pattern | PatternBlock) -> list[PatternBlock]:
        if isinstance(pattern, PatternBlock):
            return [*self.flush(), pattern]
        self._patterns.append(data := as_bytes(pattern))
        self._size += len(data) + 40
        return self.flush() if self._size >= _BLOCK_BYTES else []

    def flush(self) -> list[PatternBlock]:
        packed = Strings.of(self._patterns)
        self._patterns, self._size = [], 0
        return [PatternBlock(packed, packed, None)] if len(packed) else []


def as_bytes(text: Pattern) -> bytes:
    """A pattern or a name as bytes. A `str` is encoded as UTF-8."""
    if isinstance(text, str):
        try:
            return text.encode(errors="surrogateescape")
        except UnicodeEncodeError:
            return text.encode(errors="surrogatepass")
    if isinstance(text, Pattern):
        return bytes(text)
    raise TypeError(f"expected str or bytes, not {type(text).__name__}")
