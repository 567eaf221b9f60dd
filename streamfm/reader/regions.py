"""Streams the B of DNA a *region* at a time, in the form that is searched directly.

Searches that are sorted by row can then take one step in each pass, which is called lock-step.
"""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

import numpy as np

from streamfm.arrays import Ints, cache_aligned
from streamfm.engine.costs import DECODE_SECONDS
from streamfm.engine.serving import first_of
from streamfm.engine.store import Store
from streamfm.format.codecs import decode, pieces_within
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Kind
from streamfm.search.direct import pair_masks, sum_pairs

_PASS_SECONDS = 1.5e-3  # what a pass takes beside its bytes


def pass_seconds(store: Store) -> float:
    """The time of one such pass, without the steps."""
    reading = store.reading_seconds(Kind.B, math.inf) + 2 * store.medium[0]
    return reading + store.header.rows * DECODE_SECONDS + _PASS_SECONDS


async def regions(store: Store, size: int) -> AsyncGenerator[tuple[range, tuple[Ints, Ints]]]:
    """The rows of each region of `size` pieces, and its pairs and sums, which the next overwrites.

    It has the file's turn until it ends or is closed.
    """
    header, section, workers = store.header, store.header[Kind.B], store.workers
    size, most = min(size, section.pieces), pieces_within(section, store.memory.chunk)
    cuts = [
        range(at, min(at + size, section.pieces), most) for at in range(0, section.pieces, size)
    ]
    pairs = cache_aligned(size << section.shift - 1).view(np.int64).reshape(size, -1)
    mapped = header.first_rows[header.columns]

    def pair(chunk: Chunk) -> None:
        out = pairs[chunk.numbers[0] % size :][: len(chunk)]
        pair_masks(decode(section, chunk).masks, header.columns, out.ravel())

    places = [*(place for cut in cuts for place in cut), section.pieces]
    chunks = store.chunks(section, np.arange(section.pieces), places)
    async with store.turn(), aclosing(chunks):
        for cut in cuts:
            await workers.map(partial(store.checked, section, pair), first_of(chunks, len(cut)))
            filled = pairs[: cut.stop - cut.start].ravel()
            sums = await workers.run(sum_pairs, filled, mapped)
            yield range(cut.start << section.shift, cut.stop << section.shift), (filled, sums)
