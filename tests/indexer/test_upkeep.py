"""After any appends, compactions and removals, an index answers as a fresh build would."""

import asyncio
import errno
import json
import os
import random
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from streamfm import (
    Consumer,
    CountOnlyError,
    IndexFormatError,
    InputError,
    MemoryBudgetError,
    StorageError,
    UsageError,
    build_index,
    compact_index,
    open_index,
    remove_records,
)
from streamfm.budget import Budget
from streamfm.format import samples
from streamfm.format.sections import Kind
from streamfm.indexer.collection.rewriting import groups_to_merge
from streamfm.indexer.recover import inversion
from streamfm.indexer.recover.stored import Stored
from streamfm.inspection import read_info, read_records, verify
from streamfm.shards.manifest import Catalog
from tests.cases import hit_rows, random_case
from tests.indexer.support import build, names_in, rebuilt
from tests.oracle import Oracle
from tests.shards.support import shard_paths, versions

GOLDEN = sorted((Path(__file__).parents[1] / "golden").glob("v*/*.json"))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # it would take most of these tests' time
    monkeypatch.chdir(tmp_path)


async def append(output, day, rows, **options):
    """Adds a file of records, each a name and a text."""
    lines = [json.dumps({"id": name, "text": text, "day": day}) + "\n" for name, text in rows]
    Path(f"{day}.jsonl").write_text("".join(lines))
    keep = () if options.get("count_only") else "day"
    await build_index([f"{day}.jsonl"], output, append=True, keep=keep, **options)
    return [(name, text, str(day)) for name, text in rows]


async def assert_holds(location, rows, patterns=("a", "ac", "gat", "tt")):
    """Holds the index against naive search in these rows of name, text and day."""
    info, patterns = await read_info(location), [pattern.encode() for pattern in patterns]
    texts = [text.encode() for _, text, _ in rows]
    oracle = Oracle(texts, info.alphabet, info.ignore_case)
    listed = []
    async for block in read_records(location, ["day", "file"]):
        listed += zip(block.names, block.lengths, *block.fields.values(), strict=True)
    assert listed == [
        (name.encode(), len(text), day.encode() * (not info.count_only), f"{day}.jsonl".encode())
        for name, text, day in rows
    ]
    assert [fault async for fault in verify(location)] == []
    async with open_index(location) as index:
        assert (await index.count(patterns)).tolist() == list(map(oracle.count, patterns))
        if not info.count_only:
            hits = [(n, *hit) for n, pattern in enumerate(patterns) for hit in oracle.hits(pattern)]
            assert hit_rows(await index.locate(patterns)) == hits
            extracted = await index.extract([name for name, _, _ in rows])
            assert extracted == (texts if info.store_text else oracle.records)


@pytest.mark.parametrize("seed", range(12))
async def test_generated_histories(seed):
    rng, rows, names = random.Random(seed), [], (f"r{n}" for n in count())
    shape = [{}, {"store_text": True}, {"count_only": True}, {"sample_spacing": 2}][seed % 4]
    options = {"alphabet": ["dna", "bytes", "protein"][seed % 3], "ignore_case": seed > 8, **shape}
    options["shard_size"] = None if seed in (0, 5, 7) else rng.choice([50, 400])
    for day in range(6):
        lengths = rng.choices([0, 1, 9, 300], k=rng.randrange(5))
        texts = ["gattaca", *("".join(rng.choices("acgtACGTN-", k=n)) for n in lengths)]
        rows += await append("x", day, [(next(names), text) for text in texts], **options)
        if "count_only" not in shape and day and rng.random() < 0.6:
            where = rng.choice([[], [f"day<{day}"]])
            named = [name for name, _, _ in rows[1:] if rng.random() < 0.4]
            gone = [row for row in rows if row[0] in named and (not where or int(row[2]) < day)]
            if gone:
                summary = await remove_records("x", where=where, records=named)
                rows = [row for row in rows if row not in gone]
                assert (summary.removed, summary.records) == (len(gone), len(rows))
        if rng.random() < 0.5:
            await compact_index("x", shard_size=rng.choice([None, None, 600]))
        if day % 2:
            await assert_holds("x", rows)
    await compact_index("x", output="one")
    await assert_holds("one", rows)
    assert not list(Path().rglob(".*"))


