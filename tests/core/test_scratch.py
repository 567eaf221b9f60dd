"""Scratch space: a batch of any size takes one pass, and no fault there changes an answer."""

import errno
import itertools
import logging
import os
import random
from contextlib import aclosing, closing

import numpy as np
import pytest

from streamfm import OnePassError, StorageError, UsageError, open_index
from streamfm.engine.arena import Arena
from streamfm.engine.spilled import SpilledRun
from streamfm.scratch import space as scratch
from streamfm.scratch.space import Scratch
from streamfm.scratch.spillable import Spillable
from tests.cases import hit_rows, match_rows, tuned
from tests.core.recording import Recording

MEMORY = 1_000_000  # to work in; the batch below takes some twenty times as much


@pytest.fixture
def source(genome):
    return Recording(genome.path.read_bytes())


@pytest.fixture(scope="module")
def batch(genome):
    """Patterns, of which a third are absent, and their counts."""
    present = genome.patterns(400, 40)
    patterns = present + [pattern[::-1] for pattern in present[:200]]
    order = random.Random(3).choices(range(len(patterns)), k=20_000)
    counts = genome.counts(patterns)
    return [patterns[n] for n in order], [counts[n] for n in order]


def spilling(source, size=1 << 28, **more):
    return tuned(source, scratch=size, working_bytes=MEMORY, weeding=False, **more)


async def piped(path):
    data = path.read_bytes()
    for start in range(0, len(data), 5000):
        yield data[start : start + 5000]


