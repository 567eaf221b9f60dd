"""Which shards stay open, and how many are asked at once."""

import asyncio
import os
import resource
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

import streamfm
from streamfm.errors import IndexChangedError, StorageError
from streamfm.reader.reader import Reader
from streamfm.shards import local
from tests.shards.support import (
    check_counts,
    check_queries,
    copy_shards,
    dna_case,
    shard_paths,
    write_collection,
)

CASE = dna_case(5, records=6, length=1500)  # so that a shard is more than its first read
PATTERN = CASE.records[2][:30]


@contextmanager
def few_handles(more):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + more, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.fixture
async def folder(http_server):
    return await write_collection(http_server.folder / "c", CASE, 200)


@pytest.fixture
def opened(monkeypatch):
    """The name of each shard whose head is loaded."""
    names, original = [], Reader.open

    async def recording(producer, resources):
        names.append(producer.source.name)
        return await original(producer, resources)

    monkeypatch.setattr(Reader, "open", recording)
    return names


@pytest.fixture
def at_work(monkeypatch):
    """Whenever a shard begins a search, the working memory of each that is at work."""
    seen, working, original = [], [], local._results

    async def recording(reader, *arguments):
        working.append(reader)
        seen.append([each.costs.working_bytes + each.store.producer.buffer for each in {*working}])
        try:
            await asyncio.sleep(0.01)
            return await original(reader, *arguments)
        finally:
            working.remove(reader)

    monkeypatch.setattr(local, "_results", recording)
    return seen


@pytest.mark.parametrize("handles", [16, 600])
async def test_many_shards_stay_open_on_few_handles_and_threads(handles, folder, opened):
    copy_shards(folder, 20)
    threads = threading.active_count()
    with few_handles(handles):
        async with streamfm.open_index(folder, resident=0, threads=1) as index:
            for _ in range(2):
                assert (await index.count([PATTERN])).tolist() == [20]
            assert threading.active_count() < threads + 5
    assert len(opened) == 120


async def test_only_the_shards_that_lack_memory_are_opened_again(folder, opened, monkeypatch):
    monkeypatch.setattr(local, "_OPEN_BYTES", 5 << 20)
    async with streamfm.open_index(folder, memory="100M") as index:
        for _ in range(2):
            await check_counts(index, CASE)
    assert opened[6:] == opened[4:6]


async def test_a_shard_without_its_handle_notices_a_new_collection(folder, monkeypatch):
    monkeypatch.setattr(local, "spare_handles", lambda: 0)
    async with streamfm.open_index(folder, resident=0) as index:
        await check_counts(index, CASE)
        folder.rename(folder.with_name("old"))
        await write_collection(folder, dna_case(6), 900)
        with pytest.raises(IndexChangedError, match="open it again"):
            await index.count(CASE.patterns)


async def test_a_small_call_has_requests_to_all_shards_in_flight(folder, http_server, monkeypatch):
    async with streamfm.open_index(f"{http_server.url}/c/", resident=0, scratch_size=0) as index:
        for _ in "cold", "warm":
            together, first = threading.Barrier(6, timeout=20), iter(range(6))

            @contextmanager
            def turn(together=together, first=first):
                if next(first, None) is not None:
                    together.wait()
                yield

            monkeypatch.setattr(http_server, "turn", turn)
            assert (await index.count([b"ACGTAC"])).tolist() == [CASE.oracle.count(b"ACGTAC")]
            assert next(first, None) is None and not together.broken


async def test_shards_at_work_share_the_budget(folder, http_server, at_work):
    large = [PATTERN * 40] * 400
    async with streamfm.open_index(f"{http_server.url}/c/", memory="110M", threads=1) as index:
        await index.count([PATTERN])
        await index.count([PATTERN])
        assert 1 < max(map(len, at_work)) < 6 and max(map(sum, at_work)) < 50 << 20
        booth, at_work[:] = at_work[0][0], []
        assert not (await index.count(large)).any()
        assert all(len(sizes) == 1 and sizes[0] > 2 * booth for sizes in at_work)
        at_work.clear()
        counts = await asyncio.gather(*map(index.count, [[PATTERN], large, [PATTERN], [PATTERN]]))
        assert [each.sum() for each in counts] == [1, 0, 1, 1]
        assert max(map(sum, at_work)) < 110 << 20


@pytest.mark.parametrize("open_bytes", [0, 30 << 20])
async def test_every_query_side_by_side(open_bytes, folder, http_server, monkeypatch):
    monkeypatch.setattr(local, "_OPEN_BYTES", open_bytes)
    async with streamfm.open_index(f"{http_server.url}/c/", memory="400M", threads=3) as index:
        await asyncio.gather(check_queries(index, CASE, both=True), check_counts(index, CASE))


@pytest.mark.parametrize("scratch", [0, None])
async def test_remote_shards_keep_to_the_limit_on_handles(scratch, folder, opened):
    copy_shards(folder, 20)
    command = [sys.executable, "-m", "tests.servers", folder]  # its handles must not count
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = f"{server.stdout.readline().strip()}/"
            with few_handles(80):
                async with streamfm.open_index(url, resident=0, scratch_size=scratch) as index:
                    for _ in range(2):
                        assert (await index.count([PATTERN])).tolist() == [20]
        finally:
            server.terminate()
    assert len(opened) == 120 or scratch is None  # a local copy takes a handle


async def test_a_failure_or_a_cancellation_stops_the_other_shards(folder, http_server):
    away = (lost := shard_paths(folder)[1]).rename(folder / "away")
    async with streamfm.open_index(f"{http_server.url}/c/", resident=0) as index:
        with pytest.raises(StorageError, match=lost.name):
            await index.count([PATTERN])
        away.rename(lost)
        for turns in range(0, 60, 4):
            call = asyncio.create_task(index.count(CASE.patterns))
            for _ in range(turns):
                await asyncio.sleep(0)
            call.cancel()
            await asyncio.gather(call, return_exceptions=True)
        await check_counts(index, CASE)