@pytest.mark.parametrize("seed", range(12))
def test_text_is_recovered_in_memory_and_on_disk(tmp_path, seed):
    case = random_case(random.Random(seed))
    case.layout = replace(case.layout, store_text=False)
    stored = Stored(case.write(tmp_path / "x.sfm"))
    filler = bytes([stored.header.alphabet.filler])
    expected = b"".join(record + filler for record in case.oracle.records)
    for memory in 1 << 30, int(inversion.least_memory(stored.header)) - 1:
        parts = inversion.text_by_position(stored, max(memory, 0), tmp_path, lambda: None)
        assert b"".join(part.tobytes() for part in parts) == expected
    assert names_in(tmp_path) == ["x.sfm"]


@pytest.mark.parametrize("facts", GOLDEN, ids=lambda path: f"{path.parent.name}-{path.stem}")
async def test_indexes_of_every_version(facts):
    old, facts = facts.with_suffix(".sfm"), json.loads(facts.read_text())
    records, patterns = ([t.encode("latin-1") for t in facts[k]] for k in ("records", "patterns"))
    (shutil.copytree if old.is_dir() else shutil.copy)(old, "x")
    await compact_index("x", output="one")
    await compact_index("x", shard_size="1M")
    expected = {"one": records, "x": records}
    if old.stem != "count-only":
        await remove_records("x", records=[facts["names"][0]])
        expected["x"] = records[1:]
    for path, texts in expected.items():
        oracle = Oracle(texts, facts["alphabet"])
        async with open_index(path) as index:
            assert (await index.count(patterns)).tolist() == list(map(oracle.count, patterns))
        assert (await read_info(path)).fields == (await read_info(old)).fields
        assert [fault async for fault in verify(path)] == []


@pytest.mark.parametrize("seed", range(5))
def test_daily_compaction_keeps_shards_and_work_logarithmic(seed):
    rng, shards, work, total = random.Random(seed), [], 0, 0
    for _ in range(1000):
        shards.append(SimpleNamespace(symbols=rng.randint(1000 - 249 * seed, 1000 + 249 * seed)))
        total += shards[-1].symbols
        groups = groups_to_merge(shards, None)
        shards = [SimpleNamespace(symbols=sum(s.symbols for s in group)) for group in groups]
        work += sum(s.symbols for s, group in zip(shards, groups, strict=True) if len(group) > 1)
        assert len(shards) <= 12
    assert work < 9 * total


async def days(output, number=4, **options):
    rows = []
    for day in range(number):
        texts = [(f"{day}a", f"secret{day}gattaca"), (f"{day}b", "cat" * 9)]
        rows += await append(output, day, texts, **{"shard_size": 999, **options})
    return rows


async def test_only_the_shards_that_held_them_are_rewritten_and_no_byte_stays():
    rows = await days("x", store_text=True)
    before = versions(paths := shard_paths(Path("x")))
    assert b"secret1" in paths[1].read_bytes()
    dry = await remove_records("x", records=["1a", "2a", "2b"], dry_run=True)
    assert (dry.removed, dry.replaced, dry.records, versions(paths)) == (3, 2, 8, before)
    summary = await remove_records("x", records=["1a", "2a", b"2b", "9z"])
    assert (summary.removed, summary.replaced, summary.shards) == (3, 2, 3)
    assert "no record has: 1. The first is '9z'" in summary.warnings[0]
    assert versions(shard_paths(Path("x")))[::2] == before[::3]
    for path in Path("x").iterdir():
        assert b"secret1" not in path.read_bytes() and b'"1a"' not in path.read_bytes()
    await assert_holds("x", [row for row in rows if row[0] not in ("1a", "2a", "2b")])


async def test_records_in_which_nothing_can_match_join_a_neighbour():
    rows = []
    for day in range(3):
        texts = [(f"{day}a", "gattaca"), (f"{day}b", "NNN")]
        rows += await append("x", day, texts, shard_size=99, alphabet="dna")
    with pytest.raises(InputError, match="no symbol that can match"):
        await remove_records("x", where="record=*a")
    assert (await remove_records("x", records=["0a", "2a"])).shards == 1
    await assert_holds("x", [row for row in rows if row[0] not in ("0a", "2a")])


