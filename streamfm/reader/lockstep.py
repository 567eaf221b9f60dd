"""Takes all the branches of a search in DNA one step in each pass, while there are many.

Most near strings die within a few steps of the lookup table. Bounds cannot tell at which step, so
the stages would file requests for several too many. Here nodes wait in order of row, which `LF`
keeps for each symbol. Those in each of the `regions` of B step directly.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

import numpy as np

from streamfm.arrays import Ints, offsets_of, runs
from streamfm.budget import MIB
from streamfm.engine.parts import Collector
from streamfm.format import bwt
from streamfm.format.sections import Kind
from streamfm.reader import regions
from streamfm.reader.reader import Reader
from streamfm.scratch.sorting import Sorter, in_order
from streamfm.scratch.spillable import Spillable
from streamfm.search.branches import NODE_BYTES, Tree, looked_up, next_entries, step_in_region
from streamfm.search.direct import Decoded

_SAVED_SECONDS = 300e-9  # for each node, by one more pass
_LEAST_CHANCE = 1e-3  # that a random string occurs; the nodes of longer strings seldom die
_MOST_MEMORY, _MOST_REGION = 256 * MIB, 4 * MIB
_MOST_NODES = 1 << 15  # that a thread takes at a time; they stay in its cache
_STEP_BYTES = 8 * NODE_BYTES  # of a node in hand, with its children
_BLOCK_BYTES = 1024  # what is kept of a block that is spilled
_GROWTH = 4  # seeds seldom multiply by more before they die
_OWNER_BITS = 32
_Use = Callable[[Ints], None]


class Nodes(NamedTuple):
    """Some nodes, and the least and the greatest of their first rows."""

    low: int
    high: int
    size: int
    content: Spillable[Ints]


class LockStep:
    """Runs lock-step passes over one file, in about so much memory."""

    def __init__(self, reader: Reader, memory: int, seeds: float) -> None:
        """It sets aside the scratch space that so many `seeds` usually need."""
        self._store, self._workers = reader.store, reader.store.workers
        self._scratch, self._header = reader.store.resources.scratch, reader.header
        self.memory = min(memory // 6, _MOST_MEMORY)  #: for the nodes of one step
        fitting = self.memory // (_STEP_BYTES * self._workers.threads)
        self.at_once, section = max(1, min(fitting, _MOST_NODES)), reader.header[Kind.B]
        # In pieces. Decoded, a row takes half a byte.
        self._region = max(min(self.memory // 2, _MOST_REGION) >> section.shift, 1)
        # Each node may have four children, and each turn of a thread makes four blocks of them.
        turns = self.memory // (4 * _BLOCK_BYTES) - section.pieces // self._region
        self._fewest = regions.pass_seconds(reader.store) / _SAVED_SECONDS
        scratch, usual = self._scratch, int(2 * NODE_BYTES * seeds) - self.memory
        if seeds > self._fewest and usual > 0:  # if the disk has less, this lowers `scratch.free`
            scratch.secure(scratch.limit - scratch.free + min(usual, scratch.free // 8))
        space = self.memory + scratch.free // 2
        self._most = min(space // (5 * NODE_BYTES), turns * self.at_once)

    def pays(self, nodes: float) -> bool:
        """Whether a pass for so many nodes saves time, and so many fit."""
        return self._fewest < min(nodes, self._most // _GROWTH)

    async def survivors(self, tree: Tree, emit: _Use) -> AsyncGenerator[list[Nodes]]:
        """The nodes that are left for other means, from as many seeds at a time as fit.

        `emit` gets those that are whole patterns, on any thread.
        """
        reached = np.empty((0, 4), np.int64), 0
        while _has_more(tree, *reached):
            earlier = reached[1]
            blocks, reached = await self._seeds(tree, *reached)
            lasting = reached[1] - earlier  # each span's true hit is taken to survive
            left, aside = list[Nodes](), Collector(self.memory // 4, self._scratch, "the branches")
            chance = self._header.rows / tree.lookup.columns**tree.lookup.length
            while chance > _LEAST_CHANCE:
                nodes = sum(block.size for block in blocks)
                if nodes > self._most or not self.pays(nodes - lasting):
                    break
                blocks = await self._pass(tree, blocks, emit, partial(_add, left, aside))
                chance /= max(tree.lookup.columns, 2)
            yield left + blocks

    async def _seeds(
        self, tree: Tree, waiting: Ints, begun: int
    ) -> tuple[list[Nodes], tuple[Ints, int]]:
        """The next seeds in order of row, and the state from which `next_entries` goes on."""
        blocks, collector = list[Nodes](), Collector(self.memory, self._scratch, "the branches")
        reached = waiting, begun

        def fill(sorter: Sorter) -> None:
            nonlocal reached
            reached, count = (waiting, begun), 0
            while count <= self._most // _GROWTH and _has_more(tree, *reached):
                chosen, half_chosen, spans = next_entries(tree, *reached, self.at_once)
                sorter.add((chosen[:, 1] + 1) << _OWNER_BITS | chosen[:, 0])
                reached, count = (half_chosen, spans), count + len(chosen)

        def look_up(keys: Ints) -> None:
            chosen = np.stack([keys & (1 << _OWNER_BITS) - 1, (keys >> _OWNER_BITS) - 1], axis=1)
            _add(blocks, collector, looked_up(tree, chosen))

        sizes = self.memory, self.at_once, self._scratch, self._workers
        async with aclosing(in_order(partial(self._workers.run, fill), *sizes)) as in_turn:
            await self._workers.map(lambda rows: look_up(rows[0]), in_turn)
        return blocks, reached

    async def _pass(
        self, tree: Tree, blocks: list[Nodes], emit: _Use, set_aside: _Use
    ) -> list[Nodes]:
        """The children of the nodes. Those whose rows span two regions are set aside instead."""
        store, header, columns = self._store, self._header, self._header.columns
        rest = store.table, bwt.allocate(header[Kind.B], 0), columns, header.rows
        children, collector = list[Nodes](), Collector(self.memory, self._scratch, "the branches")
        blocks.sort(key=lambda block: -block.low)

        def step(index: Decoded, rows: range, some: list[Nodes]) -> None:
            out = np.empty((len(columns) + 2, sum(block.size for block in some), 4), np.int64)
            counts = np.zeros(len(out), np.int64)
            for block in some:
                nodes = block.content.load()
                step_in_region(tree, index, rows.start, rows.stop, nodes, out, counts)
            *born, whole, across = (nodes[:n].copy() for nodes, n in zip(out, counts, strict=True))
            emit(whole)
            set_aside(across)
            for nodes in born:
                _add(children, collector, nodes)

        here: list[Nodes] = []
        async with aclosing(regions.regions(store, self._region)) as decoded:
            async for rows, (pairs, sums) in decoded:
                index = Decoded(pairs, sums, *rest)
                here = [block for block in here if block.high >= rows.start]
                while blocks and blocks[-1].low < rows.stop:
                    here.append(blocks.pop())
                await self._workers.each(partial(step, index, rows), grouped(here, self.at_once))
        return children


def grouped(blocks: list[Nodes], most: int) -> list[list[Nodes]]:
    """Consecutive blocks, together of at most so many nodes unless there is only one."""
    sizes = offsets_of(np.array([block.size for block in blocks], np.int64))
    return [blocks[first:last] for first, last in runs(sizes, most)]


def _has_more(tree: Tree, waiting: Ints, begun: int) -> bool:
    return len(waiting) > 0 or begun < len(tree.spent)


def _add(blocks: list[Nodes], collector: Collector, nodes: Ints) -> None:
    if len(nodes):
        low, high = int(nodes[:, 2].min()), int(nodes[:, 2].max())
        blocks.append(Nodes(low, high, len(nodes), collector.hold(nodes)))
