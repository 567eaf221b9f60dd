"""However the text is cut into blocks or appends, the index answers as one sorted in memory."""

import random
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from streamfm.format.alphabet import SEPARATOR
from streamfm.indexer.array_files import INTEGER, PAIR, ArrayFile, ascending, sort_runs
from streamfm.indexer.merge.ranking import Ranker, Shape
from streamfm.indexer.sizes import Sizes
from streamfm.indexer.steps import Steps
from tests.cases import TINY, random_case
from tests.indexer.support import SMALL, answers, assert_holds, build, names_in, patterns_of

NOISE = random.Random(0)
TEXTS = {
    "one symbol": [b"a" * 700, b"a" * 3, b"a" * 150],
    "zeros": [bytes(400), b"", bytes(1)],
    "periodic": [b"abaab" * 130, b"ba" * 100],
    "identical": [b"mississippi" * 3] * 20,
    "tiny": [bytes(NOISE.choices(b"xy", k=NOISE.randrange(3))) for _ in range(200)],
    "new symbols": [bytes(range(256)) + bytes(range(255, -1, -1))],
    "spanning": [bytes(NOISE.choices(b"ab", k=1200))],
}


def agree(tmp_path, records, patterns, kind="bytes", ignore_case=False, layout=TINY):
    whole = tmp_path / "whole.sfm"
    build(whole, records, kind, ignore_case=ignore_case, layout=layout, sizes=None)
    found = assert_holds(tmp_path / "x.sfm", records, patterns, kind, ignore_case)
    expected = answers(whole, patterns)
    assert found[:3] == expected[:3]
    assert names_in(tmp_path) == ["whole.sfm", "x.sfm"]
    return found[3], expected[3]


@pytest.mark.parametrize("name", TEXTS)
def test_hard_texts(tmp_path, name):
    build(tmp_path / "x.sfm", TEXTS[name])
    agree(tmp_path, TEXTS[name], patterns_of(TEXTS[name], random.Random(name)))


def test_the_least_sizes(tmp_path):
    records = [b"ACANNCAC", b"", b"NAC", b"CA"]
    build(tmp_path / "x.sfm", records, "dna", sizes=Sizes(1, 1, 1, 1))
    agree(tmp_path, records, [b"A", b"C", b"AC", b"CA", b"CAC"], "dna")


@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_hold_every_byte_value(tmp_path, seed):
    rng = random.Random(seed)
    records = [b"".join(bytes(rng.sample(range(256), 256)) for _ in range(2)) * 2, b"\0\xff"] * 3
    layout = replace(TINY, spacings=(256, 64), lookup_length=1)
    build(tmp_path / "x.sfm", records, layout=layout, sizes=Sizes(7500 + seed, 500, 9000))
    agree(tmp_path, records, patterns_of(records, rng), layout=layout)


@pytest.mark.parametrize("seed", range(24))
def test_random_blocks_and_appends(tmp_path, seed):
    rng = random.Random(seed)
    case = random_case(rng)
    case.layout = replace(case.layout, store_text=seed % 3 == 0)
    records, oracle = case.records, case.oracle
    room = (sum(map(len, records)) + 4 * len(records)) * 6 // rng.choice([1, 2, 5, 9]) + 40
    sizes = Sizes(room, rng.choice([61, 1000]), rng.choice([2000, 1 << 20]), rng.choice([150, 999]))
    sizes = replace(sizes, blockwise=rng.choice([1, 16]))
    cut = rng.randrange(len(records))
    parts = [records[:cut], records[cut:]]
    filler = {"dna": b"N", "protein": b"-", "bytes": b""}[case.kind]
    if not all(
        oracle.normal(b"".join(part)).strip(filler) if filler else any(part) for part in parts
    ):
        parts = [records]
    for part in parts:
        options = {"layout": case.layout, "sizes": sizes, "threads": rng.choice([1, 3])}
        build(
            tmp_path / "x.sfm",
            part,
            case.kind,
            ignore_case=case.ignore_case,
            append=True,
            **options,
        )
    names, _ = agree(tmp_path, records, case.patterns, case.kind, case.ignore_case, case.layout)
    assert names == [b"r%d" % number for part in parts for number in range(len(part))]


