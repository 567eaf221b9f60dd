"""Fields are stored as they were given, in files and in shards, and come back in every way."""

import asyncio
import json
import random
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamfm import Texts, UsageError, build_index
from streamfm.arrays import Strings
from streamfm.format import codecs
from streamfm.format.where import Test
from streamfm.indexer.recover.stored import Stored
from streamfm.inspection import read_info, read_records, verify
from streamfm.shards.manifest import Catalog
from tests.cases import random_case, record_blocks
from tests.core.reader import Reader
from tests.indexer.support import build, rebuilt

GOLDEN = Path(__file__).parents[1] / "golden"


def with_fields(records, fields):
    """Blocks of the records. One whose values of a field are all empty lacks that field."""
    first = 0
    for block in record_blocks(records):
        last = first + len(block.starts)
        parts = {name: values[first:last] for name, values in fields.items()}
        yield replace(block, fields={n: Strings.of(v) for n, v in parts.items() if any(v)})
        first = last


async def stored(location, *fields):
    blocks = [block async for block in read_records(location, fields)]
    return [[v.decode() for block in blocks for v in block.fields[name]] for name in fields]


async def faults(location):
    return [fault async for fault in verify(location)]


@pytest.mark.parametrize("seed", range(15))
def test_generated_fields_come_back(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "x.sfm"
    case, fields = random_case(rng), {}
    for name in "a", "é b":
        choices = [b"", b"x", b"\0\t", b"long" * 40]
        values = [v for v in rng.choices(choices, k=50) for _ in range(rng.choice([1, 1, 70]))]
        fields[name] = [*values[: len(case.records) - 1], b"last"]
    blocks = with_fields(case.records, fields)
    header = build(path, [], case.kind, blocks=blocks, layout=case.layout, sizes=None)
    assert Reader(path.read_bytes()).fields() == fields
    assert asyncio.run(faults(path)) == []
    texts = [[value.decode() for value in fields[name]] for name in ("é b", "a")]
    assert asyncio.run(stored(path, "é b", "a", "none")) == [*texts, [""] * len(case.records)]
    section = header.field_sections["a"]
    for chunk in Stored(path).chunks(section):
        numbers, values = codecs.decode(section, chunk)
        assert (numbers.tolist(), list(values)) == (list(range(len(case.records))), fields["a"])
        assert list(codecs.decode(section, chunk).of(np.array([0, 0]))) == [fields["a"][0]] * 2


def test_verify_finds_a_field_of_other_records(tmp_path):
    sound, other = tmp_path / "sound.sfm", tmp_path / "other.sfm"
    for path, records in (sound, [b"a" * 100, b"b" * 20]), (other, [b"a" * 20, b"b" * 100]):
        build(path, [], blocks=with_fields(records, {"f": [b"1", b"2"]}), sizes=None)
    reader = Reader(other.read_bytes())
    [field] = reader.of_kind(8)
    forged = rebuilt(sound.read_bytes(), lambda n, old: reader.pieces(n) if n == field else old)
    sound.write_bytes(forged)
    assert "the records disagree with the field f" in asyncio.run(faults(sound))[0]


@pytest.fixture
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()

    def write(day, host="a"):
        rows = [{"id": f"{day}-{n}", "text": "ok " * 9, "day": day, "host": host} for n in range(2)]
        Path(f"logs/{day}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))

    return write


@pytest.mark.parametrize("shard_size", [None, 40])
@pytest.mark.parametrize("in_bucket", [False, True])
async def test_a_daily_job_can_be_run_again(days, request, shard_size, in_bucket):
    output = f"s3://{request.getfixturevalue('s3_bucket')}/x" if in_bucket else "x"
    options = {"append": True, "skip_indexed": True, "shard_size": shard_size}
    days(10)
    await build_index(["logs"], output, keep="day", **options)
    days(9)
    summary = await build_index(["./logs"], output, keep=["host"], **options)
    assert (summary.skipped, summary.records, summary.warnings) == (1, 4, ())
    days(9, host="b")
    summary = await build_index(["logs"], output, **options)
    assert (summary.skipped, summary.records) == (2, 4)
    assert [w.split(":")[0] for w in summary.warnings if "has changed" in w] == ["logs/9.jsonl"]
    files = ["logs/10.jsonl"] * 2 + ["./logs/9.jsonl"] * 2
    expected = [files, ["10", "10", "9", "9"], ["", "", "a", "a"]]
    assert await stored(output, "file", "day", "host") == expected
    info = await read_info(output)
    assert (info.fields, info.kept_fields) == (("record", "file", "day", "host"), ("day", "host"))
    assert await faults(output) == []


async def test_globs_still_apply_when_files_are_skipped(days):
    options = {"append": True, "skip_indexed": True, "exclude": "*3.jsonl"}
    for day in 1, 2, 3:
        days(day)
        await build_index(["logs"], "x", **options)
    days(4)
    shutil.make_archive("more", "zip", "logs")
    for skipped in 2, 4:
        assert (await build_index(["logs", "more.zip"], "x", **options)).skipped == skipped
    files = [f"{place}/{day}.jsonl" for place in ("logs", "more.zip") for day in (1, 2, 4)]
    assert (await stored("x", "file"))[0][::2] == files


async def test_shards_that_no_record_can_be_in_are_known_from_the_manifest(days):
    for day in 8, 9, 10:
        days(day, host="x" * 300)
        keep = ["day"] if day < 10 else ["host"]
        await build_index([f"logs/{day}.jsonl"], "x", keep=keep, append=True, shard_size=999)
    async with await Catalog.open("x") as catalog:
        for texts, expected in [
            (["day>=9"], [False, True, True]),
            (["day>8", "day<10"], [False, True, False]),
            (["file=logs/1*"], [False, False, True]),
            (["record=9-0"], [False, True, False]),
            (["host=y"], [False, False, True]),  # too long to keep, so that shard must be read
            (["host="], [True, True, True]),
        ]:
            assert [s.may_pass(map(Test.parse, texts)) for s in catalog.shards] == expected
    first, *others = catalog.manifest.shards
    wrong = replace(first, extremes=first.extremes | {"day": ("7",)})
    Path("x/manifest.json").write_bytes(replace(catalog.manifest, shards=(wrong, *others)).pack())
    assert "wrong about its fields" in (await faults("x"))[0]


@pytest.mark.parametrize("name", ["v1/collection", "v2/stored-dna"])
async def test_old_records_have_only_a_name(tmp_path, name):
    old, path = GOLDEN / f"{name}.sfm", tmp_path / "x.sfm"
    (shutil.copytree if old.is_dir() else shutil.copy)(old, path)
    before = await read_info(path)
    assert before.fields == ("record",)
    (tmp_path / "new.fa").write_text(">new\nGATTACA\n")
    summary = await build_index([tmp_path / "new.fa"], path, append=True, skip_indexed=True)
    assert "kept no files" in summary.warnings[0]
    assert await stored(path, "file") == [[""] * before.records + [str(tmp_path / "new.fa")]]


@pytest.mark.parametrize("shard_size", [None, 40])
async def test_an_append_warns_of_options_that_it_does_not_inherit(days, shard_size):
    for name in "a.log", "b.log":
        Path(name).write_text("one\ntwo\n")
    Path("hosts.csv").write_text("file,host\na.log,alpha\n")
    await build_index(["a.log"], "x", format="lines", metadata="hosts.csv", shard_size=shard_size)
    lines, metadata = (await build_index(["b.log"], "x", append=True)).warnings
    assert "--format lines" in lines and "host" in metadata and "--metadata" in metadata
    assert await stored("x", "host") == [["alpha", "alpha", ""]]


async def test_options_that_cannot_work_are_refused(days):
    days(1)
    await build_index(["logs"], "counts", count_only=True)
    assert (await read_info("counts")).fields == ()
    assert (await build_index(["logs"], "counts", append=True, skip_indexed=True)).skipped == 1
    for inputs, options, message in [
        (["logs"], {"keep": "day", "append": True}, "with --count-only"),
        (["logs"], {"keep": "day", "count_only": True, "force": True}, "takes no --keep"),
        (["logs"], {"skip_indexed": True}, "--append"),
        (Texts(["a"]), {"skip_indexed": True, "append": True}, "pipe or Texts"),
    ]:
        with pytest.raises(UsageError, match=message):
            await build_index(inputs, "counts", **options)


async def test_info_lists_fields_and_chosen_records_from_a_pipe(days):
    days(9, host="a\tb")
    days(10)
    await build_index(["logs"], "x", keep=["host", "day"])

    def info(*arguments):
        command = [sys.executable, "-m", "streamfm", "info", "-", *arguments]
        done = subprocess.run(command, input=Path("x").read_bytes(), capture_output=True)
        return (done.stdout + done.stderr).decode()

    assert "field\trecord\nfield\tfile\nfield\thost\nfield\tday\n" in info()
    chosen = "--records", "--where", "day<10", "--where", "record=*1", "--show", "host"
    assert info(*chosen, "--show", "file") == "9-1\t27\ta\\tb\tlogs/9.jsonl\n"
    assert json.loads(info(*chosen, "--json"))["fields"] == {"host": "a\tb"}
    assert "no field 'hots', only record, file, host, day" in info("--records", "--show", "hots")
