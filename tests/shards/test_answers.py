"""A collection answers like one index over the same records, or fails by name."""

import asyncio
import os
import random
import resource
import shutil
from dataclasses import replace

import pytest

import streamfm
from streamfm.errors import (
    IndexFormatError,
    IndexVersionError,
    MemoryBudgetError,
    StorageError,
    StreamFMError,
    UsageError,
)
from streamfm.format.records import Records
from streamfm.inspection import read_info, read_records, verify
from streamfm.shards import collection, local
from streamfm.shards.manifest import Manifest
from tests.cases import hit_rows, random_case
from tests.shards.support import (
    check_counts,
    check_queries,
    copy_shards,
    dna_case,
    shard_paths,
    write_collection,
)

CASE = dna_case(1)


@pytest.fixture
async def folder(tmp_path):
    return await write_collection(tmp_path / "c", CASE, 800)


async def records_of(location):
    records = Records.join([block async for block in read_records(location)])
    return [
        *(a.tolist() for a in (records.numbers, records.starts, records.lengths, records.names))
    ]


@pytest.mark.parametrize("seed", range(16))
async def test_answers_equal_the_oracle_and_one_index(seed, tmp_path, monkeypatch):
    rng = random.Random(f"collection {seed}")
    while len((case := random_case(rng)).records) < 3:
        pass
    monkeypatch.setattr(local, "_OPEN_BYTES", rng.choice([1 << 40, 3 << 20, 0]))
    monkeypatch.setattr(collection, "_RESULT_BYTES", rng.choice([48, 48, 1 << 20]))  # cuts batches
    size = 1 + sum(map(len, case.records)) // rng.choice([2, 3, 6])
    folder = await write_collection(tmp_path / "c", case, size)
    single = await asyncio.to_thread(case.write, tmp_path / "x.sfm")
    both = case.kind == "dna" and rng.random() < 0.5
    options = {"memory": rng.choice(["40M", "200M"]), "resident": rng.choice([0, None])}
    async with streamfm.open_index(folder, **options) as index, streamfm.open_index(single) as one:
        await check_queries(index, case, both)
        patterns = [pattern for pattern in case.patterns if len(pattern) > 3]
        ours, theirs = [await each.locate(patterns, both_strands=both) for each in (index, one)]
        assert hit_rows(ours) == hit_rows(theirs)
        unshared = {"shards": 0, "size": 0, "sections": {}}
        assert replace(await index.info(), **unshared) == replace(await one.info(), **unshared)
    assert await records_of(folder) == await records_of(single)


async def test_estimates_add_and_intervals_are_per_shard(folder):
    total = 0
    for path in shard_paths(folder):
        async with streamfm.open_index(path) as shard:
            total += await shard.estimate(CASE.patterns)
    async with streamfm.open_index(folder) as index:
        assert (await index.estimate(CASE.patterns)).tolist() == total.tolist()
        with pytest.raises(UsageError, match=shard_paths(folder)[0].name):
            await index.intervals(["A"])


async def test_a_thousand_shards_need_few_handles(tmp_path):
    case = dna_case(2, records=10, length=40)
    folder = await write_collection(tmp_path / "c", case, 1)
    copy_shards(folder, 100)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 16, limits[1]))
    try:
        async with streamfm.open_index(folder, memory="32M") as index:
            assert (await index.info()).shards == 1000
            counts = await index.count(case.patterns)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert counts.tolist() == [100 * case.oracle.count(pattern) for pattern in case.patterns]


async def test_the_least_budget_that_is_named_does(folder):
    with pytest.raises(MemoryBudgetError) as refusal:
        await streamfm.open_index(folder, memory="1M")
    async with streamfm.open_index(folder, memory=str(refusal.value).split('"')[1]) as index:
        await check_counts(index, CASE)


@pytest.mark.parametrize("ending", ["", "/", "/manifest.json"])
@pytest.mark.parametrize("kind", ["path", "http", "s3"])
async def test_opens_by_folder_or_manifest(kind, ending, folder, request):
    location = str(folder)
    if kind == "http":
        server = request.getfixturevalue("http_server")
        shutil.copytree(folder, server.folder / "c")
        location = f"{server.url}/c"
    if kind == "s3":
        bucket, client = map(request.getfixturevalue, ["s3_bucket", "s3_client"])
        for path in folder.iterdir():
            client.put_object(Bucket=bucket, Key=f"c/{path.name}", Body=path.read_bytes())
        location = f"s3://{bucket}/c"
    async with streamfm.open_index(location + ending) as index:
        await check_counts(index, CASE)
    info = await read_info(location + ending)
    assert (info.shards, info.records, info.symbols) == (3, 12, 2400)
    assert (
        info.size == sum(info.sections.values()) == sum(map(os.path.getsize, shard_paths(folder)))
    )
    assert (await records_of(location + ending))[3] == CASE.names
    assert [fault async for fault in verify(location + ending)] == []


@pytest.mark.parametrize("fault", ["missing", "swapped", "short", "flipped"])
async def test_a_bad_shard_fails_by_name_until_restored(fault, folder):
    first, bad, _ = shard_paths(folder)
    sound = bad.read_bytes()
    bad.unlink()
    if fault != "missing":
        flipped = sound[:3000] + bytes(byte ^ 1 for byte in sound[3000:])
        bad.write_bytes({"swapped": first.read_bytes(), "short": sound[:-9]}.get(fault, flipped))
    faults = [line async for line in verify(folder)]
    assert faults and all(bad.name in line for line in faults)
    async with streamfm.open_index(folder) as index:
        with pytest.raises((StorageError, IndexFormatError), match=bad.name):
            await index.count(CASE.patterns)
        bad.write_bytes(sound)
        await check_counts(index, CASE)


async def test_any_change_to_the_manifest_is_noticed(folder):
    sound = (folder / "manifest.json").read_bytes()
    for at in range(len(sound)):
        for changed in sound[:at], sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]:
            with pytest.raises(IndexFormatError, match=r"^m: "):
                Manifest.unpack(changed, "m")
    (folder / "manifest.json").write_bytes(sound.replace(b'ion": 3,', b'ion": 4,'))
    with pytest.raises(IndexVersionError, match=r"manifest\.json: .* version 4"):
        await streamfm.open_index(folder)


@pytest.mark.parametrize("change", [{"path": "../x"}, {"path": "/x"}, {"size": "1"}, {"head": -1}])
async def test_an_impossible_manifest_is_refused(change, folder):
    manifest = Manifest.unpack((folder / "manifest.json").read_bytes(), "m")
    packed = replace(manifest, shards=(replace(manifest.shards[0], **change),)).pack()
    with pytest.raises(IndexFormatError, match="damaged manifest"):
        Manifest.unpack(packed, "m")


async def test_what_is_no_collection_keeps_its_own_error(tmp_path, http_server):
    (http_server.folder / "a.fa").write_text(">a\nACGT\n")
    for location, message in [
        (tmp_path, "a folder with no manifest.json"),
        (f"{http_server.url}/absent", "absent: not found"),
        (f"{http_server.url}/a.fa", "looks like FASTA"),
    ]:
        with pytest.raises(StreamFMError, match=message):
            await streamfm.open_index(location)
