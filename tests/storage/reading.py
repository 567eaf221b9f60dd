"""Test data, and plain ways to read and slice it."""

import asyncio

import numpy as np

DATA = np.random.default_rng(0).bytes(3_000_000)
WHOLE = [(0, len(DATA))]


def blocks(source, pairs, buffer=8 << 20):
    starts, ends = np.array(pairs, np.int64).reshape(-1, 2).T
    return source.read(starts, ends, buffer=buffer)


async def read(source, pairs, buffer=8 << 20):
    # Copied only at the end, since blocks must stay valid.
    taken = [block async for block in blocks(source, pairs, buffer)]
    assert all(len(block) and block.dtype == np.uint8 for block in taken)
    return b"".join(taken)


def sliced(pairs, data=DATA):
    return b"".join(data[start:end] for start, end in pairs)


def scattered(count, size, length=4096):
    pieces = np.sort(np.random.default_rng(count).choice(size // length, count, replace=False))
    return [(piece * length, (piece + 1) * length) for piece in pieces.tolist()]


async def until(condition):
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.005)
