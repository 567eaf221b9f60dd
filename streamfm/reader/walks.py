"""Finds positions by walking LF. All the walkers of a job share their passes.

A step needs `B[row]` before it knows its column of the table, which comes earlier in the file. So
it takes the symbol and its rank within the cell in one pass, and the table's sample in the next. A
sparse walk spares itself the table where the pieces of B carry their ranks, and looks up the
samples of many steps at once, so that a step is one read. Cancelling a coroutine here abandons the
walk.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Flags, Ints, offsets_of, ranges
from streamfm.engine.costs import STAGE_SECONDS, scan_seconds
from streamfm.engine.parts import Collector, Parts
from streamfm.engine.scheduler import Scheduler
from streamfm.engine.serving import Gather, gathering
from streamfm.engine.tasks import Ask, Context, Share, Task, Work
from streamfm.format import bwt
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.codecs import decode
from streamfm.format.header import damaged
from streamfm.format.pieces import BadPiece, Chunk
from streamfm.format.sections import MAX_ROWS, Kind, Section
from streamfm.jit import kernel, lean_kernel, unsigned
from streamfm.reader.searching import Found
from streamfm.search.bounds import Level, cell_of, within
from streamfm.search.direct import locate_directly, walk_directly
from streamfm.search.follow import Followed, followed_positions
from streamfm.search.gather import SYMBOL_SHIFT, gather_mapped, gather_symbols, gather_values
from streamfm.search.head import START, Table, value_at
from streamfm.search.requests import ChunkRequests

WALKER_BYTES = 72  # its label, row, answers and their copies, beside its request
_VISIT_BYTES = 48  # a row whose sample is looked up later, with its request
_SPARSE_WALKERS = 4  # to a piece of B; for more, counting from the piece's start is too slow
_DIRECT_WALKERS = 1 << 14  # whose state stays in a core's cache
_MOST_PARTS = 256  # of one job, since even a spilled part takes some memory
_MANY_HITS = 10**8
_log = logging.getLogger("streamfm.queries")
_RANK = (1 << SYMBOL_SHIFT) - 1


class Sink:
    """Takes hits in any order, on any thread. A *label* tells whose hit it is."""

    def add(self, labels: Ints, positions: Ints, *more: Any) -> None:
        """Takes the positions of some hits. With edits, `more` is their lengths and CIGARs."""
        raise NotImplementedError

    def defer(self, runs: Ints) -> bool:
        """Sees runs of rows before they are walked. True means that it will have them walked."""
        return False


class Rows(NamedTuple):
    """Runs of consecutive rows of B, whose positions are wanted."""

    runs: Ints  #: a row of their labels, one of their first rows, and one of their sizes
    followed: Followed | None = None  #: from `search`; its patterns are the places of runs
    depth: int = 1  #: each hit is known to have no sample among its first `depth - 1` positions

    @classmethod
    def of(cls, labels: Ints, found: Found, limits: Ints) -> Rows:
        """The first rows of each span that a search has found, up to its limit."""
        starts, sizes = found.intervals[:, START], found.counts.clip(0, limits)
        return cls(np.stack([labels, starts, sizes]), found.followed)

    @property
    def nbytes(self) -> int:
        """The memory that the runs take."""
        return self.runs.nbytes


class Method(NamedTuple):
    """How a job's walkers step."""

    by_ranks: bool  #: whether B answers with `LF` itself
    lag: int  #: the steps whose rows are looked up in the samples together

    def ask_symbols(self, context: Context, rows: Ints) -> Ask:
        """The first half of a step. Each answer has the row's symbol above `SYMBOL_SHIFT`."""
        answers = None
        if context.decoded:
            walk_directly(
                rows, context.decoded, context.head.column_of_symbol, answers := np.empty_like(rows)
            )
        return Ask(context.head.header[Kind.B], rows, answers)

    def ask_samples(self, context: Context, rows: Ints, symbols: Ints) -> Ask:
        """The second half: what `take_step` adds to the answers of the first."""
        finest, level = context.head.header.tables[-1], context.head.levels[-2]
        keys = np.zeros_like(rows)
        if self.by_ranks or context.decoded:
            return Ask(finest, keys, keys)
        resident = context.table.level == level
        _table_keys(
            rows, symbols, context.head.column_of_symbol, context.table, level, resident, keys
        )
        return Ask(finest, keys, keys if resident else None)


