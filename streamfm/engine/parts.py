"""A batch's worth of values, in parts that may be spilled.

A coroutine cannot be spilled, so a query holds only these handles between its awaits.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.engine.costs import CostModel
from streamfm.engine.resources import Resources
from streamfm.scratch.space import Scratch
from streamfm.scratch.spillable import Spillable

T = TypeVar("T")
R = TypeVar("R")
_LEAST_PART = 1 << 20  # bytes; a smaller one is not worth a thread
_QUICK_BYTES = 1 << 18


class Computed(NamedTuple):
    """A value that is made from others whenever it is loaded."""

    function: Callable[..., Any]
    arguments: list[Any]

    def load(self) -> Any:
        """Calls the function, on the caller's thread."""
        return self.function(*[argument.load() for argument in self.arguments])


class Part(NamedTuple):
    """Some of a batch: what one thread takes at a time, and what is spilled as one."""

    content: Spillable[Any] | Computed
    first: int  #: the place of its first pattern in the batch
    size: int  #: how many patterns it has
    steps: int  #: how many its largest round is expected to take
    state_bytes: int  #: what its task takes beside the requests and their links


@dataclass(frozen=True)
class Parts(Generic[T]):
    """A `T` for each part of a batch. The parts share their passes."""

    parts: list[Part]
    held_bytes: int = 0  #: the working memory that is not theirs, because the caller holds it
    last: bool = False  #: whether the input ends with this batch
    spilled: bool = False  #: whether they are too large for memory, and so wait in scratch
    interactive: bool = False  #: whether others may be waiting, so that passes must be short

    def __iter__(self) -> Iterator[T]:
        return (part.content.load() for part in self.parts)

    @property
    def size(self) -> int:
        """How many patterns there are."""
        return sum(part.size for part in self.parts)

    @property
    def steps(self) -> int:
        """How many steps the largest round is expected to take."""
        return sum(part.steps for part in self.parts)

    @property
    def firsts(self) -> Parts[int]:
        """The place of each part's first pattern in the batch."""
        return self.holding([Spillable(part.first) for part in self.parts])

    def map(self, function: Callable[..., R], *others: Parts[Any]) -> Parts[R]:
        """`function` of each part's value, and of its values in `others`.

        Nothing is computed yet. The function runs on a worker thread each time a part is loaded.
        """
        rows = zip(self.parts, *(other.parts for other in others), strict=True)
        return self.holding([Computed(function, [part.content for part in row]) for row in rows])

    async def kept(self, resources: Resources, steps: Callable[[T], int] | None = None) -> Parts[T]:
        """See `Reader.keep`."""
        scratch, kept = resources.scratch if self.spilled else None, list(self.parts)

        def compute(at: int) -> None:
            value = kept[at].content.load()
            kept[at] = kept[at]._replace(
                content=Spillable(value, scratch), steps=steps(value) if steps else kept[at].steps
            )

        if all(map(self.is_quick, kept)) and len(kept) == 1:
            compute(0)
        else:
            await resources.workers.each(compute, range(len(kept)))
        return replace(self, parts=kept)

    def spill(self, scratch: Scratch) -> None:
        """Moves the values out of memory, as far as scratch has room. Nothing may be loading."""
        for part in self.parts:
            if isinstance(part.content, Spillable):
                part.content.spill(scratch)

    def is_quick(self, part: Part) -> bool:
        """Whether computing a part's value takes less time than handing it to a thread."""
        return part.state_bytes < _QUICK_BYTES and not self.spilled

    def split(self, patterns: Ints) -> Iterator[tuple[int, int, int]]:
        """For each part that has any of these ascending patterns: its place, and their range."""
        edges = np.append(patterns.searchsorted([p.first for p in self.parts]), len(patterns))
        for at in np.flatnonzero(np.diff(edges)).tolist():
            yield at, int(edges[at]), int(edges[at + 1])

    def holding(self, contents: list[Any]) -> Parts[Any]:
        """The same parts with other contents."""
        parts = [p._replace(content=c) for p, c in zip(self.parts, contents, strict=True)]
        return replace(self, parts=parts)

    def of(
        self, cut: Callable[[int, int], R], steps: Ints, state: Ints, costs: CostModel
    ) -> Parts[R]:
        """Parts of other patterns, which take these steps and bytes of state, for the same caller.

        `cut(first, end)` gives the value of each.
        """
        sizes, parts = offsets_of(state + steps * costs.step_bytes), []
        most = min(costs.part_bytes, max(int(sizes[-1]) // costs.threads + 1, _LEAST_PART))
        for a, b in runs(sizes, most):
            load = int(steps[a:b].sum()), int(state[a:b].sum())
            parts.append(Part(Spillable(cut(a, b)), a, b - a, *load))
        return Parts(parts, self.held_bytes, interactive=self.interactive)

    def sparing(self, size: int) -> Parts[T]:
        """The same parts, for work that leaves so many more bytes to its caller."""
        return replace(self, held_bytes=self.held_bytes + size)


class Collector:
    """Gathers new parts on any thread. Those beyond `memory` bytes are spilled."""

    def __init__(self, memory: int, scratch: Scratch, what: str = "the hits") -> None:
        self.parts: list[Part] = []
        self._memory, self._scratch, self._what = memory, scratch, what
        self._used, self._lock = 0, threading.Lock()

    def add(self, value: Any, size: int = 0, steps: int = 0, state_bytes: int = 0) -> None:
        """Adds a part."""
        self.parts.append(Part(self.hold(value), 0, size, steps, state_bytes))

    def hold(self, value: Any) -> Spillable[Any]:
        """Keeps or spills a value, which must know its `nbytes`, without making it a part."""
        content, size = Spillable(value), value.nbytes
        if self._used + size <= self._memory or not content.spill(self._scratch):
            with self._lock:
                self._used += size
            if self._used > 4 * self._memory + (1 << 20):
                raise self._scratch.no_room(self._what)
        return content

    def emptied(self) -> Iterator[Any]:
        """The values, last first. Each is forgotten once it has been given."""
        while self.parts:
            yield self.parts.pop().content.load()
