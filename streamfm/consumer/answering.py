"""Answers one batch of mixed requests in few calls, and leaves for later what would delay it.

Hits and text are measured before they are fetched. So a reply beyond the limits is refused for the
price of a count, and the replies of a batch fit its room. The oldest request always makes progress.
Cancelling a coroutine here abandons the call in hand, whose requests stay without outcomes.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.consumer.requests import COUNT, MOST_HITS, MOST_TEXT, Kind, Request
from streamfm.errors import MemoryBudgetError, StreamFMError
from streamfm.index.hits import Hits, join_hits
from streamfm.index.public import Index
from streamfm.index.queries import Query, Session
from streamfm.index.regions import resolve_each, text_limit
from streamfm.inputs import PatternBlock

_MOST_KINDS = 8  # at each stage of a batch, beside counts: each takes passes of its own
_HIT_BYTES = 128
_MOST_WEIGHT = 1 << 20  # beside the oldest request: the whole batch waits while it is fetched
_REPLY_BYTES = 2048  # the objects that hold a reply's hits or text
_PARTNERS = bytes.maketrans(b"ACGTUacgtu", b"TGCAAtgcaa")
_log = logging.getLogger("streamfm.consumer")

Call = Callable[[list[Request]], Awaitable[None]]


class Answering:
    """Sets the outcomes of requests. Beside one reply, a batch's hits and text fit `room`."""

    def __init__(self, session: Session, room: int) -> None:
        self._session, self._room = session, room

    async def answer(self, batch: list[Request]) -> None:
        """Those left without an outcome are for a later batch. A failed call fails only its own."""
        counted: list[Request] = []
        regions: list[Request] = []
        calls: list[tuple[Call, list[Request]]] = []
        unweighed = (request for request in batch if request.weight is None)
        for kind, group in _grouped(unweighed).items():
            if kind.op in ("count", "locate"):
                counted += self._accepted(kind, group)
            elif kind.op == "extract":
                regions += self._accepted(kind, group)
            elif len(calls) < _MOST_KINDS:
                calls.append((partial(self._rows, kind), self._accepted(kind, group)))
        await _make([(self._count, counted), (self._measure, regions), *calls])
        groups = islice(_grouped(self._fitting(batch)).items(), _MOST_KINDS)
        await _make(
            (self._extract if kind.op == "extract" else partial(self._locate, kind), group)
            for kind, group in groups
        )

    def _query(self, kind: Kind) -> Query[Any]:
        session, both = self._session, bool(kind.both_strands)
        match kind.op:
            case "locate":
                return session.locate(both, kind.max_hits, kind.context, kind.whole_record)
            case "screen":
                return session.screen(kind.k, kind.step, kind.both_strands)
            case "intervals":
                return session.intervals()
            case "estimate":
                return session.estimate(both)
            case "longest_suffix":
                return session.longest_suffix(both)
        return session.count(both)

    def _accepted(self, kind: Kind, group: list[Request]) -> list[Request]:
        """Refuses the requests that would fail a shared call, and returns the others."""
        try:
            if kind.op == "extract":
                self._session.extract([])
                return group
            longest = self._query(kind).longest
        except StreamFMError as error:
            _fail(group, error)
            return []
        for request in group:
            if len(request.subject) > longest:
                request.outcome = MemoryBudgetError(
                    f"a pattern of {len(request.subject):,} symbols is too long for the budget, "
                    f"which allows {longest:,}; give the consumer more memory"
                )
        return [request for request in group if request.outcome is None]

    def _fitting(self, batch: list[Request]) -> list[Request]:
        """The oldest of the weighed requests, and the lightest others while there is room."""
        weighed = [r for r in batch if r.weight is not None and r.outcome is None]
        others = sorted(weighed[1:], key=lambda request: request.weight or 0)
        work = np.cumsum([request.weight or 0 for request in others])
        memory = work + _REPLY_BYTES * np.arange(1, len(others) + 1)
        fitting = int(np.count_nonzero((work <= _MOST_WEIGHT) & (memory <= self._room)))
        return weighed[:1] + others[:fitting]

    async def _rows(self, kind: Kind, group: list[Request]) -> None:
        rows = await _numbers(self._query(kind), [request.subject for request in group])
        for request, row in zip(group, rows, strict=True):
            request.outcome = tuple(row)

    async def _count(self, group: list[Request]) -> None:
        """One call serves counts on either number of strands, and weighs the hits of locates."""
        patterns = [request.subject for request in group]
        patterns += [r.subject[::-1].translate(_PARTNERS) for r in group if r.kind.both_strands]
        counts = await _numbers(self._query(COUNT), patterns)
        reverse = iter(counts[len(group) :])
        for request, count in zip(group, counts, strict=False):
            if request.kind.both_strands:
                count += next(reverse)
            if request.kind.op == "count":
                request.outcome = count
            else:
                self._weigh_hits(request, count)

    def _weigh_hits(self, request: Request, count: int) -> None:
        kind = request.kind
        kept = count if kind.max_hits is None else min(count, kind.max_hits)
        text = 0 if kind.context is None else kept * (len(request.subject) + 2 * kind.context)
        if kept > MOST_HITS:
            request.outcome = MemoryBudgetError(
                f"the pattern has {count:,} hits, and a reply holds {MOST_HITS:,} at most; set "
                "max_hits, or use the locate command or Index.locate_stream"
            )
        elif self._text_fits(request, text):
            request.weight = kept * _HIT_BYTES + (MOST_TEXT if kind.whole_record else text)
            # Those that keep all their hits share a call, whatever their limits.
            request.call = kind._replace(max_hits=None if kept == count else kept)

    def _text_fits(self, request: Request, size: int) -> bool:
        most = min(MOST_TEXT, text_limit(self._session.backend))
        if size > most:
            request.outcome = MemoryBudgetError(
                f"a reply holds {most:,} bytes of text at most, and this one may need {size:,}; "
                f"ask for less, or use the {request.kind.op} command or Index.{request.kind.op}"
            )
        return size <= most

    async def _measure(self, group: list[Request]) -> None:
        async with self._session.turn():
            spans, errors = await resolve_each(self._session.backend, [r.subject for r in group])
        for number, size in enumerate((spans[1] - spans[0]).tolist()):
            if number in errors:
                group[number].outcome = errors[number]
            elif self._text_fits(group[number], size):
                group[number].weight = size

    async def _extract(self, group: list[Request]) -> None:
        texts = await Index(self._session).extract([request.subject for request in group])
        for request, text in zip(group, texts, strict=True):
            request.outcome = text

    async def _locate(self, kind: Kind, group: list[Request]) -> None:
        if kind.whole_record and not (group := await self._with_short_records(kind, group)):
            return
        query, counts = self._query(kind), []
        parts: list[list[Hits]] = [[query.nothing] for _ in group]
        sizes = [0] * len(group)
        async with aclosing(_results(query, [request.subject for request in group])) as blocks:
            async for block in blocks:
                counts += block.counts.tolist()
                for number, hits in _by_pattern(block):
                    sizes[number] += _text_bytes(hits)
                    if sizes[number] <= MOST_TEXT:  # names could not be weighed beforehand
                        parts[number].append(hits)
        for request, own, size, count in zip(group, parts, sizes, counts, strict=True):
            if self._text_fits(request, size):
                request.outcome = replace(join_hits(own), counts=np.array([count]))

    async def _with_short_records(self, kind: Kind, group: list[Request]) -> list[Request]:
        """Refuses the requests whose hits lie in too much text, before any of it is read."""
        plain = self._query(kind._replace(context=None, whole_record=False))
        patterns = [request.subject for request in group]
        found = [np.stack([hits.pattern, hits.record]) async for hits in _results(plain, patterns)]
        owners, records = np.hstack(found)
        sizes = np.zeros(len(group), np.int64)
        async with self._session.turn(), aclosing(self._session.backend.records()) as blocks:
            async for block in blocks:
                places = np.searchsorted(block.numbers, records).clip(max=len(block) - 1)
                held = block.numbers[places] == records
                np.add.at(sizes, owners[held], block.lengths[places[held]])
        return [
            r for r, size in zip(group, sizes.tolist(), strict=True) if self._text_fits(r, size)
        ]


