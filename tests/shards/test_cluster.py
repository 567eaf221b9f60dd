"""Building and searching on Dask gives what this process gives, also when workers die."""

import asyncio
import gzip
import os
import pickle
import signal
from pathlib import Path

import pytest
from distributed import Client, WorkerPlugin

from streamfm import InputError, StorageError, UsageError, build_index, open_index
from streamfm.indexer.collection import workers as sharded
from streamfm.inspection import read_records
from streamfm.shards import cluster, remote
from streamfm.shards.runner import ShardSink
from tests.cases import hit_rows
from tests.shards.support import (
    check_counts,
    check_queries,
    dna_case,
    shard_paths,
    versions,
    write_collection,
    write_fasta,
)

CASE = dna_case(3)


class Killer(WorkerPlugin):
    """Kills the first worker that is in the middle of its second task of this kind."""

    name = "killer"

    def __init__(self, kind, mark):
        self.kind, self.mark = kind, mark

    def setup(self, worker):
        from streamfm.indexer.collection import parts as shard
        from streamfm.shards.manifest import Shard

        self.target = (shard, "read_part") if self.kind == "build" else (Shard, "opened")
        self.original, calls = getattr(*self.target), []

        def deadly(*arguments):
            calls.append(arguments)
            if len(calls) == 2 and not self.mark.exists():
                self.mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return self.original(*arguments)

        setattr(*self.target, deadly)

    def teardown(self, worker):
        setattr(*self.target, self.original)


@pytest.fixture
def kill(client, tmp_path):
    mark = tmp_path / "killed"
    yield lambda kind: client.register_plugin(Killer(kind, mark))
    client.wait_for_workers(2, timeout=60)
    client.unregister_worker_plugin("killer")
    assert mark.exists()


@pytest.fixture
def sent(monkeypatch):
    """Every argument that is submitted."""
    items, submit = [], Client.map

    def recording(self, function, own, **options):
        items.extend(pickle.dumps((function, item)) for item in own)
        return submit(self, function, own, **options)

    monkeypatch.setattr(Client, "map", recording)
    return items


@pytest.fixture
async def folder(tmp_path):
    return await write_collection(tmp_path / "c", CASE, 400)


@pytest.fixture
def inputs(request, tmp_path, monkeypatch):
    """One file that this process must cut, or many for the workers to read."""
    monkeypatch.chdir(tmp_path)
    if request.param == "one file":
        return [write_fasta(Path("a.fa"), CASE)]
    return [write_fasta(Path(f"{n}.fa"), CASE, n, n + 1) for n in range(len(CASE.records))]


both_inputs = pytest.mark.parametrize("inputs", ["one file", "many files"], indirect=True)


async def test_every_query_by_address(client, folder):
    async with open_index(folder, scheduler=client.scheduler.address) as index:
        await check_queries(index, CASE, both=True)
        assert index.stats.bytes_read > 0


@pytest.fixture
def small_tasks(monkeypatch):
    """Makes the client plan for tasks of 8 MiB."""
    monkeypatch.setattr(cluster, "share_of", lambda *_: 8 << 20)


async def test_a_batch_beyond_a_task_spills(client, folder, small_tasks, sent):
    patterns = [text[at : at + 60] for text in CASE.records for at in range(0, 140, 10)]
    counts, stats = [CASE.oracle.count(pattern, True) for pattern in patterns], {}
    for times, scratch in (1, None), (30, None), (30, 0):
        sent.clear()
        async with open_index(folder, scheduler=client, resident=0, scratch_size=scratch) as index:
            assert (
                await index.count(patterns * times, both_strands=True)
            ).tolist() == counts * times
            stats[times, scratch] = index.stats.passes, index.stats.scratch_bytes, len(sent)
    small, spilled, cut = stats.values()
    assert spilled[0] <= small[0] + 1 < cut[0]  # a large batch may be weeded
    assert spilled[1] > 1 << 20 and small[1] == cut[1] == 0
    assert spilled[2] == small[2] == 7 < cut[2]


async def test_a_spilled_batch_ends_where_it_could_not_be_sent(
    client, folder, small_tasks, sent, monkeypatch
):
    monkeypatch.setattr(remote, "_MOST_SENT", 100_000)
    patterns = [text[9:69] for text in CASE.records] * 900
    async with open_index(folder, scheduler=client) as index:
        hits = await index.locate(patterns, max_hits=1)
    assert hits.record.tolist() == list(range(12)) * 900 and set(hits.start.tolist()) == {9}
    assert sum(b"_Packed" in item for item in sent) in (2, 3)


@pytest.mark.parametrize("options", [{}, {"where": "record=r*", "best": True, "mismatches": 0}])
async def test_a_shard_returns_only_what_it_found(options, client, folder, monkeypatch):
    sizes, fetch = [], cluster.Cluster.result

    async def measuring(*arguments):
        sizes.append(len(pickle.dumps(result := await fetch(*arguments))))
        return result

    monkeypatch.setattr(cluster.Cluster, "result", measuring)
    patterns = ["ACGT" * 8] * 20_000 + [text[:30] for text in CASE.records]
    async with open_index(folder, scheduler=client) as index:
        assert (await index.count(patterns, **options)).tolist() == [0] * 20_000 + [1] * 12
    assert len(sizes) == 6 and max(sizes) < len(patterns) // 2


async def test_clients_of_either_kind_stay_open(client, folder):
    async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as other:
        for each in client, other:
            async with open_index(folder, scheduler=each) as index:
                await check_counts(index, CASE)
            assert each.status == "running"