@pytest.mark.parametrize("seed", range(12))
def test_runs_of_runs(tmp_path, monkeypatch, seed):
    """Long records are cut by overhangs where they can be, and go a block at a time elsewhere."""
    rng, advance, seen = random.Random(seed), Steps.advance, []
    letters = rng.choice([b"ab", b"abcd\xff", bytes(range(256))])
    noise = bytes(rng.choices(letters, k=6000))
    cuts = [0, *sorted(rng.choices(range(6000), k=rng.choice([0, 0, 3, 100]))), 6000]
    records = [noise[start:end] for start, end in pairwise(cuts)]
    records[0] = records[0][:900] + rng.choice([b"ab" * 150, noise[500:1000]]) + records[0][900:]
    monkeypatch.setattr(Steps, "advance", lambda s, t: seen.append(t.runs) or advance(s, t))
    layout = replace(TINY, spacings=(256, 64), lookup_length=1)
    build(tmp_path / "x.sfm", records, layout=layout, sizes=Sizes(1200, 500, 9000, blockwise=2))
    assert max(map(len, seen)) > 2
    assert len(records) > 4 or any(run.limit > run.end for runs in seen for run in runs)
    agree(tmp_path, records, patterns_of(records, rng), layout=layout)


def test_an_append_of_many_blocks_rewrites_the_old_index_once(tmp_path, monkeypatch):
    records, advance, starts = TEXTS["spanning"] * 2, Steps.advance, []
    build(tmp_path / "x.sfm", records[:1], sizes=None)
    monkeypatch.setattr(Steps, "advance", lambda s, t: starts.append(t.runs[0]) or advance(s, t))
    build(tmp_path / "x.sfm", records[1:], append=True)
    assert len(starts) > 5 and all(run == starts[0] for run in starts)
    agree(tmp_path, records, [b"ab", b"aab", b"babbab"])


@pytest.mark.parametrize("memory", [300, 5000, 1 << 20])
@pytest.mark.parametrize("letters", [[0], [3, 3, 3, 3, 7], [0, 1, 2, 254, 255], range(200)])
def test_ranks_are_those_of_plain_backward_search(tmp_path, letters, memory):
    rng = np.random.default_rng(memory)

    def symbols(count, letters):
        return rng.choice(letters, count).repeat(rng.choice([1, 1, 1, 90], count)).astype(np.int16)

    rows, new = symbols(400, [SEPARATOR, *letters]), symbols(100, [SEPARATOR, 9, *letters])
    counts, expected = np.bincount(rows - SEPARATOR, minlength=257), [77]
    for symbol in new[::-1].tolist():
        before = np.count_nonzero(rows[: expected[-1]] == symbol) + counts[: symbol + 1].sum()
        expected.append(counts[0] if symbol == SEPARATOR else before)
    ranker = Ranker(lambda: np.array_split(rows, 7), Shape.of(counts, memory, 999), int)
    text, ranks = SimpleNamespace(read=lambda a, b: new[a:b]), ArrayFile(tmp_path / "r", INTEGER)
    ranked = ranker.rank(text, range(len(new)), 77, ranks, 40 * memory, True)
    assert sorted(ranks.read(0, len(ranks))) == sorted(expected[1:])
    greater = np.unpackbits(ranked.greater, count=len(new), bitorder="little").tolist()
    assert (ranked.first, greater) == (expected[-1], [rank > 77 for rank in expected[:0:-1]])


@pytest.mark.parametrize(("kind", "records"), [("bytes", [b"a"] * 400), ("dna", [b"AN" * 400])])
def test_text_with_as_many_separators_as_symbols(tmp_path, kind, records):
    build(tmp_path / "x.sfm", records, kind, sizes=replace(SMALL, block=901))
    agree(tmp_path, records, [b"a", b"A", b"aa"], kind)


@pytest.mark.parametrize("dtype", [INTEGER, PAIR])
@pytest.mark.parametrize("distinct", [1, 5, 1 << 40])
def test_sorting_on_disk(tmp_path, dtype, distinct):
    items = np.random.default_rng(0).integers(distinct, size=(500, *dtype.shape))
    file = ArrayFile(tmp_path / "items", dtype)
    file.add(items)
    parts = list(ascending(file, sort_runs(file, 900, lambda: None), 3000))
    found = np.concatenate(parts)
    assert sorted(found.tolist()) == sorted(items.tolist())
    assert (np.diff(found.reshape(500, -1)[:, 0]) >= 0).all()
    assert max(part.nbytes for part in parts) <= 3000 // 3
