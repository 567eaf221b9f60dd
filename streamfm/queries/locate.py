"""Where each pattern occurs: finds the hits, sorts them, and gives each its record and text."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator
from contextlib import ExitStack, aclosing, closing
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from streamfm.arrays import NO_INTS, Ints, Strings
from streamfm.engine.parts import Parts
from streamfm.errors import StreamFMError, UsageError
from streamfm.format.sections import USUAL_SAMPLE_SPACING
from streamfm.inputs.blocks import PatternBlock
from streamfm.queries.count import Count
from streamfm.queries.finding import Finding
from streamfm.queries.hits import Description, Hits
from streamfm.reader.backend import Backend
from streamfm.reader.reader import Reader
from streamfm.reader.searching import FOLLOWED_BYTES
from streamfm.reader.walks import Sink
from streamfm.scratch.space import Scratch
from streamfm.session.ordering import HIT_BYTES, Choice, HitOrder
from streamfm.session.query import HUGE, Answer, Load, local, number, patterns_in, texts
from streamfm.session.results import (
    MOST_TEXT,
    ROW_BYTES,
    reply_refusal,
    slice_block,
)
from streamfm.session.session import Session

_USUAL_HITS = 3  # memory is set aside to follow so many hits of each pattern


@dataclass(frozen=True)
class Locate(Finding[Hits]):
    """The hits of each pattern. A file gives the counts, and hands the hits to the sink."""

    name = "locate"
    locating = True
    passes = 32
    advice = "set max_hits"
    max_hits: int | None = number(None, least=0)
    context: int | None = number(None, least=0)
    whole_record: bool = False
    per_record: bool = False
    show: str | tuple[str, ...] = texts()
    scratch: str | os.PathLike[str] | None = local()  # noqa: RUF009

    def checked(self, backend: Backend) -> Self:
        super().checked(backend)
        wants_text = self.context is not None or self.whole_record
        if wants_text and not backend.info.store_text and backend.one_pass(locating=True):
            raise backend.second_pass_error("a hit's text takes many passes", locating=True)
        if self.scratch is not None and not os.path.isdir(self.scratch):
            raise UsageError(f"{os.fspath(self.scratch)}: the scratch folder does not exist")
        return self

    def load(self, backend: Backend, patterns: Strings) -> Load:
        load, costs = super().load(backend, patterns), backend.costs
        if not self.is_exact:
            return load._replace(state_bytes=load.state_bytes + HIT_BYTES)
        rows = costs.steps(patterns.lengths).clip(max=USUAL_SAMPLE_SPACING) * bool(costs.stages)
        rows *= _USUAL_HITS
        state = 2 * load.state_bytes + rows * FOLLOWED_BYTES + HIT_BYTES
        return Load(load.steps + rows // 2, state, load.pinned_bytes)

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        return await self.find_hits(reader, patterns, sink, self._rows_wanted)

    async def answers(
        self, backend: Backend, batch: Parts[PatternBlock], first: int
    ) -> AsyncGenerator[Answer[Hits]]:
        """Each part's first block has its counts. Cancelling or closing frees what was spilled."""
        with ExitStack() as stack:
            scratch = backend.resources.scratch
            if self.scratch is not None:
                scratch = stack.enter_context(closing(Scratch(self.scratch, scratch.asked)))
            order = HitOrder(backend, self, patterns_in(batch), self.is_exact, self.show, scratch)
            part_at, begun = lru_cache(1)(lambda at: batch.parts[at].content.load()), 0

            def answer(at: int, hits: Hits) -> Answer[Hits]:
                counts = NO_INTS
                if at >= begun:
                    counts = self.counts(order.results.parts[at].content.load())
                hits = replace(hits, pattern=hits.pattern + first, counts=counts)
                return Answer(part_at(at), first + batch.parts[at].first, hits)

            blocks = self._description.of(backend, order, order.chosen(self._choice))
            async with aclosing(blocks):
                async for hits in blocks:
                    for at, start, end in batch.split(hits.pattern):
                        for skipped in range(begun, at):
                            yield answer(skipped, self.empty())
                        yield answer(at, slice_block(hits, start, end))
                        begun = at + 1
            for at in range(begun, len(batch.parts)):
                yield answer(at, self.empty())

    @property
    def _choice(self) -> Choice:
        differs = bool(self.tolerance.most)
        by_distance = self.edits is not None or self.is_filtered or self.best or not self.per_record
        return Choice(
            self.per_record, self.best and differs, self.max_hits, differs and by_distance
        )

    @property
    def _description(self) -> Description:
        distance = (
            "edits" if self.edits is not None else None if self.mismatches is None else "mismatches"
        )
        return Description(self.context, self.whole_record, self.show, distance)

    def empty(self) -> Hits:
        return self._description.empty()

    async def reply_sizes(
        self, session: Session, subjects: list[bytes]
    ) -> list[int | StreamFMError]:
        """Counts the hits first, so that a reply that is too large is refused cheaply."""
        if self.is_filtered:  # counting would cost as much as locating
            return await super().reply_sizes(session, subjects)
        advice = "per_record finds them all first" * self.per_record

        def size(subject: bytes, count: int) -> int | StreamFMError:
            hits = count if self.per_record and self.max_hits else min(count, self.max_hits or HUGE)
            hits *= self.max_hits != 0
            text = 0 if self.context is None else hits * (len(subject) + 2 * self.context)
            refusal = reply_refusal(self, session.backend, hits, text, advice)
            return refusal or hits * ROW_BYTES + (MOST_TEXT if self.whole_record else text)

        return list(map(size, subjects, await Count.of(vars(self)).outcomes(session, subjects)))

    async def outcomes(self, session: Session, subjects: list[bytes]) -> list[Any]:
        counts: list[int] = []

        async def results() -> AsyncGenerator[Hits]:
            async with aclosing(session.results(self, subjects, interactive=True)) as blocks:
                async for hits in blocks:
                    counts.extend(hits.counts.tolist())
                    yield hits

        return [
            replace(hits, counts=np.array([counts[at]])) if isinstance(hits, Hits) else hits
            for at, hits in enumerate(await self.split_up(session, results(), subjects))
        ]

    def reply(self, outcome: Hits) -> dict[str, Any]:
        return {"count": int(outcome.counts[0]), "hits": outcome.objects()}

    @property
    def _rows_wanted(self) -> int:
        """How many hits of each string must be found. `per_record` must see them all."""
        is_all = self.max_hits is None or (
            self.max_hits and (self.per_record or self.edits is not None)
        )
        return HUGE if is_all else self.max_hits or 0
