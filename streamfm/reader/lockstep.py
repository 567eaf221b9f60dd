"""Takes all the branches of a search in DNA one step in each pass, while there are many.

Most near strings die within a few steps of the lookup table. Bounds cannot tell when, so a streamed
search pays for several steps too many, each with its requests. Here nodes wait in order of row,
which `LF` keeps for each symbol. B is decoded a *region* at a time, and its nodes step directly.
"""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.budget import MIB
from streamfm.engine.parts import Collector
from streamfm.engine.serving import first_of
from streamfm.format import bwt
from streamfm.format.codecs import decode, pieces_within
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind
from streamfm.reader.reader import Reader
from streamfm.scratch.sorting import Sorter, in_order
from streamfm.scratch.spillable import Spillable
from streamfm.search.branches import NODE_BYTES, Tree, looked_up, next_entries, step_in_region
from streamfm.search.direct import Decoded, pair_masks, sum_pairs

_SAVED_SECONDS = 300e-9  # for each node, by one more pass
_PASS_SECONDS = 2e-3  # what any pass takes, beside reading and decoding
_LEAST_CHANCE = 1e-3  # that a random string occurs; the nodes of longer strings seldom die
_MOST_MEMORY, _MOST_REGION = 256 * MIB, 4 * MIB
_MOST_NODES = 1 << 15  # that a thread takes at a time; they stay in its cache
_STEP_BYTES = 8 * NODE_BYTES  # of a node in hand, with its children
_BLOCK_BYTES = 1024  # what is kept of a block that is spilled
_GROWTH = 4  # seeds seldom multiply by more before they die
_OWNER_BITS = 32
_Use = Callable[[Ints], None]


class Block(NamedTuple):
    """Some nodes, and the least and the greatest of their first rows."""

    low: int
    high: int
    size: int
    nodes: Spillable[Ints]


