"""Hits with differences equal those of a naive dynamic program, under every plan."""

import random
import re
from dataclasses import replace

import numpy as np
import pytest

from streamfm import CountOnlyError, UsageError, open_index
from streamfm.reader import exact, lockstep, near, plans
from tests.cases import TINY, Case, hit_rows, tuned
from tests.near import Near, chosen
from tests.shards.support import write_collection

LETTERS = {"dna": b"ACGT", "protein": b"ILDNEQKA", "bytes": b"abAB \0\xff"}
ODD = {"dna": b"NRYnt", "protein": b"BJZX-i", "bytes": b"?"}


def generated(rng, kind):
    """Records with repeats, and patterns that are near parts of them, often at their ends."""
    letters = LETTERS[kind][: rng.choice([2, 4, 8])]

    def word(length, odd=0.02):
        return bytes(
            rng.choice(ODD[kind] if rng.random() < odd else letters) for _ in range(length)
        )

    def changed(text, edits):
        for _ in range(edits):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + word(rng.choice([0, 1, 1]), 0.2) + text[at + rng.choice([0, 1, 1]) :]
        return text

    base = word(120)
    records = [base, b"", changed(base[30:], 6), word(3), (word(rng.randint(1, 4)) * 70)[:70]]
    records += [changed(records[-1], 3), word(rng.randint(5, 40)), base[:20]]
    rng.shuffle(records)
    patterns = []
    while len(patterns) < 10:
        text, length = rng.choice(records), rng.choice([8, 9, 12, 17, 26, 45])
        start = rng.choice([0, max(len(text) - length, 0), rng.randint(0, len(text))])
        pattern = changed(text[start : start + length], rng.randint(0, 3))
        if kind == "dna" and rng.random() < 0.4:
            pattern = pattern[::-1].translate(bytes.maketrans(b"ACGT", b"TGCA"))
        patterns += [pattern] * (len(pattern) >= 8)
    layout = replace(TINY, lookup_length=1, store_text=rng.random() < 0.6, text_shift=6)
    return Case(kind, rng.random() < 0.5, records, [*patterns, b""], layout)


def options_for(rng, kind, name):
    options = {name: rng.choice([0, 1, 2, 2, "10%", "25%"])}
    options["both_strands"] = kind == "dna" and rng.random() < 0.7
    for end in "exact_start", "exact_end":
        options[end] = rng.choice([0, 0, 0, 1, 4, 5])
    if kind != "bytes":
        options["degenerate"] = rng.random() < 0.4
        options["equate"] = rng.choice([None, None, "CT" if kind == "dna" else "il,KQ"])
    return options


def force(monkeypatch, plan):
    """Every pattern that can takes this plan."""

    def forced(seconds, fixed):
        return np.where(np.isfinite(seconds[plan]), plan, seconds.argmin(axis=0))

    monkeypatch.setattr(near, "cheapest", forced)


def rows(hits):
    distances = hits.mismatches if hits.edits is None else hits.edits
    return [(*hit, d) for hit, d in zip(hit_rows(hits), distances.tolist(), strict=True)]


async def check(index, case, options, rng):
    oracle = Near(case, **options)
    expected = [(n, *hit) for n, p in enumerate(case.patterns) for hit in oracle.hits(p)]
    hits = await index.locate(case.patterns, **options)
    assert rows(hits) == expected, options
    counts = np.bincount(hits.pattern, minlength=len(case.patterns)).tolist()
    assert (await index.count(case.patterns, **options)).tolist() == hits.counts.tolist() == counts
    for (n, *hit), cigar in zip(expected, hits.cigar or [], strict=False):
        oracle.replay(case.patterns[n], hit, re.findall(r"([1-9]\d*)([=XID])", cigar.decode()))
    choice = {"best": rng.random() < 0.7, "per_record": rng.random() < 0.5}
    choice["max_hits"] = rng.choice([None, 1, 3]) if "edits" in options else None
    hits = await index.locate(case.patterns, **options, **choice)
    assert rows(hits) == chosen(expected, **choice), (options, choice)
    best = [hit[0] for hit in chosen(expected, best=True)]
    counts = await index.count(case.patterns, **options, best=True)
    assert counts.tolist() == [best.count(n) for n in range(len(case.patterns))]


