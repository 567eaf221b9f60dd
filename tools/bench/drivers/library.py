"""Times the library without start-up: `parse PATTERNS`, `pass|callers INDEX PATTERNS [N]`."""

import asyncio
import sys
import time

import uvloop

import streamfm
from streamfm.inputs import read_patterns
from tools.bench.drivers import finish, read_lines


async def parse(path: str) -> None:
    """Reads a file of DNA patterns twice, and times the second. It never suspends."""
    for _ in range(2):
        began = time.monotonic()
        count = sum(map(len, read_patterns(path, alphabet="dna", longest=1 << 20)))
    finish([], seconds=time.monotonic() - began, patterns=count)


async def one_pass(location: str, path: str) -> None:
    """Counts a batch, once one pattern has loaded the kernels. Cancelling closes the index."""
    patterns = read_lines(path)
    async with streamfm.open_index(location, resident=0, threads=1) as index:
        await index.count(patterns[:1])
        began = time.monotonic()
        counts = await index.count(patterns)
        finish(counts.tolist(), began=began, seconds=time.monotonic() - began)


async def callers(location: str, path: str, number: str) -> None:
    """So many callers each await one count after another. Cancelling closes the index."""
    patterns = read_lines(path)
    counts, waiting = [0] * len(patterns), iter(enumerate(patterns))
    options = {"max_wait": 0} if number == "1" else {}  # a lone caller has nobody to wait for

    async def call() -> None:
        for place, pattern in waiting:
            counts[place] = await consumer.count(pattern)

    async with (
        streamfm.open_index(location, resident=0, threads=1) as index,
        streamfm.Consumer(index, **options) as consumer,
    ):
        await consumer.count(patterns[0])
        began = time.monotonic()
        await asyncio.gather(*[call() for _ in range(int(number))])
        finish(counts, rate=len(patterns) / (time.monotonic() - began))


if __name__ == "__main__":
    uvloop.run({"parse": parse, "pass": one_pass, "callers": callers}[sys.argv[1]](*sys.argv[2:]))
