"""Times the public library without start-up. The first argument names a function of `MODES`."""

import sys
import time
from statistics import median

import uvloop

import streamfm
from tools.bench.drivers import finish, read_lines


async def warm(location: str, path: str) -> None:
    """Counts one pattern at a time in an open index, and gives the median of the later half."""
    counts, seconds = [], []
    async with streamfm.open_index(location, threads=1) as index:
        for pattern in read_lines(path):
            began = time.monotonic()
            counts += (await index.count([pattern])).tolist()
            seconds.append(time.monotonic() - began)
    finish(counts, seconds=median(seconds[len(seconds) // 2 :]))


async def cold(location: str, path: str) -> None:
    """Opens an index and counts. It does so twice, and times the second."""
    for _ in range(2):
        began = time.monotonic()
        async with streamfm.open_index(location, threads=1) as index:
            counts = await index.count(read_lines(path))
            seconds = time.monotonic() - began
    finish(counts.tolist(), seconds=seconds)


MODES = {"warm": warm, "cold": cold}

if __name__ == "__main__":
    uvloop.run(MODES[sys.argv[1]](*sys.argv[2:]))