PLANS = [("edits", plans.SEEDS), ("edits", plans.SCAN)]
PLANS += [("mismatches", plan) for plan in (plans.BRANCH, plans.SEEDS, plans.SCAN)]


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize(("name", "plan"), PLANS)
async def test_every_plan_gives_the_hits_of_the_definition(name, plan, seed, tmp_path, monkeypatch):
    force(monkeypatch, plan)
    rng, kind = random.Random(f"{name}{plan}{seed}"), ["dna", "protein", "bytes", "dna"][seed % 4]
    case, path = generated(rng, kind), tmp_path / "x"
    if seed % 3 == 0:
        opening = open_index(await write_collection(path, case, 150), resident=0)
    elif seed % 3 == 1:
        opening = tuned(case.write(path), working_bytes=200_000, scratch=1 << 26, threads=3)
        monkeypatch.setattr("streamfm.reader.sweep._MOST_PLACES", 40)
    else:
        opening = open_index(case.write(path))
    async with opening as index:
        for _ in range(2):
            options = options_for(rng, kind, name)
            if plan == plans.BRANCH and options[name] == "25%":
                options[name] = "8%"
            await check(index, case, options, rng)


@pytest.fixture
def lockstep_passes(monkeypatch):
    """Makes lock-step pay for any number of nodes, and lists how many each of its passes takes."""
    passes, real = [], lockstep.LockStep._pass

    async def counted(self, tree, blocks, *uses):
        passes.append(sum(block.size for block in blocks))
        return await real(self, tree, blocks, *uses)

    force(monkeypatch, plans.BRANCH)
    monkeypatch.setattr(lockstep, "_SAVED_SECONDS", 1e3)
    monkeypatch.setattr(lockstep, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(lockstep.LockStep, "_pass", counted)
    return passes


@pytest.mark.parametrize("seed", range(16))
async def test_lockstep_gives_the_same_hits(seed, tmp_path, monkeypatch, lockstep_passes):
    rng = random.Random(seed)
    monkeypatch.setattr(lockstep, "_MOST_REGION", rng.choice([1, 200, 1 << 20]))
    monkeypatch.setattr(lockstep, "_MOST_MEMORY", memory := rng.choice([3000, 1 << 20, 1 << 20]))
    monkeypatch.setattr(lockstep, "_LEAST_CHANCE", rng.choice([1e-3, 1e-30]))
    case = generated(rng, "dna")
    case.layout = replace(case.layout, lookup_length=rng.choice([2, 3, 5, 9]))
    tuning = {"threads": rng.choice([1, 3]), "scratch": rng.choice([0, 40_000, 1 << 26])}
    async with tuned(case.write(tmp_path / "x"), working_bytes=300_000, **tuning) as index:
        options = options_for(rng, "dna", "mismatches") | {"mismatches": rng.choice([1, 2, "13%"])}
        await check(index, case, options, rng)
    few_seeds = case.layout.lookup_length == 9 or options["exact_end"] > 1
    assert lockstep_passes or few_seeds or memory < 1 << 20


async def test_branches_beyond_memory_spill_and_share_their_passes(tmp_path, lockstep_passes):
    rng, layout = random.Random(1), replace(TINY, lookup_length=4, bwt_shift=10)
    text = bytes(rng.choices(b"ACGT", k=20_000))
    patterns = [text[at : at + 14] for at in range(0, 3000, 10)]
    case, memory = Case("dna", False, [text], patterns, layout), 1_000_000
    async with tuned(case.write(tmp_path / "x"), working_bytes=memory, scratch=1 << 28) as index:
        counts = await index.count(patterns, mismatches=3)
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(text, np.uint8), 14)
    expected = [((windows != list(pattern)).sum(axis=1) <= 3).sum() for pattern in patterns]
    assert counts.tolist() == expected
    assert max(lockstep_passes) * 32 > 5 * memory
    assert len(lockstep_passes) <= 11


