"""What later releases must keep: the public surface, and the indexes that earlier ones wrote.

Nothing in tests/golden is ever changed, only added to.
"""

import inspect
import json
import shutil
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import streamfm
from streamfm.cli.commands import program
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import VERSION
from streamfm.inspection import read_info, verify
from tests.cases import hit_rows
from tests.core.reader import Reader
from tests.core.test_format import assert_reads
from tests.oracle import Oracle

GOLDEN = Path(__file__).parent / "golden"
INDEXES = sorted(GOLDEN.glob("v*/*.json"))


def signature(function):
    """Its parameters and their defaults, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return f"{plain}{' async' * inspect.iscoroutinefunction(function)}"


def surface():
    """A line for each public name, field, method and flag."""
    for name in streamfm.__all__:
        value = getattr(streamfm, name)
        assert value.__doc__, name
        if inspect.isfunction(value):
            yield name + signature(value)
        elif issubclass(value, Exception):
            yield from (f"{name} is {base.__name__}" for base in value.__mro__[1:-2])
        elif is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in fields(value))
        else:
            if name != "Index":  # users get one from open_index
                yield name + signature(value)
            for member, kind in vars(value).items():
                if not member.startswith("_"):
                    assert kind.__doc__, member
                    yield f"{name}.{member}{signature(kind) if callable(kind) else ''}"
    for name, command in program.commands.items():
        for parameter in command.params:
            yield from (f"streamfm {name} {o}" for o in parameter.opts + parameter.secondary_opts)


def test_the_public_surface():
    assert sorted(surface()) == (GOLDEN / "surface.txt").read_text().splitlines()


def test_every_format_version_has_golden_indexes():
    kinds = "collection", "count-only", "dna", "text"
    expected = {(f"v{version}", kind) for version in range(1, VERSION + 1) for kind in kinds}
    expected |= {("v2", "stored-dna"), ("v2", "stored-text")}
    assert {(path.parent.name, path.stem) for path in INDEXES} == expected


@pytest.fixture(params=INDEXES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def golden(request):
    """An index, and its records and answers. Bytes are written as Latin-1."""
    facts = json.loads(request.param.read_text())
    for key in "records", "patterns":
        facts[key] = [text.encode("latin-1") for text in facts[key]]
    return request.param.with_suffix(".sfm"), facts


@pytest.mark.parametrize("resident", [0, None])
async def test_a_golden_index_opens_whole(golden, resident):
    path, facts = golden
    oracle, patterns = Oracle(facts["records"], facts["alphabet"]), facts["patterns"]
    assert [fault async for fault in verify(path)] == []
    async with streamfm.open_index(path, resident=resident) as index:
        info, counts = await index.info(), (await index.count(patterns)).tolist()
        assert counts == facts["counts"] == [oracle.count(pattern) for pattern in patterns]
        if path.stem != "count-only":
            hits = [(n, *hit) for n, pattern in enumerate(patterns) for hit in oracle.hits(pattern)]
            assert hit_rows(await index.locate(patterns)) == hits
        if path.stem != "count-only" and not info.store_text:
            assert await index.extract(facts["names"]) == oracle.records
        assert f"v{info.format_version}" == path.parent.name


def test_the_independent_reader_reads_a_golden_index(golden):
    path, facts = golden
    records, names = facts["records"], [name.encode() for name in facts["names"]]
    files, forms = [path], set()
    if path.is_dir():
        files = [
            path / s["path"] for s in json.loads((path / "manifest.json").read_text())["shards"]
        ]
    for data in map(Path.read_bytes, files):
        count = len(Reader(data).records())
        forms |= assert_reads(data, records[:count], names, Alphabet.of(facts["alphabet"])).forms
        records, names = records[count:], names[count:]
    assert not records
    if path.stem == "stored-dna":
        assert {(2, 0), (2, 1), (3, 0), (3, 1)} <= forms


async def test_a_golden_index_can_be_appended_to(golden, tmp_path):
    path, facts = golden
    (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / "x.sfm")
    (tmp_path / "more").write_text("GATTACA")
    options = {"format": "text", "alphabet": facts["alphabet"], "append": True}
    await streamfm.build_index([tmp_path / "more"], tmp_path / "x.sfm", **options)
    oracle = Oracle([*facts["records"], b"GATTACA"], facts["alphabet"])
    before, patterns = await read_info(path), facts["patterns"]
    async with streamfm.open_index(tmp_path / "x.sfm") as index:
        assert (await index.count(patterns)).tolist() == list(map(oracle.count, patterns))
        if not before.count_only:
            hits = [(n, *hit) for n, pattern in enumerate(patterns) for hit in oracle.hits(pattern)]
            assert hit_rows(await index.locate(patterns)) == hits
        after = await index.info()
    assert after.format_version == VERSION
    assert (after.store_text, after.sample_spacing) == (before.store_text, before.sample_spacing)
    assert [fault async for fault in verify(tmp_path / "x.sfm")] == []