class Walker:
    """Runs the walks of one file."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.store, self._costs = scheduler, scheduler.store, scheduler.costs
        self._gathers: dict[bool, dict[Section, Gather]] = {}

    async def locate(self, rows: Parts[Rows], sink: Sink) -> None:
        """Places the hits that were followed to a sample, and walks from the others."""
        store, costs = self.store, self._costs
        sampled, scheduler = store.header[Kind.SUFFIX_SAMPLES], self.scheduler
        if rows.steps and not store.decoded:
            rows = await scheduler.run(rows, _Placing, sink, gathers=scheduler.gathers)
        pending = Collector(costs.working_bytes // 8, store.resources.scratch)

        def choose(parts: Parts[Rows]) -> int:
            depth = sampled.spacing
            for part in parts:
                if (size := int(part.runs[2].sum())) and not sink.defer(part.runs):
                    pending.add(part.runs[:, part.runs[2] > 0].copy(), size)
                    depth = min(depth, part.depth)
            return depth

        depth = await store.workers.run(choose, rows)
        rows = replace(rows, parts=pending.parts, spilled=False).sparing(costs.working_bytes // 8)
        if not (total := rows.size):
            return
        if store.one_pass(sampled.end):
            why = (
                "locating needs more passes for patterns that are very frequent, or shorter than "
                f"{sampled.spacing + store.header.lookup_length - 1} symbols ({total:,} hits here)"
            )
            raise store.second_pass_error(why, store.header.size)
        method = await self.method(total, sampled.spacing + 1 - depth)
        if total > _MANY_HITS:
            _log.info("locating %s hits; longer or rarer patterns would be faster", f"{total:,}")
        async with store.turn():
            await store.prepare_walks(total * sampled.spacing / 2)
        if store.samples:
            taken = pieces_of(pending.emptied(), min(_DIRECT_WALKERS, total // costs.threads + 1))
            while some := await store.workers.run(lambda: list(islice(taken, 4 * costs.threads))):
                await store.workers.each(partial(self._locate_directly, sink), some)
            return
        most = self.part_size(total, WALKER_BYTES + (method.lag - 1) * _VISIT_BYTES)
        even = Collector(costs.working_bytes // 8, store.resources.scratch)

        def cut() -> None:
            for runs in pieces_of(pending.emptied(), most):
                walkers = int(runs[2].sum())
                even.add(runs, walkers, walkers * method.lag, walkers * WALKER_BYTES)

        await store.workers.run(cut)
        for first in range(0, len(even.parts), _MOST_PARTS):
            walkers: Parts[Ints] = Parts(even.parts[first : first + _MOST_PARTS], rows.held_bytes)
            await self.run(walkers, _Locator, method, sink)

    def _locate_directly(self, sink: Sink, runs: Ints) -> None:
        (labels, rows, sizes), store = runs, self.store
        rows = ranges(rows, sizes).clip(0, store.header.rows)
        going, positions = np.empty((2, len(rows)), np.int64)
        assert store.decoded and store.samples
        index = store.decoded, store.head.column_of_symbol, store.samples
        if not locate_directly(rows, *index, going, positions):
            raise damaged(store.producer.source.name, "a suffix sample is missing")
        sink.add(labels.repeat(sizes), positions)

    async def method(self, walkers: int, steps: int) -> Method:
        """The cheapest way for so many walkers to take at most so many steps."""
        store, header = self.store, self.store.header
        async with store.turn():
            await store.prepare(walkers * steps // 2, 2 * STAGE_SECONDS)
        transform, sampled = header[Kind.B], header[Kind.SUFFIX_SAMPLES]
        by_ranks = transform.ranks and walkers <= _SPARSE_WALKERS * transform.pieces
        medium = None if sampled.end <= store.producer.kept else store.medium
        # Looking later saves scans of the samples, but walkers go on after they could have stopped.
        scan = scan_seconds(sampled, walkers, medium) + (medium[0] if medium else 0)
        again = scan - (scan_seconds(sampled, walkers * steps, medium) - scan) / steps
        step = walkers * 2 * STAGE_SECONDS
        if not store.decoded:
            step += scan_seconds(transform, walkers, medium) + (medium[0] if medium else 0)
        fitting = self._costs.working_bytes // 4 // (walkers * _VISIT_BYTES)
        lag = min(math.sqrt(2 * steps * max(again, 0) / step), steps, fitting)
        return Method(by_ranks, max(1, int(lag)))

    def part_size(self, walkers: int, each: int) -> int:
        """How many of the walkers go in one part, if `each` takes so many bytes."""
        costs = self._costs
        fitting = costs.part_bytes // (each + costs.step_bytes)
        return max(1, min(fitting, -(-walkers // costs.threads)))

    async def run(
        self,
        walkers: Parts[Ints],
        task: Callable[[Ints, Method], Task[None]],
        method: Method,
        output: Any,
    ) -> None:
        """Runs a task for each part of the walkers."""
        if method.by_ranks not in self._gathers:
            self._gathers[method.by_ranks] = self._gathers_for(method.by_ranks)
        gathers = self._gathers[method.by_ranks]
        await self.scheduler.run(
            walkers, lambda _, part, __: task(part, method), output, gathers=gathers
        )

    def _gathers_for(self, by_ranks: bool) -> dict[Section, Gather]:
        """How B and the finest table answer a walk."""
        transform, finest = self.store.header[Kind.B], self.store.header.tables[-1]

        def mapped(requested: list[ChunkRequests], chunk: Chunk) -> None:
            rows, ranks = decode(transform, chunk), bwt.piece_ranks(transform, chunk)
            for requests in requested:
                gather_mapped(requests, rows, ranks)

        symbols = gathering(transform, gather_symbols, self.store.head.levels[-2])
        return self.scheduler.gathers | {
            transform: mapped if by_ranks else symbols,
            finest: gathering(finest, gather_values),
        }


class _Placing(Task[Rows]):
    """Looks the followed rows up in the samples. Its result is the rows that must be walked."""

    def __init__(self, context: Context, rows: Rows, share: Share) -> None:
        self.result = rows

    def next(self, context: Context, done: Ask | None, share: Share) -> Work | None:
        runs, followed, depth = self.result
        if followed and len(followed.rows):
            if done is None:
                return Ask(context.head.header[Kind.SUFFIX_SAMPLES], followed.rows)
            rows, positions = followed_positions(followed, done.answers)
            labels, first, sizes = runs[:, followed.patterns]
            labels, wanted = labels.repeat(followed.hits), (sizes > 0).repeat(followed.hits)
            placed, left = wanted & (positions >= 0), wanted & (positions < 0)
            share.output.add(labels[placed], positions[placed])
            runs[1:, followed.patterns] = first + followed.hits, (sizes - followed.hits).clip(0)
            if not runs[2].any():
                depth = int(followed.depths.repeat(followed.hits)[left].min(initial=MAX_ROWS))
            runs = np.hstack([runs, np.stack([labels, rows, left])])
        self.result = Rows(runs[:, runs[2] > 0], None, depth)
        return None


class _Locator(Task[None]):
    """Walks from some rows until each has met a sampled one."""

    def __init__(self, runs: Ints, method: Method) -> None:
        labels, rows, sizes = runs
        self._labels, self._rows, self._method = labels.repeat(sizes), ranges(rows, sizes), method
        self._symbols, self._steps = NO_INTS, 0
        self._visited: list[Ints] = []
        self.result = None

    def next(self, context: Context, done: Ask | None, share: Share) -> Work | None:
        header = context.head.header
        sampled = header[Kind.SUFFIX_SAMPLES]
        if done is None or done.section.kind == Kind.TABLE:
            if done:
                self._rows = take_step(self._rows, self._symbols, done.answers, header.rows)
            self._visited.append(self._rows)
            self._steps += 1
            if self._steps < sampled.spacing:
                return self._method.ask_symbols(context, self._rows)
            return Ask(sampled, np.concatenate(self._visited))
        if done.section.kind == Kind.B:
            self._symbols = done.answers
            arrived = (self._symbols >> SYMBOL_SHIFT == SEPARATOR).all()
            if arrived or len(self._visited) >= self._method.lag:
                return Ask(sampled, np.concatenate(self._visited))
        else:
            going, positions = _first_samples(done.answers, len(self._rows), self._steps)
            share.output.add(self._labels[~going], positions)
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


def pieces_of(arrays: Iterable[Ints], most: int) -> Iterator[Ints]:
    """Cuts and joins `Rows.runs`, so that each array but the last covers `most` rows."""
    pending, size = [], 0
    for labels, rows, sizes in arrays:
        offsets, start = offsets_of(sizes), 0
        while start < offsets[-1]:
            end = min(start + most - size, int(offsets[-1]))
            first, last = (
                int(offsets.searchsorted(start, "right")) - 1,
                int(offsets.searchsorted(end)),
            )
            edges, some = offsets[first : last + 1].clip(start, end), slice(first, last)
            pending.append(
                np.stack([labels[some], rows[some] + edges[:-1] - offsets[some], np.diff(edges)])
            )
            size, start = size + end - start, end
            if size == most:
                yield np.hstack(pending)
                pending, size = [], 0
    if pending:
        yield np.hstack(pending)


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
def take_step(rows: Ints, symbols: Ints, samples: Ints, size: int) -> Ints:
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
