"""The consumer on a collection, which may grow or be replaced while it runs."""

import asyncio
import random

import pytest

from streamfm import Consumer, StorageError, build_index, open_index
from tests.cases import hit_rows
from tests.oracle import Oracle


@pytest.mark.parametrize("remote", [False, True])
async def test_it_follows_a_collection(remote, tmp_path, http_server, monkeypatch):
    monkeypatch.setattr("streamfm.consumer.batcher._LOOK_SECONDS", 0)
    rng, folder = random.Random(8), http_server.folder / "c"

    async def build(number, **options):
        records = [bytes(rng.choices(b"ACGT", k=200)) for _ in range(number)]
        fasta = b"".join(b">%b\n%b\n" % (record[:20], record) for record in records)
        (tmp_path / "in.fa").write_bytes(fasta)
        await build_index([tmp_path / "in.fa"], folder, shard_size=300, **options)
        return records

    async def check(records):
        oracle, pattern = Oracle(records, "dna"), records[-1][7:11]
        count, hits, text = await asyncio.gather(
            consumer.count(pattern),
            consumer.locate(pattern, both_strands=True),
            consumer.extract(records[-1][:20].decode()),
        )
        assert (count, text) == (oracle.count(pattern), records[-1])
        assert hit_rows(hits) == [(0, *hit) for hit in oracle.hits(pattern, True)]

    records = await build(4)
    location = f"{http_server.url}/c" if remote else folder
    async with open_index(location, resident=0) as index, Consumer(index) as consumer:
        await check(records)
        await check(records + await build(2, append=True))
        await check(await build(3, force=True))
        records = await build(4, force=True)
        away = (shard := next(folder.glob("shard-*"))).rename(tmp_path / "away")
        with pytest.raises(StorageError, match=shard.name):
            await consumer.count("ACGT")
        away.rename(shard)
        await check(records)
