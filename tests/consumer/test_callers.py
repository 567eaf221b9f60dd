import asyncio
import os
import random
from contextlib import aclosing

import pytest

import streamfm
from streamfm import Consumer, open_index
from tests.cases import hit_rows, random_case, write_index
from tests.servers import Fault, Speed


@pytest.fixture
async def index(genome):
    async with open_index(genome.path, resident=0, memory="256M") as index:
        yield index


@pytest.mark.parametrize("seed", range(8))
async def test_a_mixed_crowd_gets_the_answers_of_the_oracle(seed, tmp_path):
    rng = random.Random(seed)
    case = random_case(rng)
    oracle = case.oracle

    async def ask(pattern):
        both, k = case.kind == "dna" and rng.random() < 0.5, rng.randint(1, 12)
        expected, most = oracle.hits(pattern, both), rng.choice([0, 1, 3, 50])
        count, suffix, screened, bounds, (start, end), hits, some = await asyncio.gather(
            consumer.count(pattern, both_strands=both),
            consumer.longest_suffix(pattern, both_strands=both),
            consumer.screen(pattern, k, step=2, both_strands=both),
            consumer.estimate(pattern, both_strands=both),
            consumer.intervals(pattern),
            consumer.locate(pattern, both_strands=both),
            consumer.locate(pattern, both_strands=both, max_hits=most),
        )
        assert bounds[0] <= count == len(expected) <= bounds[1]
        assert list(suffix) == oracle.longest_suffix(pattern, both)
        assert list(screened) == oracle.screen(pattern, k, 2, both)
        assert end - start == oracle.count(pattern)
        assert hit_rows(hits) == [(0, *hit) for hit in expected]
        assert hits.counts.tolist() == some.counts.tolist() == [count]
        alone = await index.locate([pattern], both_strands=both, max_hits=most)
        assert hit_rows(some) == hit_rows(alone)

    backlog = rng.choice([1, 20_000, "64M"])
    async with (
        open_index(case.write(tmp_path / "i.sfm"), resident=0) as index,
        Consumer(index, backlog=backlog, max_wait=0) as consumer,
    ):
        await asyncio.gather(*map(ask, case.patterns[:10]))
        assert await asyncio.gather(*map(consumer.extract, case.names)) == oracle.records


async def test_callers_share_one_pass(index, genome):
    probes = genome.probes(500)
    async with Consumer(index, max_wait=0.05) as consumer:
        asked = [consumer.count(p, both_strands=len(p) % 2) for p in probes]
        counts = await asyncio.gather(*asked)
    assert counts == [genome.oracle.count(p.encode(), len(p) % 2) for p in probes]
    assert index.stats.passes == 1


async def test_hits_come_with_their_own_text(index, genome):
    short = genome.records[1]
    async with Consumer(index) as consumer:
        asked = [consumer.locate(short[i:30], context=3, whole_record=True) for i in (1, 9)]
        first, second = await asyncio.gather(*asked)
    assert (list(first.left), list(second.left)) == ([short[:1]], [short[6:9]])
    assert (list(second.right), list(second.whole_record)) == ([short[30:33]], [short])


async def test_bad_and_huge_requests_fail_alone(index, genome):
    async with Consumer(index) as consumer:
        refused = {
            "k must be at least 1": consumer.screen("ACGT", 0),
            "no record is named nope": consumer.extract("nope"),
            "has 40 symbols": consumer.extract(("r1", 0, 10**30)),
            "a reply holds 10,000 at most; set max_hits": consumer.locate("A"),
            "bytes of text at most": consumer.locate("A" * 11_000, whole_record=True),
            "this one may need 2,000,000,001": consumer.locate("A", max_hits=1, context=10**9),
            "a request may take 1,048,576": consumer.count("A" * 2**21),
            "expected str or bytes": consumer.count(5),
        }
        good = consumer.extract("r1:1-4"), consumer.count("A"), consumer.locate("A", max_hits=2)
        text, count, hits, *errors = await asyncio.gather(
            *good, *refused.values(), return_exceptions=True
        )
    assert (text, count, len(hits)) == (genome.records[1][:4], genome.oracle.count(b"A"), 2)
    for words, error in zip(refused, errors, strict=True):
        assert words in str(error)


async def test_a_pattern_beyond_the_budget_fails_alone(genome):
    async with open_index(genome.path, memory="13M") as index, Consumer(index) as consumer:
        asked = consumer.count("A" * 2**20), consumer.count("A" * 11_999)
        error, count = await asyncio.gather(*asked, return_exceptions=True)
    assert isinstance(error, streamfm.MemoryBudgetError) and count == 2


async def test_light_requests_pass_heavy_ones(index, genome):
    async with Consumer(index) as consumer:
        heavy = [asyncio.create_task(consumer.locate("A", max_hits=9000)) for _ in range(3)]
        await asyncio.sleep(0)
        await asyncio.gather(consumer.count("ACGT"), consumer.locate(genome.records[1]))
        assert sum(task.done() for task in heavy) <= 1
    assert [len(await task) for task in heavy] == [9000] * 3