def no_space(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def from_call(monkeypatch, name, first, replacement, times=None):
    """Replaces a function of `os` from its `first` call on. Returns a list of those calls."""
    real, calls, replaced = getattr(os, name), itertools.count(), []

    def either(*arguments):
        if next(calls) < first or len(replaced) == times:
            return real(*arguments)
        replaced.append(None)
        return replacement(real, *arguments)

    monkeypatch.setattr(os, name, either)
    return replaced


def flipping(pwrite, descriptor, data, offset):
    changed = bytearray(data)
    changed[len(changed) // 2] ^= 0x40
    return pwrite(descriptor, changed, offset)


@pytest.mark.parametrize("threads", [1, 3])
async def test_a_batch_far_larger_than_memory_takes_one_forward_pass(source, batch, threads):
    patterns, counts = batch
    async with spilling(source, threads=threads) as index:
        assert (await index.count(patterns)).tolist() == counts
        assert source.passes == index.stats.passes == 1
        assert index.stats.scratch_bytes > 5 * MEMORY


async def test_a_request_moves_at_most_36_bytes_in_a_stage(source, batch, monkeypatch):
    moved, slots, file = [], [], Arena.file

    def counting(real):
        def counted(self, segments, stream, data):
            moved.append(int(segments[-1, stream] - segments[0, stream]))
            real(self, segments, stream, data)

        return counted

    def filing(self, asked, values, steps, *more):
        if (filed := file(self, asked, values, steps, *more)) and len(filed.order):
            slots.append(filed.slots)
            moved.append(2 * (filed.links.nbytes + steps))  # with the columns, they go and return
        return filed

    monkeypatch.setattr(Arena, "file", filing)
    for name in "_read", "_write":
        monkeypatch.setattr(SpilledRun, name, counting(getattr(SpilledRun, name)))
    async with spilling(source) as index:
        assert (await index.count(batch[0])).tolist() == batch[1]
    assert sum(slots) > 500_000
    assert 20 < sum(moved) / sum(slots) <= 36


@pytest.mark.parametrize("extreme", [127, 128, -129, 2**15, -(2**31), 2**31, -(2**63)])
def test_spilled_integers_come_back_as_they_were(extreme):
    values = np.zeros((2000, 2), np.int64)
    values[7, 1] = extreme
    with closing(Scratch()) as space:
        back = Spillable([values, values[:, 1], values], space).load()
    assert back[0] is back[2]
    assert (back[0].dtype, back[0].tolist()) == (np.int64, values.tolist())
    assert back[1].tolist() == values[:, 1].tolist()


async def test_less_scratch_means_more_passes(genome, batch):
    (patterns, counts), passes = batch, []
    for size in 0, 6 * MEMORY, 1 << 28:
        source = Recording(genome.path.read_bytes())
        source.local = True  # so that no copy is made
        async with spilling(source, size) as index:
            assert (await index.count(patterns)).tolist() == counts
            assert index.stats.scratch_bytes <= size
            passes.append(source.passes)
    assert passes[0] > passes[1] > passes[2] == 1


async def test_a_pipe_answers_a_batch_far_larger_than_memory(genome, batch):
    patterns, counts = batch
    async with open_index(piped(genome.path), memory="13M", resident=0) as index:
        assert (await index.count(patterns)).tolist() == counts
        assert index.stats.passes == 1
        assert index.stats.bytes_read <= genome.path.stat().st_size


@pytest.mark.parametrize("first", range(7))
async def test_with_scratch_a_pipe_answers_every_query_in_any_order(genome, first):
    oracle, short = genome.oracle, genome.patterns(3, 8)
    read = genome.records[0][100:140] + b"N" + genome.records[0][9000:9050]
    hits = [(n, *hit) for n, pattern in enumerate(short) for hit in oracle.hits(pattern)]
    neighbours = [
        short[0][:at] + bytes([b]) + short[0][at + 1 :] for at in range(8) for b in b"ACGT"
    ]

    async def count():
        assert (await index.count(short)).tolist() == genome.counts(short)

    async def locate():
        found = await index.locate(short, context=2)
        assert (hit_rows(found), set(found.match)) == (hits, set(short))

    async def extract():
        assert await index.extract(["r1:399-407"]) == [genome.records[1][398:407]]

    async def screen():
        assert (await index.screen([read], 21)).tolist() == [oracle.screen(read, 21, 1, True)]

    async def longest_suffix():
        assert (await index.longest_suffix([read])).tolist() == [oracle.longest_suffix(read)]

    async def mismatches():
        expected = sum(genome.counts(set(neighbours)))
        assert (await index.count(short[:1], mismatches=1)).tolist() == [expected]

    async def matches():
        expected = [(0, *match) for match in oracle.matches(read, 20, True)]
        assert match_rows(await index.matches([read], 20, max_hits=1)) == expected

    checks = [count, locate, extract, screen, longest_suffix, mismatches, matches]
    async with open_index(piped(genome.path), resident=0) as index:
        for check in checks[first:] + checks[:first]:
            await check()
        assert index.stats.passes == 1
        assert 0 < index.stats.scratch_bytes <= index.stats.bytes_read <= genome.path.stat().st_size


async def test_a_url_is_copied_and_only_its_own_reads_are_counted(genome, http_server):
    (http_server.folder / "x.sfm").write_bytes(data := genome.path.read_bytes())
    patterns, fetched = genome.patterns(300, 8), []
    expected = [(n, *hit) for n, p in enumerate(patterns) for hit in genome.oracle.hits(p)]
    for size in 0, None:
        http_server.log.clear()
        async with open_index(f"{http_server.url}/x.sfm", resident=0, scratch_size=size) as index:
            for _ in range(2):
                before = index.stats
                assert hit_rows(await index.locate(patterns)) == expected
        stats = index.stats
        assert stats.reads == len(http_server.log)
        assert stats.bytes_read == sum(request.sent for request in http_server.log)
        fetched.append(stats.bytes_read)
    assert (stats.passes, stats.reads) == (before.passes, before.reads)
    assert 0 < stats.scratch_bytes < len(data)
    assert fetched[1] < 2 * len(data) < fetched[0] // 5


@pytest.mark.parametrize("free", [0, MEMORY, 5 * MEMORY])
async def test_a_disk_that_fills_up_means_more_passes(source, batch, monkeypatch, free):
    patterns, counts = batch
    source.local, refused = True, []

    def allocate(_, offset, size):
        if offset + size > free:
            refused.append(size)
            no_space()

    monkeypatch.setattr(os, "posix_fallocate", allocate, raising=False)
    async with spilling(source) as index:
        async with aclosing(index.count_stream(patterns)) as blocks:
            await anext(blocks)
            assert index.stats.patterns < len(patterns)  # what cannot be spilled is not taken in
        assert (await index.count(patterns)).tolist() == counts
    assert refused and source.passes > 1


@pytest.mark.parametrize("first", [0, 30, 300])
async def test_a_write_that_fails_is_an_error_of_its_query_alone(source, batch, monkeypatch, first):
    patterns, counts = batch
    source.local = True
    async with spilling(source) as index:
        with monkeypatch.context() as patch:
            from_call(patch, "pwrite", first, no_space)
            with pytest.raises(StorageError, match=r"scratch space: .*No space left.*--scratch"):
                await index.count(patterns)
        before = source.passes
        assert (await index.count(patterns)).tolist() == counts
        assert source.passes <= before + 1


@pytest.mark.parametrize("first", [0, 7, 60, 150, 300, 450])
async def test_a_changed_bit_in_what_was_spilled_is_noticed(source, batch, monkeypatch, first):
    source.local = True
    async with spilling(source) as index:
        from_call(monkeypatch, "pwrite", first, flipping, times=1)
        with pytest.raises(StorageError, match=r"scratch space: .* fails its checksum"):
            await index.count(batch[0])


@pytest.mark.parametrize("first", [0, 2])
async def test_a_copy_that_cannot_be_written_is_done_without(genome, source, monkeypatch, first):
    patterns = genome.patterns(300, 8)
    expected = [(n, *hit) for n, p in enumerate(patterns) for hit in genome.oracle.hits(p)]
    refused = from_call(monkeypatch, "pwrite", first, no_space)
    async with open_index(source, resident=0) as index:
        assert hit_rows(await index.locate(patterns)) == expected
    assert refused


@pytest.mark.parametrize("first", [0, 2, 5])
async def test_a_pipe_whose_copy_cannot_be_written_says_so(genome, monkeypatch, first):
    from_call(monkeypatch, "pwrite", first, no_space)
    async with open_index(piped(genome.path), resident=0) as index:
        with pytest.raises(OnePassError, match="scratch_size"):
            await index.locate(genome.patterns(300, 8))


async def test_a_damaged_copy_is_not_blamed_on_the_index(genome, monkeypatch):
    patterns = genome.patterns(2000, 30)
    from_call(monkeypatch, "pwrite", 2, flipping)
    async with open_index(piped(genome.path), resident=0) as index:
        assert (await index.count(patterns)).tolist() == genome.counts(patterns)
        with pytest.raises(StorageError, match=r"scratch space: .* fails its checksum"):
            await index.count(patterns)


async def test_a_missing_folder_is_refused_and_a_vanished_one_done_without(source, batch, tmp_path):
    with pytest.raises(UsageError, match="nowhere: the scratch folder does not exist"):
        await open_index(source, scratch=tmp_path / "nowhere")
    source.latency = 10.0  # so that spilling and copying would pay
    (tmp_path / "gone").mkdir()
    async with open_index(source, memory="13M", resident=0, scratch=tmp_path / "gone") as index:
        (tmp_path / "gone").rmdir()
        assert (await index.count(batch[0])).tolist() == batch[1]
        assert index.stats.scratch_bytes == 0 < index.stats.passes - 1


async def test_a_folder_that_cannot_be_written_is_done_without(genome, batch):
    """Nobody can make a file in /proc, whereas root ignores a folder's mode."""
    async with open_index(genome.path, memory="13M", resident=0, scratch="/proc") as index:
        assert (await index.count(batch[0])).tolist() == batch[1]
        with pytest.raises(StorageError, match=r"/proc: cannot spill the hits: .* another scratch"):
            await index.locate(["A", "C", "G"])
    async with open_index(piped(genome.path), resident=0, scratch="/proc") as index:
        with pytest.raises(OnePassError, match="on a disk that has so much free"):
            await index.extract(["r0:1-5"])


@pytest.mark.parametrize("size", [0, 8 * MEMORY])
async def test_an_endless_stream_gets_answers_as_it_goes(source, batch, size):
    patterns, counts = batch
    answers = []
    async with (
        spilling(source, size) as index,
        aclosing(index.count_stream(itertools.cycle(patterns))) as blocks,
    ):
        while len(answers) < 30_000:
            answers += (await anext(blocks)).tolist()
        assert index.stats.patterns < 60_000
    assert answers[:30_000] == (2 * counts)[:30_000]


def test_a_notice_says_once_that_a_gibibyte_is_taken(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(os, "posix_fallocate", lambda *_: None)
    caplog.set_level(logging.INFO, "streamfm")
    space = Scratch(tmp_path)
    space.limit, notices = 4 << 30, []
    for size in 1 << 30, 1, 1 << 30:
        assert space.take(size)
        notices.append(caplog.text.count(f"over 1 GiB of scratch space in {tmp_path}"))
    space.close()
    assert notices == [0, 1, 1]


@pytest.mark.parametrize(
    ("free", "asked", "limit"),
    [(10 << 30, None, 5 << 30), (1 << 40, None, 32 << 30), (1 << 40, 1 << 39, 1 << 39), (9, 99, 9)],
)
def test_the_limit_follows_the_free_space(tmp_path, monkeypatch, free, asked, limit):
    usage = scratch.shutil.disk_usage(tmp_path)._replace(free=free)
    monkeypatch.setattr(scratch.shutil, "disk_usage", lambda _: usage)
    assert Scratch(tmp_path, asked).limit == limit


@pytest.mark.skipif(not os.access("/dev/shm", os.W_OK), reason="it needs a folder in memory")
def test_a_temporary_folder_in_memory_is_passed_over(monkeypatch):
    monkeypatch.setattr(scratch.tempfile, "tempdir", "/dev/shm")
    assert str(Scratch().folder) == "/var/tmp"
