"""Answers the requests that wait for a section, from the chunks that the producer streams."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from streamfm.arrays import Ints
from streamfm.engine.arena import Arena, Asked, Blocks
from streamfm.engine.store import Store, cuts
from streamfm.format.codecs import decode, pieces_within
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Section
from streamfm.search.requests import ChunkRequests

#: Answers some requests from a verified chunk.
Gather = Callable[[list[ChunkRequests], Chunk], None]


def gathering(section: Section, kernel: Callable[..., None], *arguments: Any) -> Gather:
    """The gather that decodes a chunk of this section, and gives it to a kernel."""

    def gather(requested: list[ChunkRequests], chunk: Chunk) -> None:
        decoded = decode(section, chunk)
        for requests in requested:
            kernel(requests, decoded, *arguments)

    return gather


async def serve(store: Store, arena: Arena, section: Section, asked: Asked, gather: Gather) -> None:
    """Streams the pieces that are asked for once, past the requests in memory and each slab."""
    workers, pieces, bucket = store.workers, np.flatnonzero(asked.wanted), 1 << asked.width
    if not len(pieces):
        return
    # Handing a chunk to a thread costs as much as gathering a bucket from it.
    usual, widest = (
        pieces_within(section, size) for size in (store.memory.chunk, store.memory.widest_chunk)
    )
    most = min(max(bucket, len(pieces) // (8 * workers.threads), usual), widest)
    plan, places = [], [0]
    for buckets in arena.slab_buckets(asked):
        first, last = pieces.searchsorted([buckets.start * bucket, buckets.stop * bucket])
        ends = [first + place for place in cuts(pieces[first:last], most, bucket)][1:]
        plan.append((buckets, len(ends)))
        places += ends
    kept = await workers.run(arena.kept_blocks, asked)

    def answer(sources: list[Blocks], chunk: Chunk) -> None:
        for first, last in pairwise(cuts(chunk.numbers, bucket, bucket)):
            part = chunk.slice(first, last)
            gather([_requests_for(arena, asked, blocks, part.numbers) for blocks in sources], part)

    async with aclosing(store.chunks(section, pieces, places)) as chunks:
        for buckets, number in plan:
            slabs = arena.slabs(asked, buckets)
            # If one bucket takes several slabs, each of its chunks meets them all.
            for visit in range(number if len(slabs) > 1 else 1):
                one = [await anext(chunks)] if len(slabs) > 1 else None
                for slab in slabs:
                    sources = [kept] if slab is slabs[0] else []
                    if slab:
                        sources.append(await arena.load(asked, slab, workers))
                    use = partial(store.checked, section, partial(answer, sources))
                    if one:
                        await workers.each(use, one)
                    else:
                        await workers.map(use, first_of(chunks, number))
                    await arena.store(slab, visit > 0, workers)


def _requests_for(arena: Arena, asked: Asked, blocks: Blocks, pieces: Ints) -> ChunkRequests:
    """The requests among these blocks that a chunk of these pieces may answer."""
    first, end = int(pieces[0]), int(pieces[-1]) + 1
    places = np.empty(end - first, np.int64)
    places[pieces - first] = np.arange(len(pieces))
    low, high = blocks.directory[[first >> asked.width, ((end - 1) >> asked.width) + 1]]
    keys = first << asked.shift, end << asked.shift
    numbers = blocks.numbers[low:high]
    return ChunkRequests(arena.slots, numbers, asked.block_shift, *keys, asked.shift, places)


async def first_of(chunks: AsyncIterator[Chunk], number: int) -> AsyncIterator[Chunk]:
    """The next few chunks."""
    for _ in range(number):
        yield await anext(chunks)
