import asyncio
import re
import signal
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

import streamfm
from streamfm.consumer import redis as streams
from streamfm.consumer.batcher import Batcher
from tests.consumer.support import PASSWORD, logged, until
from tests.servers import UNLIMITED, Fault, Speed

REQUESTS = "streamfm:requests"


def counting(genome, number, prefix=""):
    """Requests, and their replies by id."""
    probes = {f"{prefix}{i}": probe for i, probe in enumerate(genome.probes(number))}
    replies = {id_: {"count": genome.oracle.count(p.encode())} for id_, p in probes.items()}
    return [{"id": id_, "pattern": probe} for id_, probe in probes.items()], replies


def ended(process):
    """Its log, after SIGTERM."""
    process.send_signal(signal.SIGTERM)
    log = process.communicate()[1].decode()
    assert process.returncode == 0, log
    return log


@asynccontextmanager
async def serving(location, url, reclaim_after=0.2):
    """A consumer in this process. It gives a way to wait without blocking it."""
    queue = streams.RedisQueue(url, REQUESTS, "streamfm:replies", "streamfm", reclaim_after)
    async with streamfm.open_index(location, resident=0) as index:
        stopping, batcher = asyncio.Event(), Batcher(index._session, 0.002, 1 << 24)
        task = asyncio.create_task(streams.RedisOrigin(batcher, queue, stopping).serve())
        try:
            yield asyncio.to_thread
        finally:
            stopping.set()
            await task


def test_a_killed_consumers_requests_are_answered_once(
    consume, redis_server, served, http_server, genome
):
    options = "--redis", redis_server.url, "--resident", 0, "--reclaim-after", 1
    doomed = consume(served, *options)
    assert PASSWORD not in logged(doomed, "serving")
    http_server.inject(*[Fault(stall_after=-1)] * 20)
    early, expected = counting(genome, 500)
    redis_server.send(early)
    until(lambda: sum(redis_server.pending().values()) == 500 and len(http_server.faults) < 20)
    survivor = consume(genome.path, *options)
    logged(survivor, "serving")
    more = {}
    while not redis_server.client.xlen("streamfm:replies"):  # either may take these
        late, replies = counting(genome, 300, f"{len(more)}+")
        redis_server.send(late)
        more |= replies
    assert not redis_server.replies(1).keys() & expected.keys()  # a slow consumer keeps its own
    doomed.kill()
    redis_server.replies(500 + len(more))
    assert "reclaimed" in ended(survivor)
    assert redis_server.replies(0) == expected | more
    assert redis_server.client.xlen(REQUESTS) == 0


def test_a_paused_consumer_does_not_reply_a_second_time(
    consume, redis_server, served, http_server, genome
):
    options = "--redis", redis_server.url, "--resident", 0, "--reclaim-after", 0.3
    paused = consume(served, *options)
    logged(paused, "serving")
    http_server.speed, before = Speed(latency=0.3), len(http_server.log)
    requests, expected = counting(genome, 50)
    redis_server.send(requests)
    until(lambda: len(http_server.log) > before)
    paused.send_signal(signal.SIGSTOP)
    other = consume(genome.path, *options)
    redis_server.replies(50)
    http_server.speed = UNLIMITED
    paused.send_signal(signal.SIGCONT)
    ended(paused)
    assert "reclaimed" in ended(other)
    assert redis_server.replies(0) == expected


def test_redis_restarts_in_mid_batch(consume, redis_server, served, http_server, genome):
    early, expected = counting(genome, 200)
    redis_server.send(early)  # before the group exists
    process = consume(served, "--redis", redis_server.url, "--resident", 0, "--reclaim-after", 1)
    assert redis_server.replies(200) == expected
    http_server.speed = Speed(latency=0.2)
    during, more = counting(genome, 200, "during")
    redis_server.send(during)
    until(redis_server.pending)
    redis_server.kill()
    logged(process, "trying again")
    http_server.speed = UNLIMITED
    redis_server.start()
    after, last = counting(genome, 200, "after")
    redis_server.send(after)
    redis_server.replies(600)
    assert PASSWORD not in ended(process)
    assert redis_server.replies(0) == expected | more | last
    assert not redis_server.pending()


