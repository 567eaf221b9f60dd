"""Finds positions, and reads text, by walking LF. All the walkers of a job share their passes.

A step needs `B[row]` before it knows its column of the table, which comes earlier in the file. So
it takes the symbol and its rank within the cell in one pass, and the table's sample in the next. A
sparse walk spares itself the table where the pieces of B carry their ranks, and looks up the
samples of many steps at once, so that a step is one read. Cancelling a coroutine here abandons the
walk.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, Flags, Ints, distinct, offsets_of, ranges
from streamfm.format import bwt, samples
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.codecs import decode
from streamfm.format.header import Kind, Section
from streamfm.format.pieces import BadPiece, Chunk
from streamfm.jit import kernel, lean_kernel, unsigned
from streamfm.pipeline.backend import Batch, Part, Sink
from streamfm.pipeline.costs import STAGE_SECONDS, scan_seconds
from streamfm.pipeline.scheduler import Gather, Scheduler, gathering
from streamfm.pipeline.store import Store
from streamfm.pipeline.tasks import Ask, Context, Task, Work
from streamfm.search.bounds import Level, cell_of, within
from streamfm.search.direct import walk_directly
from streamfm.search.gather import SYMBOL_SHIFT, gather_mapped, gather_symbols, gather_values
from streamfm.search.head import Table, value_at
from streamfm.search.requests import Portion
from streamfm.storage.scratch import Parked, Scratch

_WALKER_BYTES = 72  # its label, row, answers and their copies, beside its request
_VISIT_BYTES = 48  # a row whose sample is looked up later, with its request
_SPARSE_WALKERS = 4  # to a piece of B; for more, counting from the piece's start is too slow
_RANK = (1 << SYMBOL_SHIFT) - 1


class Finds:
    """Takes what tasks find, on any thread: positions at once, and rows to be walked afterwards."""

    def __init__(self, sink: Sink, memory: int, scratch: Scratch) -> None:
        """Rows beyond `memory` bytes wait in the scratch folder, as hits do, whatever its limit."""
        self.sink, self.unwalked = sink, 0
        self.runs: list[Parked[Ints]] = []  #: each a row of labels, one of first rows, one of sizes
        self._left, self._folder, self._lock = memory, scratch.folder, threading.Lock()
        self._overflow: Scratch | None = None

    def add_rows(self, labels: Ints, rows: Ints, sizes: Ints) -> None:
        """Takes runs of rows whose positions are wanted."""
        if (total := int(sizes.sum())) and not self.sink.defer(labels, rows, sizes):
            with self._lock:
                self.unwalked += total
                self.runs.append(self.park(np.stack([labels, rows, sizes])[:, sizes > 0].copy()))

    def park(self, runs: Ints) -> Parked[Ints]:
        """Keeps runs of rows within the memory."""
        self._left -= runs.nbytes
        if self._left < 0 and not self._overflow:
            self._overflow = Scratch(self._folder, 1 << 62)
        return Parked(runs, self._overflow)

    def close(self) -> None:
        """Frees what was spilled."""
        if self._overflow:
            self._overflow.close()


class _Method(NamedTuple):
    """How a job's walkers step."""

    by_ranks: bool  #: whether B answers with `LF` itself
    lag: int  #: the steps whose rows are looked up in the samples together

    @classmethod
    async def of(cls, scheduler: Scheduler, walkers: int, steps: int) -> _Method:
        """The cheapest for so many walkers of at most so many steps."""
        store, header = scheduler.store, scheduler.store.header
        await store.prepare(walkers * steps // 2, 2 * STAGE_SECONDS)
        transform, sampled = header[Kind.B], header[Kind.SUFFIX_SAMPLES]
        by_ranks = bwt.has_ranks(transform) and walkers <= _SPARSE_WALKERS * transform.pieces
        medium = None if sampled.end <= store.producer.kept else store.medium
        # Looking later saves scans of the samples, but walkers go on after they could have stopped.
        scan = scan_seconds(sampled, walkers, medium) + (medium[0] if medium else 0)
        again = scan - (scan_seconds(sampled, walkers * steps, medium) - scan) / steps
        step = walkers * 2 * STAGE_SECONDS + (
            0 if store.decoded else scan_seconds(transform, walkers, medium)
        )
        fitting = scheduler.costs.working_bytes // 4 // (walkers * _VISIT_BYTES)
        lag = min(math.sqrt(2 * steps * max(again, 0) / step), steps, fitting)
        return cls(by_ranks, max(1, int(lag)))

    def gathers(self, store: Store) -> dict[Section, Gather]:
        """How B and the finest table answer."""
        transform, finest = store.header[Kind.B], store.header.tables[-1]

        def mapped(portions: list[Portion], chunk: Chunk) -> None:
            rows, ranks = decode(transform, chunk), bwt.piece_ranks(transform, chunk)
            for portion in portions:
                gather_mapped(portion, rows, ranks)

        symbols = gathering(transform, gather_symbols, store.head.levels[-2])
        return {
            transform: mapped if self.by_ranks else symbols,
            finest: gathering(finest, gather_values),
        }

    def ask_symbols(self, context: Context, rows: Ints) -> Ask:
        """The first half of a step. Each answer has the row's symbol above `SYMBOL_SHIFT`."""
        answers = None
        if context.decoded:
            walk_directly(
                rows, context.decoded, context.head.column_of_symbol, answers := np.empty_like(rows)
            )
        return Ask(context.head.header[Kind.B], rows, answers)

    def ask_samples(self, context: Context, rows: Ints, symbols: Ints) -> Ask:
        """The second half: what `_step` adds to the answers of the first."""
        finest, level = context.head.header.tables[-1], context.head.levels[-2]
        keys = np.zeros_like(rows)
        if self.by_ranks or context.decoded:
            return Ask(finest, keys, keys)
        resident = context.table.level == level
        _table_keys(
            rows, symbols, context.head.column_of_symbol, context.table, level, resident, keys
        )
        return Ask(finest, keys, keys if resident else None)


class _Locator(Task[None]):
    """Walks from some rows until each has met a sampled one."""

    def __init__(self, runs: Ints, method: _Method) -> None:
        labels, rows, sizes = runs
        self._labels, self._rows, self._method = labels.repeat(sizes), ranges(rows, sizes), method
        self._symbols, self._steps = NO_INTS, 0
        self._visited: list[Ints] = []
        self.result = None

    def next(self, context: Context, done: Ask | None) -> Work | None:
        header = context.head.header
        sampled = header[Kind.SUFFIX_SAMPLES]
        if done is None or done.section.kind == Kind.TABLE:
            if done:
                self._rows = _step(self._rows, self._symbols, done.answers, header.rows)
            self._visited.append(self._rows)
            self._steps += 1
            if self._steps < sampled.spacing:
                return self._method.ask_symbols(context, self._rows)
            return Ask(sampled, np.concatenate(self._visited))
        if done.section.kind == Kind.B:
            self._symbols = done.answers
            if len(self._visited) >= self._method.lag:
                return Ask(sampled, np.concatenate(self._visited))
        else:
            going, positions = _first_samples(done.answers, len(self._rows), self._steps)
            context.output.add(self._labels[~going], positions)
            if not going.any():
                return None
            if self._steps == sampled.spacing:
                raise BadPiece("a suffix sample is missing")
            self._labels, self._rows, self._symbols = (
                self._labels[going],
                self._rows[going],
                self._symbols[going],
            )
            self._visited = []
        return self._method.ask_samples(context, self._rows, self._symbols)


class _Extractor(Task[None]):
    """Walks back from inverse samples, and writes the symbols on the way into the job's output."""

    def __init__(self, walkers: Ints, method: _Method) -> None:
        self._rows, self._cursors, self._stops, self._limits = walkers.copy()
        self._method, self._symbols = method, NO_INTS
        self.result = None

    def next(self, context: Context, done: Ask | None) -> Work | None:
        header = context.head.header
        if done is None or done.section.kind == Kind.TABLE:
            if done:
                self._rows = _step(self._rows, self._symbols, done.answers, header.rows)
            return self._method.ask_symbols(context, self._rows)
        cursors, found = self._cursors - 1, done.answers >> SYMBOL_SHIFT
        inside = (found != SEPARATOR) & (cursors < self._limits)
        context.output[cursors[inside]] = np.frombuffer(header.alphabet.letters, np.uint8)[
            found[inside]
        ]
        going = (found != SEPARATOR) & (cursors > self._stops)
        self._rows, self._cursors, self._symbols = (
            self._rows[going],
            cursors[going],
            done.answers[going],
        )
        self._stops, self._limits = self._stops[going], self._limits[going]
        return self._method.ask_samples(context, self._rows, self._symbols) if going.any() else None


async def walk_rows(scheduler: Scheduler, finds: Finds, held_bytes: int = 0) -> None:
    """Finds the position of each row that is left in `finds`, and gives it to the sink."""
    if not finds.unwalked:
        return
    method = await _Method.of(
        scheduler, finds.unwalked, scheduler.store.header[Kind.SUFFIX_SAMPLES].spacing
    )
    each = _WALKER_BYTES + (method.lag - 1) * _VISIT_BYTES

    def cut() -> list[Part]:
        parts = []
        for runs in pieces_of(_taken(finds.runs), _part_size(scheduler, finds.unwalked, each)):
            walkers = int(runs[2].sum())
            parts.append(
                Part(finds.park(runs), 0, walkers, walkers * method.lag, walkers * _WALKER_BYTES)
            )
        return parts

    batch = Batch(await scheduler.workers.run(cut), held_bytes + scheduler.costs.working_bytes // 8)
    await scheduler.run(
        batch,
        lambda _, runs, __: _Locator(runs, method),
        finds.sink,
        gathers=method.gathers(scheduler.store),
    )


def _taken(parked: list[Parked[Ints]]) -> Iterator[Ints]:
    """The runs of rows, taken out of the list."""
    while parked:
        yield parked.pop().load()


def pieces_of(arrays: Iterable[Ints], most: int) -> Iterator[Ints]:
    """Cuts and joins arrays of runs of rows, so that each but the last has `most` rows."""
    pending, size = [], 0
    for labels, rows, sizes in arrays:
        offsets, start = offsets_of(sizes), 0
        while start < offsets[-1]:
            end = min(start + most - size, int(offsets[-1]))
            first, last = (
                int(offsets.searchsorted(start, "right")) - 1,
                int(offsets.searchsorted(end)),
            )
            edges, own = offsets[first : last + 1].clip(start, end), slice(first, last)
            pending.append(
                np.stack([labels[own], rows[own] + edges[:-1] - offsets[own], np.diff(edges)])
            )
            size, start = size + end - start, end
            if size == most:
                yield np.hstack(pending)
                pending, size = [], 0
    if pending:
        yield np.hstack(pending)


async def read_text(scheduler: Scheduler, starts: Ints, ends: Ints) -> Bytes:
    """The text of ranges of positions, end to end: from the stored text, or else by walking."""
    store, offsets = scheduler.store, offsets_of(ends - starts)
    text = np.full(offsets[-1], store.header.alphabet.filler, np.uint8)
    if store.header.has(Kind.TEXT):
        await _read_stored(store, starts, ends, offsets[:-1], text)
        return text
    walkers = await _walkers(store, starts, ends, offsets[:-1])
    if count := walkers.shape[1]:
        method = await _Method.of(scheduler, count, store.header[Kind.INVERSE_SAMPLES].spacing)
        most = _part_size(scheduler, count, _WALKER_BYTES)
        own = [walkers[:, first : first + most] for first in range(0, count, most)]
        parts = [
            Part(Parked(w), 0, w.shape[1], w.shape[1], w.shape[1] * _WALKER_BYTES) for w in own
        ]
        batch = Batch(parts, scheduler.costs.working_bytes // 2)
        await scheduler.run(
            batch, lambda _, w, __: _Extractor(w, method), text, gathers=method.gathers(store)
        )
    return text


async def _read_stored(store: Store, starts: Ints, ends: Ints, places: Ints, text: Bytes) -> None:
    """Cuts the ranges at the pieces of the stored text, and copies each part to its place."""
    section = store.header[Kind.TEXT]
    firsts = starts >> section.shift
    counts = np.where(starts < ends, ((ends - 1) >> section.shift) - firsts + 1, 0)
    pieces = ranges(firsts, counts)
    order = np.argsort(pieces, kind="stable")
    pieces, owners = pieces[order], np.repeat(np.arange(len(starts)), counts)[order]

    def copy(chunk: Chunk) -> None:
        own = slice(*pieces.searchsorted([chunk.numbers[0], chunk.numbers[-1] + 1]))
        origins, owner = pieces[own] << section.shift, owners[own]
        start, end = (
            starts[owner].clip(origins),
            ends[owner].clip(max=origins + (1 << section.shift)),
        )
        sources = (chunk.numbers.searchsorted(pieces[own]) << section.shift) + start - origins
        _copy_ranges(
            decode(section, chunk),
            sources,
            end - start,
            places[owner] + start - starts[owner],
            text,
        )

    await store.scan(section, distinct(pieces), copy)


async def _walkers(store: Store, starts: Ints, ends: Ints, places: Ints) -> Ints:
    """Per walker: its row, and in the output where it starts, where it stops and its range's end.

    The ranges are cut at multiples of the spacing. Each part then needs the samples inside it,
    and the first one at or after its end.
    """
    section = store.header[Kind.INVERSE_SAMPLES]
    spacing = section.spacing
    counts = np.where(starts < ends, (ends - 1) // spacing - starts // spacing + 1, 0)
    cells = ranges(starts // spacing, counts)
    order = np.argsort(cells, kind="stable")
    cells, owners = cells[order], np.repeat(np.arange(len(starts)), counts)[order]
    reach = ((cells + 1) * spacing).clip(max=store.header.extent)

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
        return np.stack(
            [rows[chosen].clip(0, store.header.rows), positions[chosen] + lead, stops, limits]
        )

    edges = (cells * spacing + 1) >> section.shift, reach >> section.shift
    pieces = np.unique(ranges(edges[0], edges[1] - edges[0] + 1))
    found = await store.scan(section, pieces, from_chunk)
    return np.hstack([np.empty((4, 0), np.int64), *found])


def _part_size(scheduler: Scheduler, walkers: int, each: int) -> int:
    costs = scheduler.costs
    return max(1, min(costs.part_bytes // (each + costs.step_bytes), -(-walkers // costs.threads)))


@lean_kernel
def _copy_ranges(source: Bytes, starts: Ints, lengths: Ints, places: Ints, out: Bytes) -> None:
    for n in range(len(starts)):
        for at in range(lengths[n]):
            out[unsigned(places[n] + at)] = source[unsigned(starts[n] + at)]


@lean_kernel
def _table_keys(
    rows: Ints,
    symbols: Ints,
    column_of_symbol: Ints,
    table: Table,
    level: Level,
    resident: bool,
    out: Ints,
) -> None:
    """The key of each row's sample in the finest table or, if that is resident, the sample."""
    for n in range(len(rows)):
        column, cell = max(column_of_symbol[symbols[n] >> SYMBOL_SHIFT], 0), cell_of(rows[n], level)
        out[n] = (
            value_at(table, column * table.stride + cell)
            if resident
            else column * level.stride + cell
        )


@kernel
def _step(rows: Ints, symbols: Ints, samples: Ints, size: int) -> Ints:
    """Each row's `LF`. A walker at a separator stays where it is, which is sampled."""
    mapped = np.empty_like(rows)
    for n in range(len(rows)):
        stays = symbols[n] >> SYMBOL_SHIFT == SEPARATOR
        mapped[n] = rows[n] if stays else within((symbols[n] & _RANK) + samples[n], size)
    return mapped


@kernel
def _first_samples(answers: Ints, walkers: int, steps: int) -> tuple[Flags, Ints]:
    """Which walkers met no sample in their last rows, and where each of the others started."""
    going, positions, count = np.ones(walkers, np.bool_), np.empty(walkers, np.int64), 0
    visits = len(answers) // walkers
    for n in range(walkers):
        for visit in range(visits):
            answer = answers[unsigned(visit * walkers + n)]
            if answer < 0:
                going[n], positions[count] = False, ~answer + steps - visits + visit
                count += 1
                break
    return going, positions[:count]