@pytest.mark.parametrize("shard_size", [None, 999])
async def test_what_cannot_be_done_is_refused_and_changes_nothing(shard_size):
    rows = await days("x", 2, shard_size=shard_size)
    for options, error, message in [
        ({}, UsageError, "--where or --records"),
        ({"records": ["nobody"]}, InputError, "no record named 'nobody'"),
        ({"records": []}, InputError, "the list is empty"),
        ({"where": "day>5"}, InputError, "no record passes 'day>5'"),
        ({"where": "day<5"}, InputError, "all its 4 records"),
        ({"where": "dya=1"}, UsageError, "only record, file, day"),
        ({"where": "day=1", "memory": "1M"}, MemoryBudgetError, "least that would do"),
        ({"records": "0a"}, TypeError, "list of names"),
    ]:
        with pytest.raises(error, match=message):
            await remove_records("x", **options)
    with pytest.raises(InputError, match="--force"):
        await compact_index("x", output="0.jsonl")
    with pytest.raises(UsageError, match="is a folder"):
        await compact_index("x", output=".", force=True)
    if shard_size:
        with pytest.raises(UsageError, match="it is a shard"):
            await remove_records(shard_paths(Path("x"))[0], records=["0a"])
    await assert_holds("x", rows)
    await days("counts", 2, count_only=True, shard_size=shard_size)
    with pytest.raises(CountOnlyError):
        await remove_records("counts", records=["0a"])


async def test_text_that_the_samples_do_not_reach_is_not_lost(tmp_path):
    header = await asyncio.to_thread(build, tmp_path / "x", [b"abc" * 30, b"d"], sizes=None)
    none, section = np.empty(0, np.int64), header.sections.index(header[Kind.INVERSE_SAMPLES])
    empty = samples.encode(Kind.INVERSE_SAMPLES, 8, none, none)
    data = rebuilt(Path("x").read_bytes(), lambda n, old: [empty, old[1]] if n == section else old)
    Path("x").write_bytes(data)
    with pytest.raises(IndexFormatError, match="do not lead to all"):
        await remove_records("x", records=["r1"])
    assert (Path("x").read_bytes(), names_in(tmp_path)) == (data, ["x"])


@pytest.mark.parametrize(("shard_size", "work"), [(None, "remove"), (9, "remove"), (9, "compact")])
async def test_a_kill_or_a_full_disk_at_each_step(monkeypatch, shard_size, work):
    """What a kill leaves is a copy of the folder, taken whenever a file is synced or moved."""
    Path("live").mkdir()
    old = await days("live/x", 2, shard_size=shard_size and 999)
    shutil.copytree("live", "before")
    new, copies = old[1:] if work == "remove" else old, []

    def run(folder):
        if work == "remove":
            return remove_records(f"{folder}/x", records=["0a"])
        return compact_index(f"{folder}/x")

    def at_each_step(patch, action):
        def step(real, *arguments, **options):
            action()
            return real(*arguments, **options)

        for name in "fsync", "replace", "unlink":
            patch.setattr(os, name, partial(step, getattr(os, name)))

    async def assert_whole_and_curable(folder):
        info = await read_info(f"{folder}/x")
        assert [fault async for fault in verify(f"{folder}/x")] == []
        try:
            await run(folder)
        except InputError:
            assert info.records == len(new) < len(old)
        assert contents(folder) == contents("live")

    def contents(folder):
        top = Path(folder, "x")
        return {p.name: p.read_bytes() for p in (top.iterdir() if top.is_dir() else [top])}

    with monkeypatch.context() as patch:
        at_each_step(patch, lambda: copies.append(shutil.copytree("live", f"copy{len(copies)}")))
        await run("live")
    await assert_holds("live/x", new)
    assert len(copies) > 15
    for folder in copies[::-2]:
        await assert_whole_and_curable(folder)
    for failing in range(0, len(copies), 5):
        folder, steps = shutil.copytree("before", f"full{failing}"), count()

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with monkeypatch.context() as patch, suppress(StorageError):
            at_each_step(patch, fail)
            await run(folder)
        await assert_whole_and_curable(folder)


