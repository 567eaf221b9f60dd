"""The products of pairs of primers.

A product is a site of one primer on the forward strand, and a later site of the other on the
reverse strand, in one record. The sites do not overlap, and their outer ends are `max_length` apart
at most. The strand of a product is that of its forward primer.
"""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamfm.arrays import Column, Ints, Strings, offsets_of, ranges, runs
from streamfm.engine.parts import Parts
from streamfm.errors import InputError, StreamFMError, printable
from streamfm.inputs.blocks import PatternBlock
from streamfm.queries.extract import reverse_complement
from streamfm.queries.hits import Description, Hits
from streamfm.queries.locate import Locate
from streamfm.reader.backend import Backend
from streamfm.reader.reader import Reader
from streamfm.reader.walks import Sink
from streamfm.scratch import sorting
from streamfm.scratch.sorting import Columns
from streamfm.session.ordering import HIT_BYTES, Choice, HitOrder, RawHits
from streamfm.session.query import (
    Answer,
    Load,
    Query,
    in_parts,
    number,
    patterns_in,
    require_alphabet,
    texts,
)
from streamfm.session.results import as_objects

_PRIMER = re.compile(rb"[ACGTUIRYSWKMBDHVN]+", re.IGNORECASE)


@dataclass(frozen=True)
class Amplicons(Query[Ints, Hits]):
    """A pattern is a forward and a reverse primer, with a tab between them."""

    name = "amplicons"
    subject = "primers"
    locating = True
    passes = 32
    advice = "allow fewer mismatches, or lower max_length"
    max_length: int = number(5000, least=1)
    mismatches: int | str | None = None
    exact_end: int = number(0, least=0)
    sequence: bool = False  #: whether `match` has each product, from its forward primer on
    where: str | tuple[str, ...] = texts()
    show: str | tuple[str, ...] = texts()

    @property
    def _sites(self) -> Locate:
        return Locate.of(vars(self) | {"both_strands": True, "degenerate": True})

    def checked(self, backend: Backend) -> Self:
        require_alphabet(backend, "only DNA has amplicons", "dna")
        super().checked(backend)
        self._sites.checked(backend)
        return self

    def load(self, backend: Backend, patterns: Strings) -> Load:
        load = self._sites.load(backend, _primers(patterns))
        return Load._make(np.reshape(column, (-1, 2)).sum(axis=1) for column in load)

    def most_patterns(self, backend: Backend) -> int:
        return self._sites.most_patterns(backend) // 2

    def efforts(self, backend: Backend, subjects: list[bytes]) -> list[int | StreamFMError]:
        def effort(pair: bytes) -> int | StreamFMError:
            both = self._sites.efforts(backend, pair.split(b"\t"))
            return next((e for e in both if not isinstance(e, int)), None) or sum(both)  # type: ignore[arg-type]

        return list(map(effort, subjects))

    async def run(self, reader: Reader, patterns: Parts[Strings], sink: Sink) -> Parts[Ints]:
        return await self._sites.run(reader, patterns, sink)

    def nothing(self, patterns: Parts[Strings]) -> Parts[Ints]:
        return self._sites.nothing(patterns)

    def combine(self, one: Ints, other: Ints) -> Ints:
        return self._sites.combine(one, other)

    def answers(
        self, backend: Backend, batch: Parts[PatternBlock], first: int
    ) -> AsyncGenerator[Answer[Hits]]:
        primers = patterns_in(batch).map(_primers)
        doubled = [
            part._replace(first=2 * part.first, size=2 * part.size) for part in primers.parts
        ]
        order = HitOrder(backend, self, replace(primers, parts=doubled), False, self.show)
        products = order.sorted(partial(self._products, backend, order))

        async def blocks() -> AsyncGenerator[Hits]:
            async with aclosing(self._description.of(backend, order, products)) as described:
                async for hits in described:
                    yield _turned(hits)

        return in_parts(batch, first, blocks())

    async def _products(self, backend: Backend, order: HitOrder) -> AsyncGenerator[RawHits]:
        """Reads the sites by pair and position. A forward site is kept while it is in reach."""

        async def by_pair(sites: RawHits) -> Columns:
            return (order.key(sites.pattern >> 1, sites.start),)

        open_sites: list[RawHits] = []
        async with aclosing(order.sorted(partial(order.chosen, Choice()), by_pair)) as blocks:
            async for sites in blocks:
                records, places = await order.records_of(sites)
                left = RawHits(
                    *sorting.join([*open_sites, sites.take(np.flatnonzero(1 - sites.reverse))])
                )
                which = np.flatnonzero(sites.reverse)
                right, origins = sites.take(which), records.starts[places[which]]
                for products in self._facing(order, left, right, origins, backend.working_bytes):
                    yield products
                reach = order.key(sites.pattern[-1] >> 1, max(sites.start[-1] - self.max_length, 0))
                open_sites = [
                    left.take(np.flatnonzero(order.key(left.pattern >> 1, left.start) >= reach))
                ]

    def _facing(
        self, order: HitOrder, left: RawHits, right: RawHits, origins: Ints, memory: int
    ) -> Iterator[RawHits]:
        """The products that end with the `right` sites, whose records start at `origins`."""
        keys, pairs = order.key(left.pattern >> 1, left.start), right.pattern >> 1
        firsts = keys.searchsorted(order.key(pairs, (right.end - self.max_length).clip(origins)))
        counts = (keys.searchsorted(order.key(pairs, right.start)) - firsts).clip(0)
        for a, b in runs(offsets_of(counts), memory // (2 * HIT_BYTES)):
            one = left.take(ranges(firsts[a:b], counts[a:b]))
            other = right.take(np.arange(a, b).repeat(counts[a:b]))
            distances = one.distance + other.distance
            products = RawHits(
                one.pattern >> 1, one.start, one.pattern & 1, other.end, distances, one.cigar
            )
            yield products.take(
                np.flatnonzero((one.pattern != other.pattern) & (one.end <= other.start))
            )

    @property
    def _description(self) -> Description:
        return Description(0 if self.sequence else None, False, self.show, "mismatches")

    def empty(self) -> Hits:
        return _turned(self._description.empty())

    def table(self, results: Hits) -> dict[str, Column]:
        return {"sequence" if key == "match" else key: c for key, c in results.columns().items()}

    def reply(self, outcome: Hits) -> dict[str, Any]:
        return {"amplicons": as_objects(self.table(outcome))}


def _primers(pairs: Strings) -> Strings:
    """Each pair's forward primer, and then its reverse one."""
    split = [pair.split(b"\t") for pair in pairs]
    for primers in split:
        if len(primers) != 2 or not all(map(_PRIMER.fullmatch, primers)):
            shown = printable(b" ".join(primers)[:80])
            raise InputError(
                f"'{shown}' is not a forward and a reverse primer, each of bases and their codes"
            )
    return Strings.of(primer for primers in split for primer in primers)


def _turned(hits: Hits) -> Hits:
    """Drops the context, and turns the products on the reverse strand round."""
    if hits.match is not None:
        reverse_complement(hits.match, hits.strand < 0)
    return replace(hits, left=None, right=None)
