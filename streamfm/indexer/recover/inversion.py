"""Recovers the text of an index from B, which has the symbol before each suffix.

A *walker* starts at an inverse sample, and takes `LF` steps back to the sample before, or to the
start of its segment. If B fits in memory, the walkers of a slice of the text go all the way at
once. Otherwise all walkers take one step for each reading of B.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints, offsets_of
from streamfm.format.alphabet import SEPARATOR, Symbols
from streamfm.format.header import Header, damaged
from streamfm.format.sections import Kind
from streamfm.indexer.array_files import SYMBOL, ArrayFile, ItemReader
from streamfm.indexer.merge.counted_rows import CountedRows, lf, prefetch_row, symbol_at
from streamfm.indexer.merge.exchange import CODE_BITS, Buckets, Requests, RowExchange
from streamfm.indexer.merge.runs import RowFile
from streamfm.indexer.recover.stored import Stored
from streamfm.jit import inline, lean_kernel, prefetch, unsigned

Check = Callable[[], None]
#: What a step finds: a place in its slice of the text, above a byte for the symbol.
Finds = NDArray[np.uint32]

_ROW, _CURSOR, _STOP = range(3)
_WALKER = np.dtype((np.int64, 3))
_WALKER_BYTES = 96  # while its slice takes a step
_SLAB = 1 << 18
_LONGEST_SLICE = 1 << 23  # positions; a `Finds` has room for twice as many
_SPARSEST_SHIFT = 10
_AHEAD = 12  # rows, for prefetching


def least_memory(header: Header) -> float:
    """The memory that holding all of B takes. It is infinite if B is too long to be held."""
    size = header.rows * CountedRows.row_bytes(_counts(header), _SPARSEST_SHIFT)
    return size if header.rows + (1 << _SPARSEST_SHIFT) < 1 << 32 else math.inf


def text_by_position(stored: Stored, memory: int, folder: Path, check: Check) -> Iterator[Bytes]:
    """A byte for each position of an index that has inverse samples, as `extract` gives it."""
    header, reached, missing = stored.header, 0, np.array(stored.header.counts)
    filler = header.alphabet.filler
    table = np.array([*header.alphabet.letters, filler], np.uint8)  # a separator takes the last
    walk = _in_memory if least_memory(header) <= memory else _on_disk
    for first, length, finds in walk(stored, memory, folder, check):
        yield from _filling(first - reached, filler)
        symbols = np.full(length, SEPARATOR, SYMBOL)
        for some in finds:
            _place(some, symbols, missing)
        yield from (table.take(symbols[at : at + _SLAB]) for at in range(0, length, _SLAB))
        reached = first + length
    if missing.any():
        raise damaged(stored.name, "its samples do not lead to all of its text")
    yield from _filling(header.extent - reached, filler)


def segments(stored: Stored, memory: int, folder: Path, check: Check) -> Iterator[Symbols]:
    """The segments of an index that has no samples, in no order, each with its separator.

    B must fit in memory. The rows that start with a separator lead to the segments' ends, so the
    text comes backwards, and is turned round on disk.
    """
    header, file = stored.header, ArrayFile(folder / "backwards", SYMBOL)
    rows, state = _loaded(stored, memory, check), np.array([0, -1])
    for first in range(0, header.rows, _SLAB):
        check()
        _walk_segments(rows, state, out := np.empty(min(_SLAB, header.rows - first), SYMBOL))
        file.add(out)
    del rows
    for end in range(header.rows, 0, -_SLAB):
        yield file.read(max(end - _SLAB, 0), end)[::-1]
    file.path.unlink()


#: A slice of the text: its first position, its length, and what its walkers found.
_Slice = tuple[int, int, Iterator[Finds]]


def _in_memory(stored: Stored, memory: int, folder: Path, check: Check) -> Iterator[_Slice]:
    """Walks with all of B in memory, finishing one slice of the text before the next."""
    rows = _loaded(stored, memory, check)

    def walked(walkers: Ints) -> Iterator[Finds]:
        while len(walkers):
            _step_each(rows, walkers, steps := np.empty(len(walkers), np.int64))
            walkers, finds = _moved_on(walkers, steps)
            yield finds

    for first, length, walkers in _slices(stored, 1 << 15, 1 << 20):
        check()
        yield first, length, walked(walkers)


def _on_disk(stored: Stored, memory: int, folder: Path, check: Check) -> Iterator[_Slice]:
    """Walks with B on disk. Each reading of B takes every walker one step."""
    counts = _counts(stored.header)
    buckets, rows = Buckets.of(counts, memory // 2), RowFile(folder / "old-rows", bool(counts[-1]))
    for symbols in stored.rows():
        check()
        rows.add(symbols)
    file, found = (
        ArrayFile(folder / "walkers", _WALKER),
        ArrayFile(folder / "finds", np.dtype("u4")),
    )
    places, sizes = [], []
    most = max(1, memory // 2 // _WALKER_BYTES), min(memory // 8, _LONGEST_SLICE)
    for first, length, walkers in _slices(stored, *most):
        file.add(walkers)
        places.append((first, length))
        sizes.append(len(walkers))
    starts = offsets_of(np.array(sizes, np.int64)).tolist()
    rounds: list[list[tuple[int, int]]] = [[] for _ in sizes]  # where each slice's finds lie
    while going := [number for number, size in enumerate(sizes) if size]:
        with closing(RowExchange(buckets, 1, folder)) as exchange:
            for n in going:
                asked = file.read(starts[n], starts[n] + sizes[n])[:, _ROW].copy()
                exchange.ask(asked, np.zeros(len(asked), SYMBOL))
            exchange.answer(rows.symbols(_SLAB), _step_requests, lambda _: check())
            for n, (answers, cursors) in zip(going, exchange.answers(), strict=True):
                walkers = file.read(starts[n], starts[n] + sizes[n])
                steps = np.empty(len(walkers), np.int64)
                _in_order_asked(walkers, answers, cursors, buckets.shift, steps)
                walkers, finds = _moved_on(walkers, steps)
                file.write(starts[n], walkers)
                sizes[n] = len(walkers)
                rounds[n].append((len(found), len(found) + len(finds)))
                found.add(finds)
    for (first, length), ranges in zip(places, rounds, strict=True):
        yield first, length, (found.read(*each) for each in ranges)
    for used in rows, file, found:
        used.path.unlink(missing_ok=True)


def _slices(stored: Stored, most: int, longest: int) -> Iterator[tuple[int, int, Ints]]:
    """Cuts the text into slices. Yields each one's first position, length and walkers.

    A slice has about `most` walkers and `longest` positions at most.
    """
    section, last = stored.header[Kind.INVERSE_SAMPLES], 0
    held: list[Ints] = []

    def joined() -> tuple[int, int, Ints]:
        walkers = np.concatenate(held)
        held.clear()
        first = int(walkers[0, _STOP])
        walkers[:, _CURSOR:] -= first
        return first, int(walkers[-1, _CURSOR]), walkers

    for positions, rows in stored.sample_pieces(Kind.INVERSE_SAMPLES):
        if len(positions):
            stops = np.maximum(np.append(last, positions[:-1]), positions - section.spacing)
            last, count = int(positions[-1]), len(positions) + sum(map(len, held))
            if held and (count > most or last - held[0][0, _STOP] > longest):
                yield joined()
            held.append(np.stack([rows, positions, stops], axis=1))
    if held:
        yield joined()


def _counts(header: Header) -> Ints:
    return np.array([header.separators, *header.counts])


def _loaded(stored: Stored, memory: int, check: Check) -> CountedRows:
    """All of B, with counts as dense as the memory allows."""
    counts, total = _counts(stored.header), stored.header.rows
    shifts = range(CountedRows.fastest_shift(counts), _SPARSEST_SHIFT)
    fitting = (s for s in shifts if total * CountedRows.row_bytes(counts, s) <= memory)
    rows = CountedRows.empty(counts, total, next(fitting, _SPARSEST_SHIFT))
    source = ItemReader(stored.rows(), SYMBOL)
    for first in range(0, rows.size, _SLAB):
        check()
        symbols = source.take(min(_SLAB, total - first))
        padding = min(_SLAB, rows.size - first) - len(symbols)
        rows.fill(first, np.pad(symbols, (0, padding), constant_values=SEPARATOR))
    return rows


def _filling(length: int, filler: int) -> Iterator[Bytes]:
    return (np.full(min(_SLAB, length - at), filler, np.uint8) for at in range(0, length, _SLAB))


def _moved_on(walkers: Ints, steps: Ints) -> tuple[Ints, Finds]:
    """The walkers that go on after these steps, and what they all found."""
    going, found = _take_steps(walkers, steps, finds := np.empty(len(walkers), np.uint32))
    return walkers[:going], finds[:found]


@inline
def _step(rows: CountedRows, row: int) -> int:
    """A row's `LF`, above its symbol plus 1. It is 0 for a separator."""
    symbol = symbol_at(rows, row)
    return 0 if symbol == SEPARATOR else lf(rows, row, symbol) << CODE_BITS | symbol - SEPARATOR