async def test_fields_addresses_and_faulty_entries(redis_server, genome):
    pattern, client = genome.records[1], redis_server.client
    client.set("streamfm:replies:taken", "by a string")
    anonymous, *_ = redis_server.send(
        [
            {"pattern": b"\xff"},
            {"id": "mine", "op": "locate", "pattern": pattern, "max_hits": 1, "reply_to": "me"},
            {"id": "text", "op": "extract", "region": '"r1"'},
            {"id": "quote", "op": "extract", "region": "r1"},
            {"id": "key", "pattern": "A", "colour": 1},
            {"id": "huge", "pattern": "A" * 2**21},
            {"id": "taken", "pattern": "A", "reply_to": "taken"},
        ]
    )
    async with serving(genome.path, redis_server.url) as wait:
        replies = await wait(redis_server.replies, 6)
        client.delete(REQUESTS)  # and its group with it
        redis_server.send([{"id": "again", "pattern": pattern}])
        assert (await wait(redis_server.replies, 7))["again"] == {"count": 1}
    hits = [{"record": "r1", "start": 0, "end": 40, "strand": "+"}]
    assert redis_server.replies(1, "streamfm:replies:me") == {"mine": {"count": 1, "hits": hits}}
    assert replies[anonymous.decode()] == {"count": 0}
    assert replies["text"] == {"text": pattern.decode()}
    faults = {"quote": "a JSON value", "key": "colour", "huge": "1,048,576", "taken": "reply_to"}
    for id_, words in faults.items():
        assert words in replies[id_]["error"]


async def test_a_request_that_outlives_its_consumers_is_given_up(redis_server, genome):
    client = redis_server.client
    fatal, _ = redis_server.send([{"id": id_, "pattern": "N"} for id_ in ("fatal", "unlucky")])
    client.xgroup_create(REQUESTS, "streamfm", "0")
    client.xreadgroup("streamfm", "dead", {REQUESTS: ">"})
    for _ in range(4):
        client.xclaim(REQUESTS, "streamfm", "dead", 0, [fatal])
    async with serving(genome.path, redis_server.url) as wait:
        replies = await wait(redis_server.replies, 2)
    assert "given up, since 5 consumers" in replies["fatal"]["error"]
    assert replies["unlucky"] == {"count": 0}


async def test_a_storage_fault_is_retried_but_not_for_ever(
    redis_server, served, http_server, genome, monkeypatch, caplog
):
    monkeypatch.setattr(streams, "_PAUSES", (0.2, 0.01))
    async with serving(served, redis_server.url) as wait:
        http_server.inject(*[Fault(status=403)] * 1000)
        redis_server.send([{"id": "lasting", "pattern": genome.records[1]}])
        assert "403" in (await wait(redis_server.replies, 1))["lasting"]["error"]
        caplog.clear()
        redis_server.send([{"id": "passing", "pattern": genome.records[1]}])
        await wait(until, lambda: "again in" in caplog.text)
        http_server.faults.clear()
        assert (await wait(redis_server.replies, 2))["passing"] == {"count": 1}


async def test_stopping_outlasts_a_client_that_swallows_a_cancellation(
    redis_server, genome, monkeypatch
):
    renewing = asyncio.Event()

    async def renew(_):
        if not renewing.is_set():
            renewing.set()
            with suppress(asyncio.CancelledError):
                await asyncio.sleep(60)

    monkeypatch.setattr(streams.RedisOrigin, "_renew", renew)
    async with asyncio.timeout(30), serving(genome.path, redis_server.url):
        await renewing.wait()
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_trimming_spares_what_another_group_needs(redis_server, genome):
    client, ids = redis_server.client, redis_server.send(counting(genome, 10)[0])
    client.xgroup_create(REQUESTS, "audit", "0")
    client.xreadgroup("audit", "reader", {REQUESTS: ">"}, count=6)
    client.xack(REQUESTS, "audit", *ids[:4])
    async with serving(genome.path, redis_server.url) as wait:
        await wait(redis_server.replies, 10)
    assert [id_ for id_, _ in client.xrange(REQUESTS)] == ids[4:]


async def test_a_bad_start_is_refused_without_the_password(redis_server, genome, refusing_url):
    urls = {
        redis_server.url.replace(PASSWORD, f"{PASSWORD}-not"): "invalid username-password",
        refusing_url.replace("http://", f"redis://:{PASSWORD}@"): "connecting to",
        redis_server.url.replace("@", "/x@"): "percent-encode",
    }
    for url, words in urls.items():
        with pytest.raises(streamfm.StreamFMError, match=words) as caught:
            async with serving(genome.path, url):
                pass
        assert PASSWORD not in str(caught.value)


def test_the_client_in_the_manual(genome, redis_server, consume, capsys):
    page = (Path(__file__).parents[2] / "docs" / "consumer.md").read_text()
    (code,) = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    address = f'"127.0.0.1", {redis_server.port}, password={PASSWORD!r}'
    assert '"localhost"' in code
    logged(consume(genome.path, "--redis", redis_server.url), "serving")
    exec(code.replace('"localhost"', address), names := {})
    names["server"].close()
    assert capsys.readouterr().out == f"{ {'id': 'a', 'count': genome.oracle.count(b'GATTACA')} }\n"
    assert redis_server.client.keys("streamfm:replies:*") == []