def _grouped(requests: Iterable[Request]) -> dict[Kind, list[Request]]:
    groups: dict[Kind, list[Request]] = defaultdict(list)
    for request in requests:
        if request.outcome is None:
            groups[request.call].append(request)
    return groups


async def _make(calls: Iterable[tuple[Call, list[Request]]]) -> None:
    for call, group in calls:
        try:
            if group:
                await call(group)
        except Exception as error:
            unforeseen = not isinstance(error, StreamFMError)
            _log.warning("%d requests failed: %s", len(group), error, exc_info=unforeseen)
            _fail(group, error)


def _fail(group: list[Request], error: Exception) -> None:
    error.__context__ = None  # with the traceback, it would keep the batch's arrays alive
    for request in group:
        if request.outcome is None:
            request.outcome = error.with_traceback(None)


async def _results(query: Query[Any], patterns: list[bytes]) -> AsyncGenerator[Any]:
    packed = Strings.of(patterns)
    async with aclosing(query.stream([PatternBlock(packed, packed)])) as answers:
        async for answer in answers:
            yield answer.results


async def _numbers(query: Query[Ints], patterns: list[bytes]) -> list[Any]:
    rows: list[Any] = np.concatenate([part async for part in _results(query, patterns)]).tolist()
    return rows


def _by_pattern(block: Hits) -> Iterable[tuple[int, Hits]]:
    """Each pattern's hits in a block, as if it were the only pattern."""
    firsts = np.flatnonzero(np.diff(block.pattern, prepend=-1)).tolist()
    for first, last in pairwise([*firsts, len(block)]):
        columns: dict[str, Any] = {
            name: column.slice(first, last) if isinstance(column, Strings) else column[first:last]
            for name, column in vars(block).items()
            if column is not None
        }
        columns["pattern"] = np.zeros(last - first, np.int64)
        yield int(block.pattern[first]), Hits(**columns)


def _text_bytes(hits: Hits) -> int:
    return sum(len(column.data) for column in vars(hits).values() if isinstance(column, Strings))