@lean_kernel
def _step_each(rows: CountedRows, walkers: Ints, steps: Ints) -> None:
    last = len(walkers) - 1
    for at in range(len(walkers)):
        prefetch(rows.text, walkers[min(at + 2 * _AHEAD, last), _ROW])
        coming = walkers[min(at + _AHEAD, last), _ROW]
        prefetch_row(rows, coming, rows.text[unsigned(coming)])
        steps[at] = _step(rows, walkers[at, _ROW])


@lean_kernel
def _step_requests(rows: CountedRows, requests: Requests, answers: Ints) -> None:
    for at in range(len(requests)):
        coming = requests[min(at + _AHEAD, len(requests) - 1)] >> CODE_BITS
        prefetch_row(rows, coming, rows.text[unsigned(coming)])
        answers[at, 0] = _step(rows, requests[at] >> CODE_BITS)


@lean_kernel
def _in_order_asked(walkers: Ints, answers: Ints, cursors: Ints, shift: int, steps: Ints) -> None:
    for at in range(len(walkers) - 1, -1, -1):
        bucket = unsigned(walkers[at, _ROW] >> shift)
        steps[at] = answers[cursors[bucket], 0]
        cursors[bucket] += 1


@lean_kernel
def _take_steps(walkers: Ints, steps: Ints, finds: Finds) -> tuple[int, int]:
    """Moves the walkers that go on to the front. Returns their number, and that of the finds."""
    going = found = 0
    for at in range(len(walkers)):
        code, cursor, stop = steps[at] & (1 << CODE_BITS) - 1, walkers[at, 1] - 1, walkers[at, 2]
        finds[unsigned(found)] = cursor << 8 | code - 1 & 255
        found += code > 0 and cursor >= stop
        walkers[going, _ROW], walkers[going, _CURSOR] = steps[at] >> CODE_BITS, cursor
        walkers[going, _STOP] = stop
        going += code > 0 and cursor > stop
    return going, found


@lean_kernel
def _place(finds: Finds, symbols: Symbols, missing: Ints) -> None:
    for find in finds:
        missing[find & 255] -= 1
        symbols[min(unsigned(find >> 8), unsigned(len(symbols) - 1))] = find & 255


@lean_kernel
def _walk_segments(rows: CountedRows, state: Ints, out: Symbols) -> None:
    """`state` is the next segment's number and the row in hand, or -1 between two segments."""
    segment, row = state[0], state[1]
    for at in range(len(out)):
        step = _step(rows, row) if row >= 0 else 0
        out[at] = (step & (1 << CODE_BITS) - 1) + SEPARATOR
        row, segment = (step >> CODE_BITS, segment) if step else (segment, segment + 1)
    state[0], state[1] = segment, row
