"""Finds the hits of exact patterns: by their rows or, for frequent ones, in the stored text."""

from __future__ import annotations

from contextlib import aclosing
from functools import partial

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.engine.parts import Parts
from streamfm.reader.plans import locate_seconds, worth_scanning
from streamfm.reader.reader import Reader
from streamfm.reader.searching import (
    Found,
    add_strands,
    labels_of,
    patterns_of,
    split_labels,
    whole_patterns,
)
from streamfm.reader.sieve import possible_spans
from streamfm.reader.sweep import whole_text
from streamfm.reader.walks import Rows, Sink
from streamfm.scratch.spillable import Spillable
from streamfm.search.head import COMPLEMENT
from streamfm.search.scanning import occurrences

_LONGEST = 1 << 10  # of a pattern that is scanned for
_FEWEST = 1 << 8  # hits of one that is scanned for, so that a part has few such patterns


async def find_exactly(
    reader: Reader, patterns: Parts[Strings], strands: int, sink: Sink, limit: int
) -> Parts[Ints]:
    """Counts each pattern, and gives the sink the first `limit` hits of each strand."""
    sizes = patterns.holding([Spillable(part.size) for part in patterns.parts])
    spans, places = await possible_spans(reader, patterns, strands)
    if places is not None:
        found = await reader.search(spans, follow=limit)
        counts = found.map(_counts_among, places, sizes)
    else:
        found = await reader.search(spans, whole_patterns(strands), follow=limit, final=not limit)
        places = sizes.map(lambda size: np.arange(strands * size))
        counts = found.map(lambda part: add_strands(part.counts, strands))
    if not limit:
        return counts

    def rows(part: Found, spans: Ints) -> Rows:
        return Rows.of(spans, part, np.where(np.isin(spans, list(scanned)), 0, limit))

    labels = places.map(labels_of, sizes, sizes.firsts)
    scanned: dict[int, Bytes] = {}
    if reader.info.store_text and not reader.store.one_pass(reader.header.size):
        parts = patterns.map(lambda *all_: all_, found, labels)
        scanned = await reader.store.workers.run(_frequent, reader, parts, limit)
    counts = await reader.keep(counts)
    await reader.locate(found.map(rows, labels), sink)
    if scanned:
        await _scan(reader, scanned, sink)
    return counts


def _counts_among(found: Found, places: Ints, patterns: int) -> Ints:
    """The count of each pattern, from what was found of the spans at these places."""
    counts = np.zeros(patterns, np.int64)
    np.add.at(counts, patterns_of(places, patterns)[0], found.counts)
    return counts


def _frequent(
    reader: Reader, parts: Parts[tuple[Strings, Found, Ints]], limit: int
) -> dict[int, Bytes]:
    """The symbols of the spans that a scan finds sooner, by their labels."""
    spans: list[tuple[int, Bytes, int]] = []
    symbols = symbol_bytes(reader)
    least = max(_FEWEST, reader.info.symbols * 1e-11 / locate_seconds(reader.info, reader.costs))
    for part, (patterns, found, labels) in zip(parts.parts, parts, strict=True):
        for at in np.flatnonzero((found.counts >= least) & (found.counts <= limit)).tolist():
            number, reverse, _ = split_labels(labels[at])
            text = np.frombuffer(patterns[int(number) - part.first], np.uint8)
            text = symbols[COMPLEMENT[text[::-1]] if reverse else text]
            if len(text) <= _LONGEST and text.all():  # a byte of 0 would match a record's end
                spans.append((int(labels[at]), text, int(found.counts[at])))
    counts = np.array([count for _, _, count in spans], np.int64)
    chosen = worth_scanning(reader, counts)
    return {label: text for (label, text, _), scans in zip(spans, chosen, strict=True) if scans}


def symbol_bytes(reader: Reader) -> Bytes:
    """For each byte, the letter of its symbol, or 0 if it has none."""
    alphabet = reader.header.alphabet
    letters = np.frombuffer(alphabet.letters, np.uint8)
    return np.where(alphabet.symbol_of < 0, 0, letters[alphabet.symbol_of]).astype(np.uint8)


def folded(reader: Reader, text: Bytes) -> Bytes:
    """The text as `symbol_bytes` has it."""
    if not reader.info.ignore_case:
        return text
    return np.frombuffer(bytearray(text.data).translate(symbol_bytes(reader).tobytes()), np.uint8)


async def _scan(reader: Reader, spans: dict[int, Bytes], sink: Sink) -> None:
    workers, reached = reader.store.workers, 0

    def scan(origin: int, text: Bytes, reached: int, label: int) -> None:
        skipped = max(reached - origin - len(spans[label]) + 1, 0)  # the block before had those
        for places in occurrences(text[skipped:], spans[label], len(text)):
            sink.add(np.full(len(places), label), places + origin + skipped)

    async with aclosing(whole_text(reader, max(map(len, spans.values())) - 1)) as blocks:
        async for origin, text in blocks:
            text = await workers.run(folded, reader, text)
            await workers.each(partial(scan, origin, text, reached), spans)
            reached = origin + len(text)
