"""The options that shape an index: what is refused, what an append inherits, what `info` says."""

import json
import os
import subprocess
import sys
import unicodedata
from dataclasses import replace

import pytest

from streamfm.budget import Budget
from streamfm.cli.reports import as_lines, facts_of
from streamfm.errors import IndexFormatError, IndexVersionError, InputError, UsageError
from streamfm.format import records
from streamfm.format.alphabet import Alphabet
from streamfm.indexer.driver import run_build
from streamfm.indexer.layout import Layout
from streamfm.indexer.settings import Build
from streamfm.inputs import InputOptions
from streamfm.inspection import read_info, verify
from streamfm.shards.manifest import Manifest
from tests.core.reader import Reader
from tests.indexer.support import build

UNICODE = unicodedata.unidata_version
shapes = pytest.mark.parametrize("shard_size", [None, 5], ids=["file", "collection"])


async def built(folder, text, shard_size=None, *, normalized="", kind="bytes", **options):
    """Builds `x` from lines of text, or appends to it."""
    (folder / "input").write_text(text)
    layout = Layout.asked(**{"count_only": False, **options})
    job = Build(
        folder / "x", Alphabet.of("bytes", False, normalized), Budget(1 << 27), layout=layout
    )
    reading = InputOptions(format="lines", alphabet=kind)
    job = replace(job, append=True, inputs=[str(folder / "input")], reading=reading)
    await run_build(job, shard_size, None)
    return await read_info(folder / "x")


def readers(path):
    shards = json.loads((path / "manifest.json").read_text())["shards"] if path.is_dir() else None
    files = [path / shard["path"] for shard in shards] if shards else [path]
    return [Reader(file.read_bytes()) for file in files]


@shapes
async def test_an_append_inherits(tmp_path, shard_size):
    options = {"sample_spacing": 1024, "store_text": True, "normalized": UNICODE}
    await built(tmp_path, "banana\nbandana\n", shard_size, **options)
    await built(tmp_path, "cabana\n", **options)
    info = await built(tmp_path, "nab\n")
    assert {key: getattr(info, key) for key in options} == options
    assert (info.count_only, info.format_version) == (False, 3)
    found = readers(tmp_path / "x")
    assert b"".join(reader.text() for reader in found) == b"banana\0bandana\0cabana\0nab\0"
    assert {".".join(map(str, reader.unicode)) for reader in found} == {UNICODE}
    assert {reader.sections[reader.of_kind(4)[0]][4] for reader in found} == {1024}
    assert [fault async for fault in verify(tmp_path / "x")] == []


@shapes
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"store_text": True}, "built without --store-text"),
        ({}, {"normalized": UNICODE}, "built without --normalize"),
        ({}, {"count_only": True}, "built without --count-only"),
        ({"sample_spacing": 8}, {"sample_spacing": 32}, "built with --sample-spacing 8"),
        ({"count_only": True}, {"sample_spacing": 32}, "built with --count-only"),
        ({"count_only": True}, {"store_text": True}, "built with --count-only"),
        ({"normalized": "9.0.0"}, {}, f"Unicode 9.0.0, and this Python has {UNICODE}"),
    ],
)
async def test_an_append_refuses_a_conflict(tmp_path, shard_size, first, second, message):
    before = await built(tmp_path, "banana\n", shard_size, **first)
    with pytest.raises(UsageError, match=message):
        await built(tmp_path, "cabana\n", **second)
    assert await read_info(tmp_path / "x") == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"sample_spacing": n}, f"power of two from 1 to 1024, not {n}")
            for n in (-2, 0, 3, 2048)
        ),
        ({"sample_spacing": 8, "count_only": True}, "takes no --sample-spacing"),
        ({"store_text": True, "count_only": True}, "choose one"),
        ({"normalized": UNICODE, "kind": "dna"}, "--normalize is for text"),
    ],
)
async def test_options_that_make_no_sense(tmp_path, options, message):
    with pytest.raises(UsageError, match=message):
        await built(tmp_path, "ACGT\n", **options)
    assert not (tmp_path / "x").exists()


@shapes
@pytest.mark.parametrize(
    "options",
    [{}, {"count_only": True}, {"sample_spacing": 1}, {"store_text": True, "normalized": UNICODE}],
)
async def test_info_has_a_new_key_only_with_its_option(tmp_path, shard_size, options):
    facts = facts_of(await built(tmp_path, "banana\n", shard_size, **options))
    new = {"store_text", "sample_spacing", "normalized"}
    assert {key: facts[key] for key in new & set(facts)} == {
        k: options[k] for k in new & set(options)
    }


async def test_a_forged_manifest(tmp_path):
    await built(tmp_path, "banana\n", 5)
    sound = Manifest.unpack((tmp_path / "x" / "manifest.json").read_bytes(), "m")
    shard = sound.shards[0]
    for change in [
        {"sections": {"B": "\x1b[2J"}},
        {"sections": {"B": 1 << 70}},
        {"shard_size": 1 << 70},
        {"unmatchable": 7},
        {"sample_spacing": 0},
        {"normalized": "\x1b[2J"},
        {"shards": (replace(shard, symbols=1 << 46),) * 2},
        {"shards": (replace(shard, head=1 << 61),)},
    ]:
        with pytest.raises(IndexFormatError, match="damaged manifest"):
            Manifest.unpack(replace(sound, **change).pack(), "m")
    with pytest.raises(IndexVersionError, match="format version 4"):
        Manifest.unpack(replace(sound, format_version=4).pack(), "m")
    odd = Manifest.unpack(replace(sound, sections={"\x1b[2J\n": 1}).pack(), "m")
    assert as_lines(facts_of(odd.info)).endswith("section\t\\x1b[2J\\n\t1\n")
    (tmp_path / "x" / "manifest.json").write_bytes(replace(sound, alphabet="dna").pack())
    (fault,) = [fault async for fault in verify(tmp_path / "x")]
    assert "not the shard that the manifest lists" in fault


def test_names_that_no_reader_would_take_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MAX_RECORDS_BYTES", 100)
    with pytest.raises(InputError, match="names of records 1 to 9 take more than"):
        build(tmp_path / "x.sfm", [b"a"] * 9)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="it counts threads in /proc")
def test_the_sorter_keeps_to_its_threads():
    script = """
import os, numpy as np
from streamfm.indexer.suffixes import _sort
data = np.random.default_rng(0).integers(4, size=9999, dtype=np.uint8)
before = len(os.listdir("/proc/self/task"))
for threads in 1, 3:
    _sort(data, threads)
    print(len(os.listdir("/proc/self/task")) - before + 1)
"""
    environment = {**os.environ, "OMP_NUM_THREADS": "8"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment).split()
    assert printed in ([b"1", b"3"], [b"1", b"1"])  # the second if it was built without OpenMP
