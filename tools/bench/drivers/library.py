"""Times the public library without start-up. The first argument names a function of `MODES`."""

import asyncio
import sys
import time
from statistics import median

import uvloop

import streamfm
from tools.bench.drivers import finish, read_lines


async def one_pass(location: str, path: str) -> None:
    """Counts a batch, once one pattern has loaded the kernels."""
    patterns = read_lines(path)
    async with streamfm.open_index(location, resident=0, threads=1) as index:
        await index.count(patterns[:1])
        began = time.monotonic()
        counts = await index.count(patterns)
        finish(counts.tolist(), began=began, seconds=time.monotonic() - began)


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
    finish(counts.tolist(), began=began, seconds=seconds)


async def callers(location: str, path: str, number: str) -> None:
    """So many callers each await one count after another."""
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


async def whole_records(location: str, path: str, scratch_size: str | None = None) -> None:
    """Opens an index, and prints each hit's line with its number, as `grep -n` does.

    It does all that twice, and times the second.
    """
    options = {} if scratch_size is None else {"scratch_size": int(scratch_size)}
    for _ in range(2):
        began = time.monotonic()
        async with streamfm.open_index(location, resident=0, threads=1, **options) as index:
            await index.count([b""])  # which needs the head, and no more
            head = index.stats.bytes_read
            hits = await index.locate(read_lines(path), whole_record=True)
            seconds, stats = time.monotonic() - began, index.stats
    for record, line in zip(hits.record.tolist(), hits.whole_record, strict=True):
        sys.stdout.buffer.write(b"%d:%s\n" % (record + 1, line))
    finish([], seconds=seconds, passes=stats.passes, beyond_head=stats.bytes_read - head)


async def extract(location: str, record: str, size: str) -> None:
    """Prints the start of a record, once a hundredth of that has loaded the kernels."""
    for end in (int(size) // 100, int(size)):
        async with streamfm.open_index(location, threads=1) as index:
            began = time.monotonic()
            (text,) = await index.extract([(record, 0, end)])
            seconds = time.monotonic() - began
    sys.stdout.buffer.write(text)
    finish([], seconds=seconds)


async def locate(location: str, pattern: str) -> None:
    """Opens an index, and prints the line of each hit. It does so twice, and times the second."""
    for _ in range(2):
        began = time.monotonic()
        async with streamfm.open_index(location, threads=1) as index:
            hits = await index.locate([pattern])
            seconds = time.monotonic() - began
    finish((hits.record + 1).tolist(), seconds=seconds)


async def expression(location: str, pattern: str) -> None:
    """The same for the lines in which a regular expression matches."""
    for _ in range(2):
        began = time.monotonic()
        async with streamfm.open_index(location, threads=1) as index:
            found = await index.find([pattern], regex=True)
            seconds = time.monotonic() - began
    finish((found.record + 1).tolist(), seconds=seconds)


MODES = {
    "pass": one_pass,
    "warm": warm,
    "cold": cold,
    "callers": callers,
    "lines": whole_records,
    "extract": extract,
    "locate": locate,
    "expression": expression,
}

if __name__ == "__main__":
    uvloop.run(MODES[sys.argv[1]](*sys.argv[2:]))