@pytest.mark.parametrize("shard_size", [None, 999])
async def test_an_append_meanwhile_is_never_lost(shard_size):
    rows, loop = await days("x", 2, shard_size=shard_size), asyncio.get_running_loop()

    def intrude(phase, *_):
        if phase == "reading":
            with pytest.raises(StorageError, match="another build"):
                asyncio.run_coroutine_threadsafe(append("x", 7, [("7", "a")]), loop).result()
        if phase == "choosing" and not shard_size:  # before the lock is taken
            command = [sys.executable, "-m", "streamfm", "build", "8.jsonl", "-o", "x", "--append"]
            subprocess.run(command, check=True, capture_output=True)

    late = await append("other", 8, [("8", "tt")])
    if not shard_size:
        with pytest.raises(StorageError, match="changed it meanwhile"):
            await remove_records("x", records=["0a"], progress=intrude)
        await assert_holds("x", rows + late)
    else:
        await remove_records("x", records=["0a"], progress=intrude)
        await assert_holds("x", rows[1:])


@pytest.mark.parametrize("shard_size", [None, 999])
async def test_in_a_bucket(s3_bucket, s3_client, shard_size, caplog):
    url = f"s3://{s3_bucket}/x"
    rows = await days(url, 3, shard_size=shard_size)
    await compact_index(url)
    await compact_index(url, output=f"{url}.sfm")
    s3_client.put_object(Bucket=s3_bucket, Key=f"x/shard-{'0' * 32}.sfm", Body=b"left by a kill")
    await remove_records(url, where=["day=1"])
    assert ("may still hold removed text" in caplog.text) == bool(shard_size)
    await assert_holds(url, rows[:2] + rows[4:])
    await assert_holds(f"{url}.sfm", rows)
    objects = s3_client.list_objects_v2(Bucket=s3_bucket)["KeyCount"]
    assert objects == 3 + (await read_info(url)).shards * bool(shard_size)


async def test_a_running_consumer_loses_no_request():
    await days("x")
    async with open_index("x", resident=0) as index, Consumer(index) as consumer:
        for work in compact_index("x"), remove_records("x", where="day=2"):
            task, counts = asyncio.ensure_future(work), set()
            while not task.done():
                counts.add(await consumer.count("gattaca"))
            assert await task and counts <= {4, 3}
        async with asyncio.timeout(30):
            while await consumer.count("gattaca") != 3:
                await asyncio.sleep(0.05)


async def test_many_small_shards_bring_advice():
    for day in range(16):
        await append("x", day, [(f"{day}", "gattaca")], shard_size=99)
    async with await Catalog.open("x") as catalog:
        assert "16 of its shards are small" in catalog.advice()
    assert (await compact_index("x")).replaced == 16
    async with await Catalog.open("x") as catalog:
        assert catalog.advice() is None


async def test_a_count_only_shard_that_would_not_fit_names_the_cap(monkeypatch):
    rows = await days("x", 2, count_only=True)
    monkeypatch.setattr(inversion, "least_memory", lambda _: 1 << 30)
    with pytest.raises(MemoryBudgetError, match=r'count-only shard .* memory="1048M"'):
        await compact_index("x", memory=Budget(1 << 28))
    await assert_holds("x", rows)


async def test_the_commands():
    rows = await days("x", 2) + await append("x", 2, [("a\tb\\", "cat")])

    def run(line, given=""):
        command = [sys.executable, "-m", "streamfm", *line.split()]
        done = subprocess.run(command, input=given, text=True, capture_output=True)
        return done.returncode, done.stdout, done.stderr.splitlines()[-1]

    assert run("remove x --where day=0 --dry-run")[:2] == (0, "would remove 2 records\n")
    assert run("remove x --records -", "a\\tb\\\\\t3\r\n\n1a\n")[:2] == (0, "removed 2 records\n")
    assert "x: rewrote 2 shards; it has 3 records" in run("compact x --shard-size 1K")[2]
    await assert_holds("x", [rows[0], rows[1], rows[3]])
