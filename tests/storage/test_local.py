"""Files, standard input, pipes and async streams."""

import asyncio
import os
import select
import signal
import subprocess
import sys

import aiofiles
import pytest

from streamfm.errors import IndexChangedError, StorageError, UsageError
from streamfm.storage import open_source
from tests.storage.reading import DATA, WHOLE, blocks, read, scattered, sliced, until

COPY_STDIN = """
import os, signal, sys, numpy as np, uvloop
from streamfm.storage import open_source

async def main():
    source = await open_source("-")
    try:
        async for block in source.read(np.array([0]), np.array([1 << 40]), buffer=1 << 20):
            sys.stdout.buffer.write(block)
            sys.stdout.flush()
    finally:
        await source.close()
    assert os.get_blocking(0)
    assert not {"numba", "obstore"} & set(sys.modules)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
uvloop.run(main())
"""
COMMAND = [sys.executable, "-c", COPY_STDIN]


def copied(**stdin):
    return subprocess.run(COMMAND, stdout=subprocess.PIPE, check=True, timeout=60, **stdin).stdout


def test_standard_input_of_each_kind(path):
    assert copied(input=DATA) == DATA
    assert copied(stdin=subprocess.DEVNULL) == b""
    with path.open("rb", buffering=0) as file:
        file.seek(10)
        assert copied(stdin=file) == DATA[10:]


def test_interrupt_ends_a_wait_on_standard_input():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(COMMAND, bufsize=0, **pipes) as process:
        process.stdin.write(b"x")
        assert select.select([process.stdout], [], [], 60)[0]
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == -signal.SIGINT


async def test_what_cannot_be_opened(tmp_path):
    with pytest.raises(StorageError, match="is a folder"):
        await open_source(tmp_path)
    with pytest.raises(StorageError, match="absent: cannot open: No such file"):
        await open_source(tmp_path / "absent")
    with pytest.raises(UsageError, match="bytes"):
        await open_source(b"data")
    with open(os.devnull, "rb") as file, pytest.raises(UsageError, match="async stream"):
        await open_source(file)
    ours, theirs = os.openpty()
    with open(ours), open(theirs), pytest.raises(StorageError, match="terminal"):
        await open_source(os.ttyname(theirs))


async def test_sparse_read_of_a_file_reads_little_else(opened, path):
    source, pairs = await opened(path), scattered(25, len(DATA))
    assert await read(source, pairs) == sliced(pairs)
    assert source.bytes_read < 1.5 * 25 * 4096


async def test_file_is_read_ahead_within_the_buffer(opened, path):
    source = await opened(path)
    reading = blocks(source, WHOLE, 1 << 20)
    first = await anext(reading)
    await until(lambda: source.bytes_read > len(first))
    await source.replaced()  # queues behind the reads
    assert source.bytes_read <= 1 << 20
    await reading.aclose()


@pytest.mark.parametrize("size", [len(DATA), 10])
async def test_file_overwritten_in_place(opened, path, size):
    os.utime(path, (0, 0))
    source = await opened(path)
    path.write_bytes(bytes(size))
    assert await source.replaced()
    with pytest.raises(IndexChangedError, match="overwritten"):
        await read(source, [(0, 10)])


async def test_file_renamed_over_serves_the_old_version(opened, path):
    source = await opened(path)
    path.with_name("new").write_bytes(bytes(len(DATA)))
    path.with_name("new").replace(path)
    assert await read(source, WHOLE) == DATA
    assert await source.replaced()


async def test_named_pipe_waits_for_its_writer_and_survives_a_cancel(opened, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    source = await opened(tmp_path / "pipe")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(read(source, [(2, 4)]), 0.02)
    with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
        pipe.write(b"ab")
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(read(source, [(3, 5)]), 0.02)
        pipe.write(b"cdef")
    assert await read(source, [(3, 9)]) == b"def"


async def test_objects_with_async_read(opened, path):
    reader = asyncio.StreamReader()
    reader.feed_data(DATA)
    reader.feed_eof()
    assert await read(await opened(reader), WHOLE) == DATA
    async with aiofiles.open(path, "rb") as file:
        assert await read(await opened(file), WHOLE) == DATA


async def test_stream_that_reuses_its_buffer(opened):
    async def stream():
        shared = bytearray(2)
        for shared[:] in [b"ab", b"cd"]:
            yield shared

    assert await read(await opened(stream()), [(0, 4)]) == b"abcd"


@pytest.mark.parametrize("item", ["text", 7, None])
async def test_stream_that_fails_keeps_failing(opened, item):
    async def stream():
        yield b"ab"
        yield item

    source = await opened(stream())
    for start in [0, 2]:
        with pytest.raises(StorageError, match="the stream: cannot read"):
            await read(source, [(start, 4)])