class LockStep:
    """Runs such passes over one file, in about so much memory."""

    def __init__(self, reader: Reader, memory: int) -> None:
        self._store, self._workers = reader.store, reader.store.workers
        self._scratch, self._header = reader.store.resources.scratch, reader.header
        self.memory = min(memory // 6, _MOST_MEMORY)  #: for the nodes of one step
        fitting = self.memory // (_STEP_BYTES * self._workers.threads)
        self._at_once, section = max(1, min(fitting, _MOST_NODES)), reader.header[Kind.B]
        # In pieces. Decoded, a row takes half a byte.
        self._region = max(min(self.memory // 2, _MOST_REGION) >> section.shift, 1)
        # Each node may have four children, and each turn of a thread makes four blocks of them.
        turns = self.memory // (4 * _BLOCK_BYTES) - section.pieces // self._region
        space = self.memory + self._scratch.free // 2
        self._most = min(space // (5 * NODE_BYTES), turns * self._at_once)
        seconds = reader.store.reading_seconds(Kind.B, math.inf) + 2 * reader.store.medium[0]
        self._fewest = (seconds + _PASS_SECONDS) / _SAVED_SECONDS

    def pays(self, nodes: float) -> bool:
        """Whether a pass for so many nodes saves time, and so many fit."""
        return self._fewest < min(nodes, self._most // _GROWTH)

    async def survivors(self, tree: Tree, emit: _Use) -> AsyncGenerator[list[Block]]:
        """The nodes that are left for other means, from as many seeds at a time as fit.

        `emit` gets those that are whole patterns, on any thread.
        """
        reached = np.empty((0, 4), np.int64), 0
        while _has_more(tree, *reached):
            earlier = reached[1]
            blocks, reached = await self._seeds(tree, *reached)
            lasting = reached[1] - earlier  # each span's true hit is taken to survive
            left, aside = list[Block](), Collector(self.memory // 4, self._scratch)
            chance = self._header.rows / tree.lookup.columns**tree.lookup.length
            while chance > _LEAST_CHANCE:
                nodes = sum(block.size for block in blocks)
                if nodes > self._most or not self.pays(nodes - lasting):
                    break
                async with self._store.turn():
                    blocks = await self._pass(tree, blocks, emit, partial(_add, left, aside))
                chance /= max(tree.lookup.columns, 2)
            yield left + blocks

    async def _seeds(
        self, tree: Tree, waiting: Ints, begun: int
    ) -> tuple[list[Block], tuple[Ints, int]]:
        """The next seeds in order of row, and how far their making has got."""
        blocks, collector = list[Block](), Collector(self.memory, self._scratch)
        reached = waiting, begun

        def fill(sorter: Sorter) -> None:
            nonlocal reached
            reached, count = (waiting, begun), 0
            while count <= self._most // _GROWTH and _has_more(tree, *reached):
                chosen, half_chosen, spans = next_entries(tree, *reached, self._at_once)
                sorter.add((chosen[:, 1] + 1) << _OWNER_BITS | chosen[:, 0])
                reached, count = (half_chosen, spans), count + len(chosen)

        def look_up(keys: Ints) -> None:
            chosen = np.stack([keys & (1 << _OWNER_BITS) - 1, (keys >> _OWNER_BITS) - 1], axis=1)
            _add(blocks, collector, looked_up(tree, chosen))

        sizes = self.memory, self._at_once, self._scratch, self._workers
        async with aclosing(in_order(partial(self._workers.run, fill), *sizes)) as in_turn:
            await self._workers.map(lambda rows: look_up(rows[0]), in_turn)
        return blocks, reached

    async def _pass(
        self, tree: Tree, blocks: list[Block], emit: _Use, set_aside: _Use
    ) -> list[Block]:
        """The children of the nodes. Those whose rows span two regions are set aside instead."""
        store, header, section = self._store, self._header, self._header[Kind.B]
        columns, mapped = header.columns, header.first_rows[header.columns]
        words = 4 << (section.shift - 6)
        region = min(self._region, section.pieces)
        chunk = pieces_within(section, store.memory.chunk)
        firsts = range(0, section.pieces, region)
        cuts = [range(first, min(first + region, section.pieces), chunk) for first in firsts]
        pairs = np.empty((region, words), np.int64)
        rest = store.table, bwt.allocate(section, 0), columns, header.rows
        children, collector = list[Block](), Collector(self.memory, self._scratch)
        blocks.sort(key=lambda block: -block.low)

        def pair(chunk: Chunk) -> None:
            place = chunk.numbers[0] % region
            out = pairs[place : place + len(chunk)].ravel()
            pair_masks(decode(section, chunk).masks, columns, out)

        def step(index: Decoded, rows: range, some: list[Block]) -> None:
            out = np.empty((len(columns) + 2, sum(block.size for block in some), 4), np.int64)
            counts = np.zeros(len(out), np.int64)
            for block in some:
                step_in_region(tree, index, rows.start, rows.stop, block.nodes.load(), out, counts)
            *born, whole, across = (nodes[:n].copy() for nodes, n in zip(out, counts, strict=True))
            emit(whole)
            set_aside(across)
            for nodes in born:
                _add(children, collector, nodes)

        places = [*(place for cut in cuts for place in cut), section.pieces]
        here: list[Block] = []
        async with aclosing(store.chunks(section, np.arange(section.pieces), places)) as chunks:
            for cut in cuts:
                await self._workers.map(
                    partial(store.checked, section, pair), first_of(chunks, len(cut))
                )
                filled = pairs[: cut.stop - cut.start].ravel()
                index = Decoded(filled, await self._workers.run(sum_pairs, filled, mapped), *rest)
                rows = range(cut.start << section.shift, cut.stop << section.shift)
                here = [block for block in here if block.high >= rows.start]
                while blocks and blocks[-1].low < rows.stop:
                    here.append(blocks.pop())
                await self._workers.each(partial(step, index, rows), grouped(here, self._at_once))
        return children


def grouped(blocks: list[Block], most: int) -> list[list[Block]]:
    """Consecutive blocks, together of at most so many nodes unless there is only one."""
    sizes = offsets_of(np.array([block.size for block in blocks], np.int64))
    return [blocks[first:last] for first, last in runs(sizes, most)]


def _has_more(tree: Tree, waiting: Ints, begun: int) -> bool:
    return len(waiting) > 0 or begun < len(tree.spent)


def _add(blocks: list[Block], collector: Collector, nodes: Ints) -> None:
    if len(nodes):
        low, high = int(nodes[:, 2].min()), int(nodes[:, 2].max())
        blocks.append(Block(low, high, len(nodes), collector.hold(nodes)))
