"""Locates and extracts by walking LF. All the walkers that fit in memory share their passes.

Cancelling a coroutine here abandons the walk.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of, ranges
from streamfm.format import samples
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.header import Kind, Section, damaged
from streamfm.format.pieces import Chunk
from streamfm.pipeline.backend import Sink
from streamfm.pipeline.scheduler import Gather, Scheduler
from streamfm.search.gather import (
    RANK_BITS,
    gather_samples,
    gather_symbols,
    gather_values,
    retire,
    to_table_keys,
)
from streamfm.search.requests import SLOT, Arena

_WALKER_BYTES = 128
_MOST_WALKERS = 1 << 22  # more would share passes that are already a small part of the work


async def walk_rows(
    scheduler: Scheduler, labels: Ints, starts: Ints, counts: Ints, room: int, sink: Sink
) -> None:
    """Walks from the rows `[start, start + count)` of each pattern until a row is sampled."""
    section = scheduler.header[Kind.SUFFIX_SAMPLES]
    gathers = _symbols(scheduler) | {section: gather_samples}
    offsets, most = offsets_of(counts), _walkers_in(scheduler, room)
    for first in range(0, offsets[-1], most):
        taken = offsets.clip(first, first + most)
        patterns = labels.repeat(np.diff(taken))
        rows = np.arange(first, taken[-1]) + (starts - offsets[:-1]).repeat(np.diff(taken))
        arena, buffers = Arena(len(rows)), np.empty((3, len(rows)), np.int64)
        for steps in range(section.spacing):
            symbols, positions, done = buffers[:, : len(rows)]
            await scheduler.ask(gathers, rows, arena, symbols)
            going = await scheduler.workers.run(retire, patterns, rows, symbols, positions, done)
            found = len(rows) - going
            await scheduler.workers.run(sink.add, done[:found].copy(), positions[:found] + steps)
            if not going:
                break
            patterns, rows = patterns[:going], rows[:going]
            await _step(scheduler, arena, rows, symbols[:going])
        else:
            raise damaged(scheduler.producer.source.name, "a suffix sample is missing")


async def extract(scheduler: Scheduler, starts: Ints, ends: Ints, room: int) -> Bytes:
    """Walks back from each inverse sample that the ranges need, to the sample before it."""
    alphabet = scheduler.header.alphabet
    letters = np.frombuffer(alphabet.letters, np.uint8)
    offsets = offsets_of(ends - starts)
    text = np.full(offsets[-1], alphabet.filler, np.uint8)
    walkers = await _walkers(scheduler, starts, ends, offsets[:-1])
    most = _walkers_in(scheduler, room)
    for first in range(0, walkers.shape[1], most):
        rows, cursors, stops, limits = walkers[:, first : first + most]
        arena = Arena(len(rows))
        while len(rows):
            await scheduler.ask(_symbols(scheduler), rows, arena, symbols := np.empty_like(rows))
            cursors, found = cursors - 1, symbols >> RANK_BITS
            inside = (found != SEPARATOR) & (cursors < limits)
            text[cursors[inside]] = letters[found[inside]]
            going = (found != SEPARATOR) & (cursors > stops)
            rows, cursors, stops, limits = rows[going], cursors[going], stops[going], limits[going]
            await _step(scheduler, arena, rows, symbols[going])
    return text


async def _walkers(scheduler: Scheduler, starts: Ints, ends: Ints, places: Ints) -> Ints:
    """Per walker: its row, and in the output where it starts, where it stops and its range's end.

    The ranges are cut at multiples of the spacing. Each part then needs the samples inside it,
    and the first one at or after its end.
    """
    section = scheduler.header[Kind.INVERSE_SAMPLES]
    spacing = section.spacing
    counts = np.where(starts < ends, (ends - 1) // spacing - starts // spacing + 1, 0)
    cells = ranges(starts // spacing, counts)
    order = np.argsort(cells, kind="stable")
    cells, owners = cells[order], np.repeat(np.arange(len(starts)), counts)[order]
    reach = ((cells + 1) * spacing).clip(max=scheduler.header.extent)

    def from_chunk(chunk: Chunk) -> Ints:
        positions, rows = samples.decode(section, chunk)
        low, high = chunk.keys(section.shift)
        own = slice(np.searchsorted(reach, low), np.searchsorted(cells, -(-high // spacing)))
        owner, far = owners[own], reach[own]
        start, end = starts[owner].clip(cells[own] * spacing), ends[owner].clip(max=far)
        first = np.searchsorted(positions, start, "right")
        last = np.searchsorted(positions, far, "right").clip(
            max=np.searchsorted(positions, end) + 1
        )
        chosen, lead = ranges(first, last - first), places[owner] - starts[owner]
        lead, stops, limits = np.repeat([lead, start + lead, end + lead], last - first, axis=1)
        return np.stack([rows[chosen], positions[chosen] + lead, stops, limits])

    edges = cells * spacing + 1 >> section.shift, reach >> section.shift
    pieces = np.unique(ranges(edges[0], edges[1] - edges[0] + 1))
    found = await scheduler.scan(section, pieces, from_chunk)
    return np.hstack([np.empty((4, 0), np.int64), *found])


def _walkers_in(scheduler: Scheduler, room: int) -> int:
    most = max(1, min(room // _WALKER_BYTES, SLOT))
    in_memory = scheduler.producer.kept >= scheduler.header[Kind.B].end
    return min(most, max(_MOST_WALKERS, scheduler.header.rows // 64)) if in_memory else most


def _symbols(scheduler: Scheduler) -> dict[Section, Gather]:
    """The first half of a step: finds each row's symbol, and its rank within the cell."""
    gather = partial(gather_symbols, finest=scheduler.head.levels[-1])
    return {scheduler.header[Kind.B]: gather}


async def _step(scheduler: Scheduler, arena: Arena, rows: Ints, symbols: Ints) -> None:
    """The second half, in the next pass: moves the rows on, in place."""
    head = scheduler.head
    shape = head.column_of_symbol, head.levels[-1]
    await scheduler.workers.run(to_table_keys, rows, symbols, *shape)
    await scheduler.ask({scheduler.header.tables[-1]: gather_values}, rows, arena, rows)
    rows += symbols