async def test_a_long_pattern_does_not_slow_the_branches_of_short_ones(tmp_path, lockstep_passes):
    text = bytes(random.Random(2).choices(b"ACGT", k=20_000))
    short, layout = [text[at : at + 20] for at in range(600)], replace(TINY, lookup_length=4)
    path, passes = Case("dna", False, [text], short, layout).write(tmp_path / "x"), []
    for patterns in short, [*short, text[:3000]]:
        async with tuned(path, working_bytes=4_000_000, scratch=1 << 28) as index:
            assert (await index.count(patterns, mismatches=1)).tolist() == [1] * len(patterns)
            passes.append(index.stats.passes)
    assert lockstep_passes
    assert passes[1] <= 2 * passes[0]


@pytest.mark.parametrize("limit", [1, 2, 50])
async def test_max_hits_keeps_the_same_hits_under_every_plan(limit, tmp_path, monkeypatch):
    case, kept = generated(random.Random(limit), "dna"), []
    async with open_index(case.write(tmp_path / "x.sfm")) as index:
        for plan in plans.BRANCH, plans.SEEDS, plans.SCAN:
            force(monkeypatch, plan)
            kept.append(rows(await index.locate(case.patterns, mismatches=2, max_hits=limit)))
    assert kept[0] == kept[1] == kept[2] != []


@pytest.mark.parametrize("kind", LETTERS)
async def test_frequent_patterns_are_found_by_a_scan(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(exact, "_FEWEST", 3)
    monkeypatch.setattr(exact, "worth_scanning", lambda _, counts: counts > 0)
    monkeypatch.setattr("streamfm.reader.sweep._LEAST_BLOCK", 64)
    monkeypatch.setattr("streamfm.engine.store.DISK_SPEED", (0, 1e9))
    case, both = generated(random.Random(kind), kind), kind == "dna"
    case.layout = replace(case.layout, store_text=True)
    patterns = [pattern[:length] for pattern in case.patterns for length in (1, 2, 3, 7)]
    expected = [(n, *hit) for n, p in enumerate(patterns) for hit in case.oracle.hits(p, both)]
    async with open_index(case.write(tmp_path / "x.sfm"), resident=0) as index:
        assert hit_rows(await index.locate(patterns, both_strands=both)) == expected


async def test_refusals_name_the_way_out(tmp_path):
    case = Case("dna", True, [b"GATTACA" * 9], [], TINY)
    async with open_index(case.write(tmp_path / "x.sfm")) as index:
        for options, words in [
            ({"edits": 2}, "has 7 symbols, so edits may be at most 1, not 2; allow fewer"),
            ({"edits": "30%"}, "at most 1, not 2"),
            ({"mismatches": 5}, "at most 4, not 5"),
            ({"edits": "five"}, "a whole number or a percentage"),
            ({"edits": 1, "mismatches": 1}, "not both"),
            ({"equate": "IL"}, "only A, C, G and T"),
            ({"equate": "A"}, "two or more different letters"),
        ]:
            with pytest.raises(UsageError, match=words):
                await index.count(["GATTACA"], **options)
    case.layout = replace(TINY, sample_spacing=0)
    async with open_index(case.write(tmp_path / "counting.sfm")) as index:
        assert (await index.count(["GACTACA"], equate="CT")).tolist() == [9]
        for options in {"edits": 1}, {"mismatches": 5}:
            with pytest.raises(CountOnlyError, match="without --count-only"):
                await index.count(["GATTACA" * 3], **options)
