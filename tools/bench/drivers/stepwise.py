"""Textbook backward search on a streamfm index: `METHOD INDEX PATTERNS`.

*Random access* searches one pattern at a time, so each step waits for a read of B. *Lock-step*
moves all patterns on by one symbol in each forward pass over the pieces of B that they need.

Both use the reader, the codecs and the lookup table of the first release, so this program runs in
that release's environment and on its indexes, and does not follow changes to the product. Both keep
the finest table and the directory of B in memory, so they read only B.
"""

# ruff: noqa: I001 - these modules are the first release's, and need not exist in this checkout
import sys
import time

import numba
import numpy as np
import uvloop

from streamfm import open_index
from streamfm.arrays import Ints, Strings
from streamfm.format import bwt, tables
from streamfm.format.header import PAGE_PIECES, Kind
from streamfm.format.pieces import page_ranges, piece_ranges
from streamfm.format.tables import place_of
from streamfm.index.public import session_of
from streamfm.pipeline.scheduler import Scheduler
from streamfm.search.bounds import Level
from streamfm.search.gather import rank_in_cell
from streamfm.search.head import Progress, Spans, begin
from tools.bench.drivers import finish, read_lines

CHUNK_PIECES = 32


@numba.njit(cache=True)
def add_ranks(
    mapped: Ints, which: Ints, local_rows: Ints, symbols: Ints, rows: bwt.Rows, finest: Level
) -> None:
    """Adds to some samples the rank of their symbol within their row's cell."""
    for i in which:
        mapped[i] += rank_in_cell(rows, local_rows[i], symbols[i], finest)


class Stepper:
    """Takes single steps of backward search. Cancelling any coroutine stops its reads."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler, self.producer = scheduler, scheduler.producer
        self.section, self.finest = scheduler.header[Kind.B], scheduler.head.levels[-1]

    async def load(self) -> None:
        """Reads the finest table and the directory of B."""
        table = self.scheduler.header.tables[-1]
        self.samples = tables.allocate(table, table.pieces)
        await self.scheduler.scan(
            table,
            np.arange(table.pieces),
            lambda chunk: tables.decode(table, chunk, self.samples, chunk.numbers[0]),
        )
        pieces = np.arange(self.section.pieces)
        pages = np.unique(pieces // PAGE_PIECES)
        cut = self.producer.cut(pages, *page_ranges(self.section, pages), [0, len(pages)])
        (directory,) = [chunk async for chunk in cut]
        self.starts, self.ends = piece_ranges(directory, pieces)

    async def search(self, progress: Progress) -> None:
        """Finishes these searches, in a pass for each symbol."""
        while len(active := np.flatnonzero(progress.steps)):
            progress.cursors[active] -= 1
            columns = progress.column_of[progress.text[progress.cursors[active]]]
            mapped = await self._map(progress.intervals[active].ravel(), columns.repeat(2))
            progress.intervals[active] = mapped.reshape(-1, 2)
            progress.steps[active] = (progress.steps[active] - 1) * (mapped[::2] < mapped[1::2])

    async def _map(self, rows: Ints, columns: Ints) -> Ints:
        section, finest = self.section, self.finest
        keys = columns * finest.stride + rows // finest.spacing
        mapped = self.samples[place_of.py_func(keys, finest.shift)]
        wanted = np.bincount(rows >> section.shift) > 0
        pieces = np.flatnonzero(wanted)
        chunk_of, slots = np.divmod((wanted.cumsum() - 1)[rows >> section.shift], CHUNK_PIECES)
        local_rows = (slots << section.shift) | (rows & ((1 << section.shift) - 1))
        order = np.argsort(chunk_of.astype(np.min_scalar_type(len(pieces))), kind="stable")
        groups = iter(np.split(order, np.bincount(chunk_of).cumsum()))
        symbols = self.scheduler.header.columns[columns]
        cuts = [*range(0, len(pieces), CHUNK_PIECES), len(pieces)]
        async for chunk in self.producer.cut(pieces, self.starts[pieces], self.ends[pieces], cuts):
            self.producer.verify(section, chunk)
            decoded = bwt.allocate(section, len(chunk))
            bwt.decode(section, chunk, decoded)
            add_ranks(mapped, next(groups), local_rows, symbols, decoded, finest)
        return mapped


async def main(method: str, location: str, path: str) -> None:
    """Counts the patterns, which the lookup table must know. Cancelling closes the index."""
    spans = Spans.of(Strings.of(read_lines(path)))
    async with open_index(location, resident=0, threads=1) as index:
        stepper = Stepper(session_of(index).backend.scheduler)
        began = time.monotonic()
        await stepper.load()
        loading, before = time.monotonic() - began, index.stats.bytes_read
        head, count = stepper.scheduler.head, len(spans.starts)
        progress = head.unstarted(spans)
        begin(head.lookup, spans.starts, progress, True)
        none = np.empty(0, np.int64)  # loads the kernel before the clock starts
        add_ranks(none, none, none, none, bwt.allocate(stepper.section, 0), stepper.finest)
        together = {"random access": 1, "lock-step": count}[method]
        began = time.monotonic()
        for first in range(0, count, together):
            await stepper.search(progress.select(first, first + together))
        seconds, read = time.monotonic() - began, index.stats.bytes_read - before
    counts = np.diff(progress.intervals).ravel().tolist()
    finish(counts, seconds=seconds, loading=loading, bytes_read=read)


if __name__ == "__main__":
    uvloop.run(main(*sys.argv[1:]))