async def test_cancelled_callers_leave_the_others_and_cost_nothing(index, genome):
    probes = genome.probes(60)
    async with Consumer(index, backlog=20_000, max_wait=0.05) as consumer:
        tasks = [asyncio.create_task(consumer.count(probe)) for probe in probes]
        await asyncio.sleep(0)
        for task in tasks[::2]:
            task.cancel()
        counts = await asyncio.gather(*tasks[1::2])
    assert counts == [genome.oracle.count(probe.encode()) for probe in probes[1::2]]
    assert index.stats.patterns <= 30 + 24  # those of a full backlog may be in a batch already


async def test_closing_answers_even_those_who_wait_for_room(index):
    consumer = Consumer(index, backlog=4000, max_wait=3600)
    tasks = [asyncio.create_task(consumer.count("A" * 11_999)) for _ in range(5)]
    await asyncio.sleep(0)
    await consumer.close()
    assert await asyncio.gather(*tasks) == [2] * 5
    assert index.stats.passes >= 5  # the backlog held one at a time
    with pytest.raises(streamfm.UsageError, match="closed"):
        await consumer.count("A")


async def test_a_storage_fault_fails_its_batch_only(served, http_server, genome):
    async with open_index(served, resident=0, scratch_size=0) as index, Consumer(index) as consumer:
        http_server.inject(*[Fault(status=403)] * 100)
        with pytest.raises(streamfm.StorageError):
            await consumer.count(genome.records[1])
        http_server.faults.clear()
        http_server.speed = Speed(latency=0.02)
        cancelled = asyncio.create_task(consumer.count(genome.records[1]))
        asyncio.get_running_loop().call_later(0.01, cancelled.cancel)  # in mid-pass
        assert await consumer.count(genome.records[1]) == 1


async def test_it_moves_to_a_new_index_but_not_to_a_broken_one(tmp_path, caplog):
    path = write_index(tmp_path / "i.sfm", [b"GATTACA"])
    async with open_index(path, resident=0) as index, Consumer(index) as consumer:
        assert await consumer.count("GATTACA") == 1
        (tmp_path / "broken").write_bytes(b"no index" * 100)
        os.replace(tmp_path / "broken", path)
        assert await consumer.count("GATTACA") == 1
        os.replace(write_index(tmp_path / "new.sfm", [b"GATTACA" * 3]), path)
        assert await consumer.count("GATTACA") == 3
    assert "keeping the index that is open" in caplog.text


async def test_a_url_replaced_between_two_looks_is_asked_again(served, http_server, genome):
    async with open_index(served, resident=0, scratch_size=0) as index, Consumer(index) as consumer:
        assert await consumer.count(genome.records[1]) == 1
        new = write_index(http_server.folder / "new", [genome.records[1]] * 300)
        os.replace(new, http_server.folder / genome.path.name)
        assert await consumer.count(genome.records[1]) == 300


async def test_a_stream_is_served_only_if_it_is_resident_or_copied(genome):
    async def stream():
        yield genome.path.read_bytes()

    async with open_index(stream(), resident=0, scratch_size=0) as index:
        with pytest.raises(streamfm.OnePassError, match="a consumer makes many passes"):
            Consumer(index)
    for options in {"scratch_size": 0}, {"resident": 0}:
        async with open_index(stream(), **options) as index, Consumer(index) as consumer:
            assert [await consumer.count(genome.records[1]) for _ in range(2)] == [1, 1]


async def test_a_queue_is_drained_until_none(index, genome):
    queue, id_ = asyncio.Queue(), object()
    extract = {"id": id_, "op": "extract", "region": ("r1", 0, 3)}
    for item in genome.records[1], extract, {"id": 3, "pattern": 5}, 7, None:
        queue.put_nowait(item)
    async with Consumer(index) as consumer:
        replies = [reply async for reply in consumer.drain(queue)]
    replies.sort(key=lambda reply: [genome.records[1], id_, 3, None].index(reply["id"]))
    assert replies == [
        {"id": genome.records[1], "count": 1},
        {"id": id_, "text": genome.records[1][:3].decode()},
        {"id": 3, "error": "Expected `str | null`, got `int` - at `pattern`"},
        {"id": None, "error": "a request is a dict, a str or bytes, not int"},
    ]
    await asyncio.wait_for(queue.join(), 10)


async def test_a_failing_source_is_raised_after_its_replies(index):
    async def source():
        yield "A" * 11_999
        raise KeyError("lost")

    async with Consumer(index) as consumer:
        replies = consumer.drain(source())
        assert (await anext(replies))["count"] == 2
        with pytest.raises(KeyError):
            await anext(replies)


async def test_an_unread_drain_is_bounded_and_holds_nobody_up(index):
    taken = 0

    async def endless():
        nonlocal taken
        while True:
            taken += 1
            yield "ACGT"

    async with Consumer(index, backlog=40_000) as consumer:
        async with aclosing(consumer.drain(endless())) as replies:
            count = (await anext(replies))["count"]
            assert [await consumer.count("ACGT") for _ in range(5)] == [count] * 5
            assert taken < 30
            assert [(await anext(replies))["count"] for _ in range(100)] == [count] * 100
        assert await consumer.count("ACGT") == count