@pytest.mark.parametrize("max_hits", [None, 30])
async def test_many_hits_come_in_bounded_pieces(max_hits, client, folder, monkeypatch):
    patterns, sizes, add = ["A", "N", "GATT", "C", "AC"], [], ShardSink.add
    async with open_index(folder) as index:
        expected = hit_rows(await index.locate(patterns, max_hits=max_hits))

    def measuring(sink, labels, positions):
        sizes.append(len(labels))
        add(sink, labels, positions)

    monkeypatch.setattr(remote, "MOST_HITS", 70)
    monkeypatch.setattr(ShardSink, "add", measuring)
    async with open_index(folder, scheduler=client) as index:
        assert hit_rows(await index.locate(patterns, max_hits=max_hits)) == expected
    assert max(sizes) == 70


@both_inputs
async def test_s3_with_no_secret_in_the_graph(inputs, client, s3_bucket, s3_client, sent):
    url = f"s3://{s3_bucket}/c"
    summary = await build_index(inputs, url, shard_size=750, scheduler=client)
    assert (summary.shards, summary.formats) == (3, ("fasta",))
    assert s3_client.list_objects_v2(Bucket=s3_bucket)["KeyCount"] == 4
    assert not any(CASE.records[0][:20] in item for item in sent)
    async with open_index(url, scheduler=client) as index:
        await check_counts(index, CASE)
        assert sum(b"_Packed" in item for item in sent) == 1  # the patterns
        assert await index.extract(CASE.names) == CASE.records
    assert any(url.encode() in item for item in sent)
    assert not any(os.environ["AWS_SECRET_ACCESS_KEY"].encode() in item for item in sent)


async def test_a_url_with_a_secret_is_not_sent(client, http_server, sent):
    await write_collection(http_server.folder / "c", CASE, 2000)
    for url in (
        http_server.url.replace("//", "//me:hidden@") + "/c/",
        f"{http_server.url}/c/?hidden",
    ):
        with pytest.raises(UsageError, match="never sent") as refusal:
            await open_index(url, scheduler=client)
        assert "hidden" not in str(refusal.value) and not sent


async def test_a_worker_killed_in_mid_query(client, folder, kill):
    kill("query")
    async with open_index(folder, scheduler=client) as index:
        await check_counts(index, CASE)


@both_inputs
async def test_a_worker_killed_in_mid_build(inputs, client, kill):
    kill("build")
    await build_index(inputs, "c", shard_size=400, scheduler=client)
    async with open_index("c") as index:
        await check_counts(index, CASE)
    assert len(os.listdir("c")) == 7
    before = versions(shard_paths(Path("c")))
    await build_index(inputs, "c", shard_size=400, force=True)
    assert versions(shard_paths(Path("c"))) == before


async def test_a_task_that_dask_gives_up_fails_by_name(client, folder, kill, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    kill("query")
    async with open_index(folder, scheduler=client) as index:
        with pytest.raises(StorageError, match=r"\.sfm: each worker that took it died"):
            await index.count(CASE.patterns)


async def test_a_missing_shard_fails_by_name(client, folder):
    (lost := shard_paths(folder)[3]).unlink()
    async with open_index(folder, scheduler=client) as index:
        with pytest.raises(StorageError, match=lost.name):
            await index.count(["A"])


async def test_a_cancelled_query_leaves_no_tasks(client, folder):
    scheduler = client.cluster.scheduler
    async with open_index(folder, scheduler=client) as index, asyncio.timeout(30):
        query = asyncio.create_task(index.count(CASE.patterns))
        while not scheduler.tasks:
            await asyncio.sleep(0)
        query.cancel()
        while scheduler.tasks:
            await asyncio.sleep(0.01)
        await check_counts(index, CASE)


async def test_workers_read_files_as_this_process_would(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sharded, "_by_parts", None)
    Path("in").mkdir()
    for number, text in enumerate([b"", b"one\ntwo\n", b"\xff\n", b"\n" * 30, b"six\n", b"\n" * 9]):
        Path("in", f"{number}.txt").write_bytes(text)
    Path("in", "2.gz").write_bytes(gzip.compress(b"three\n"))
    monkeypatch.setattr(sharded, "_LEAST_SPREAD", 1)
    there = await build_index(["in"], "there", format="lines", shard_size=3, scheduler=client)
    here = await build_index(["in"], "here", format="lines")
    assert there.shards > 1 and there.warnings[1] == here.warnings[0]
    assert "hold nothing" in there.warnings[0] and "more of the workers'" in there.warnings[0]
    assert (there.encodings, there.symbols) == (here.encodings, here.symbols)
    names = [[n async for b in read_records(c) for n in b.names] for c in ("there", "here")]
    assert names[0] == names[1]


@pytest.mark.parametrize("inputs", ["many files"], indirect=True)
async def test_workers_refuse_another_alphabet(inputs, client):
    Path("p.fa").write_text(">p\n" + "MKLFEPQI" * 20)
    with pytest.raises(InputError, match=r"^p\.fa: this looks like protein, but 0\.fa"):
        await build_index([*inputs, "p.fa"], "c", shard_size=800, scheduler=client)


@pytest.mark.parametrize("inputs", ["many files"], indirect=True)
async def test_files_that_workers_do_not_see_are_read_here(inputs, client, monkeypatch):
    monkeypatch.setattr(sharded, "absolute", lambda path: os.path.abspath(path or "elsewhere"))
    await build_index(inputs, "c", shard_size=800, scheduler=client)
    async with open_index("c") as index:
        await check_counts(index, CASE)


async def test_an_absent_scheduler_is_named(folder, refusing_url, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    address = refusing_url.replace("http", "tcp")
    with pytest.raises(StorageError, match=f"{address}: no Dask scheduler"):
        await open_index(folder, scheduler=address)
