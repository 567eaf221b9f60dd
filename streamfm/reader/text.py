"""Reads ranges of the text: from the stored text, or else by walking from the inverse samples."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, Ints, Strings, distinct, offsets_of, ranges
from streamfm.engine.parts import Part, Parts
from streamfm.engine.store import Store
from streamfm.engine.tasks import Ask, Context, Share, Task, Work
from streamfm.format import samples
from streamfm.format.codecs import decode
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind
from streamfm.jit import lean_kernel, unsigned
from streamfm.reader.walks import WALKER_BYTES, Method, Walker, take_step
from streamfm.scratch.spillable import Spillable
from streamfm.search.gather import SYMBOL_SHIFT

_KEPT_PIECES = 2  # of the stored text, so that the next block of a sweep need not go back
#: The rows of an array of walkers. All but the first are places in the output.
_ROW, _CURSOR, _STOP, _LIMIT = range(4)


async def read_text(walker: Walker, starts: Ints, ends: Ints) -> Strings:
    """The text of ranges of positions."""
    store, offsets = walker.store, offsets_of(ends - starts)
    text = Strings(np.full(offsets[-1], store.header.alphabet.filler, np.uint8), offsets)
    async with store.turn():
        if store.header.has(Kind.TEXT):
            await _read_stored(store, starts, ends, offsets[:-1], text.data)
            return text
        walkers = await _walkers(store, starts, ends, offsets[:-1])
    if count := walkers.shape[1]:
        method = await walker.method(count, store.header[Kind.INVERSE_SAMPLES].spacing)
        most = walker.part_size(count, WALKER_BYTES)
        parts = [
            Part(Spillable(some), 0, size := some.shape[1], size, size * WALKER_BYTES)
            for some in np.split(walkers, range(most, count, most), axis=1)
        ]
        held = walker.scheduler.costs.working_bytes // 2
        await walker.run(Parts(parts, held), _Extractor, method, text.data)
    return text


async def _read_stored(store: Store, starts: Ints, ends: Ints, places: Ints, text: Bytes) -> None:
    """Cuts the ranges at the pieces of the stored text, and copies each part to its place."""
    section = store.header[Kind.TEXT]
    firsts = starts >> section.shift
    counts = np.where(starts < ends, ((ends - 1) >> section.shift) - firsts + 1, 0)
    pieces = ranges(firsts, counts)
    order = np.argsort(pieces, kind="stable")
    pieces, owners = pieces[order], np.repeat(np.arange(len(starts)), counts)[order]

    def copy(numbers: Ints, decoded: Bytes) -> None:
        here = slice(*pieces.searchsorted([numbers[0], numbers[-1] + 1]))
        origins, owner = pieces[here] << section.shift, owners[here]
        start = starts[owner].clip(origins)
        end = ends[owner].clip(max=origins + (1 << section.shift))
        sources = (numbers.searchsorted(pieces[here]) << section.shift) + start - origins
        _copy_ranges(decoded, sources, end - start, places[owner] + start - starts[owner], text)
        for at in np.flatnonzero(numbers >= wanted[-_KEPT_PIECES:][0]).tolist():
            last[int(numbers[at])] = decoded[at << section.shift : at + 1 << section.shift].copy()

    wanted, last = distinct(pieces), dict[int, Bytes]()
    kept = sum(1 for _ in takewhile(store.last_text.__contains__, wanted[:_KEPT_PIECES].tolist()))
    for at in range(kept):
        copy(wanted[at : at + 1], store.last_text[int(wanted[at])])
    await store.scan(
        section, wanted[kept:], lambda chunk: copy(chunk.numbers, decode(section, chunk))
    )
    store.last_text = last


async def _walkers(store: Store, starts: Ints, ends: Ints, places: Ints) -> Ints:
    """A column for each walker, with its row and three places in the output.

    Those are where it starts, where it stops, and where its range ends. Ranges are cut at multiples
    of the spacing. Each part needs the samples inside it, and the first at or after its end.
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
        here = slice(np.searchsorted(reach, low), np.searchsorted(cells, -(-high // spacing)))
        owner, far = owners[here], reach[here]
        start, end = starts[owner].clip(cells[here] * spacing), ends[owner].clip(max=far)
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


@lean_kernel
def _copy_ranges(source: Bytes, starts: Ints, lengths: Ints, places: Ints, out: Bytes) -> None:
    for n in range(len(starts)):
        for at in range(lengths[n]):
            out[unsigned(places[n] + at)] = source[unsigned(starts[n] + at)]


class _Extractor(Task[None]):
    """Walks back from inverse samples, and writes the symbols on the way into the job's output."""

    def __init__(self, walkers: Ints, method: Method) -> None:
        self._walkers, self._method, self._symbols = walkers.copy(), method, NO_INTS
        self._going = walkers.shape[1]
        self.result = None

    def next(self, context: Context, done: Ask | None, share: Share) -> Work | None:
        header, rows = context.head.header, self._walkers[_ROW, : self._going]
        if done is None or done.section.kind == Kind.TABLE:
            if done:
                rows[:] = take_step(rows, self._symbols, done.answers, header.rows)
            return self._method.ask_symbols(context, rows)
        letters = np.frombuffer(header.alphabet.letters, np.uint8)
        self._going = _write_symbols(self._walkers, done.answers, letters, share.output)
        rows, self._symbols = rows[: self._going], done.answers[: self._going]
        return self._method.ask_samples(context, rows, self._symbols) if self._going else None


@lean_kernel
def _write_symbols(walkers: Ints, answers: Ints, letters: Bytes, out: Bytes) -> int:
    """Writes each walker's symbol. Moves those that go on, and their answers, to the front."""
    going = 0
    for n in range(len(answers)):
        symbol, cursor = answers[n] >> SYMBOL_SHIFT, walkers[_CURSOR, n] - 1
        if not 0 <= symbol < len(letters):
            continue  # at a separator
        if walkers[_STOP, n] <= cursor < walkers[_LIMIT, n]:
            out[unsigned(cursor)] = letters[unsigned(symbol)]
        if cursor > walkers[_STOP, n]:
            walkers[_CURSOR, n], answers[going] = cursor, answers[n]
            for field in range(4):
                walkers[field, going] = walkers[field, n]
            going += 1
    return going
