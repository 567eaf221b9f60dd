"""Every query agrees with naive search, whatever the text, the layout and the tuning."""

import random
from dataclasses import replace

import numpy as np
import pytest

from streamfm.engine import arena
from streamfm.queries.screen import Screen, is_matched
from tests.cases import hit_rows, match_rows, random_case, random_tuning, tuned
from tests.oracle import context_of


@pytest.fixture(params=range(30))
async def trial(request, tmp_path, monkeypatch):
    rng = random.Random(f"{request.function.__name__} {request.param}")
    monkeypatch.setattr(arena, "MAX_BUCKETS", rng.choice([1, 3, 1024]))
    case = random_case(rng)
    both = case.kind == "dna" and rng.random() < 0.5
    async with tuned(case.write(tmp_path / "x.sfm"), **random_tuning(rng)) as index:
        yield rng, case, index, both


async def test_counts_intervals_and_estimates(trial):
    _, case, index, both = trial
    oracle = case.oracle
    expected = [oracle.count(pattern, both) for pattern in case.patterns]
    assert (await index.count(case.patterns, both_strands=both)).tolist() == expected

    bounds = (await index.estimate(case.patterns, both_strands=both)).tolist()
    for (lower, upper), count in zip(bounds, expected, strict=True):
        assert lower <= count <= upper < count + 4 * case.layout.spacings[0]

    intervals = (await index.intervals(case.patterns)).tolist()
    assert [end - start for start, end in intervals] == [oracle.count(p) for p in case.patterns]
    assert all(start < end or start == end == 0 for start, end in intervals)
    present = [
        (oracle.normal(p), i[0]) for p, i in zip(case.patterns, intervals, strict=True) if i[1]
    ]
    starts = [start for _, start in sorted(present)]
    assert starts == sorted(starts)


@pytest.mark.parametrize("seed", range(12))
async def test_half_of_a_table_serves_for_the_whole(seed, tmp_path):
    rng = random.Random(seed)
    case, finest = random_case(rng), rng.choice([1, 4, 32, 64, 128, 256])
    spacings = (64 * finest, 8 * finest, finest)[seed % 2 :]
    case.layout = replace(case.layout, spacings=spacings, bwt_shift=rng.choice([9, 10]))
    patterns = [p for p in case.patterns if case.oracle.count(p) < 500]
    expected = [(p, *hit) for p, text in enumerate(patterns) for hit in case.oracle.hits(text)]
    tuning = random_tuning(rng) | {"resident": 0, "table": 1, "thinned": True}
    async with tuned(case.write(tmp_path / "x.sfm"), **tuning) as index:
        store = index._session.backend.reader.store
        await store.prepare(1 << 40, 1)
        assert store.table.level.spacing == 2 * spacings[1]
        assert hit_rows(await index.locate(patterns)) == expected
        found = await index.longest_suffix(case.patterns)
        assert found.tolist() == [case.oracle.longest_suffix(p, False) for p in case.patterns]


async def test_longest_suffix(trial):
    _, case, index, both = trial
    oracle = case.oracle
    found = await index.longest_suffix(case.patterns, both_strands=both)
    assert found.tolist() == [oracle.longest_suffix(p, both) for p in case.patterns]


async def test_locate(trial):
    rng, case, index, both = trial
    oracle, context = case.oracle, rng.choice([None, None, 0, 9])
    whole = rng.random() < 0.2
    patterns = [p for p in case.patterns if oracle.count(p) < (50 if whole else 500)]
    expected = [(p, *hit) for p, text in enumerate(patterns) for hit in oracle.hits(text, both)]
    hits = await index.locate(patterns, both_strands=both, context=context, whole_record=whole)
    assert hit_rows(hits) == expected
    assert list(hits.record_name) == [case.names[hit[1]] for hit in expected]
    if whole:
        assert list(hits.whole_record) == [case.texts[hit[1]] for hit in expected]
    if context is not None:
        texts = [(case.texts[record], start, end) for _, record, start, end, _ in expected]
        sides = [context_of(*hit, context) for hit in texts]
        assert list(zip(hits.left, hits.right, strict=True)) == sides
        assert list(hits.match) == [text[a:b] for text, a, b in texts]


async def test_max_hits_keeps_the_same_true_hits_under_any_tuning(trial, tmp_path):
    rng, case, index, both = trial
    oracle, limit = case.oracle, rng.choice([0, 1, 3])
    hits = await index.locate(case.patterns, both_strands=both, max_hits=limit)
    kept = hit_rows(hits)
    for number, pattern in enumerate(case.patterns):
        every, own = oracle.hits(pattern, both), [hit[1:] for hit in kept if hit[0] == number]
        assert hits.counts[number] == len(every)
        assert len(own) == min(limit, len(every))
        assert own == [hit for hit in every if hit in own]
    async with tuned(tmp_path / "x.sfm", **random_tuning(rng)) as other:
        assert (
            hit_rows(await other.locate(case.patterns, both_strands=both, max_hits=limit)) == kept
        )


async def test_extract(trial):
    rng, case, index, _ = trial
    records = case.texts
    assert await index.extract(case.names) == records
    numbers = rng.choices(range(len(records)), k=20)
    spans = [(n, *sorted(rng.choices(range(len(records[n]) + 1), k=2))) for n in numbers]
    texts = await index.extract([(case.names[n], start, end) for n, start, end in spans])
    assert texts == [records[n][start:end] for n, start, end in spans]


async def test_screen(trial):
    rng, case, index, both = trial
    oracle, k, step = case.oracle, rng.choice([1, 3, 8, 17, 31]), rng.choice([1, 1, 2, 5, 40])
    queries = case.patterns[:20] + [b"".join(rng.sample(case.patterns, 3)) for _ in range(5)]
    found = await index.screen(queries, k, step=step, both_strands=both)
    assert found.tolist() == [oracle.screen(query, k, step, both) for query in queries]


async def test_screen_by_words_and_short_queries(trial):
    rng, case, index, both = trial
    options = {"words": case.kind == "bytes", "include_short": rng.random() < 0.7}
    k, step = rng.choice([1, 2, 5, 13]), rng.choice([1, 1, 2])
    queries = case.patterns[:20] + [b" ".join(rng.sample(case.patterns, 3)) for _ in range(5)]
    found = await index.screen(queries, k, step=step, both_strands=both, **options)
    assert found.tolist() == [case.oracle.screen(q, k, step, both, **options) for q in queries]


async def test_screen_that_stops_early_decides_the_same(trial):
    rng, case, index, both = trial
    k, share = rng.choice([3, 8, 17]), rng.choice([0, 0.3, 0.5, 1])
    queries = [b"".join(rng.sample(case.patterns, 2)) for _ in range(12)]
    early = await index._gathered(Screen(k, 1, both, enough=share), queries)
    full = np.array([case.oracle.screen(query, k, 1, both) for query in queries])
    assert is_matched(early, share).tolist() == is_matched(full, share).tolist()


async def test_screen_that_needs_one_window_finds_a_lone_one(trial):
    rng, case, index, both = trial
    options = {"words": case.kind == "bytes" and rng.random() < 0.5, "include_short": True}
    k, step = rng.choice([2, 5] if options["words"] else [8, 17]), rng.choice([1, 1, 3])
    letters = b"".join(case.patterns) or b"A"
    filler = [bytes(rng.choices(letters, k=rng.choice([0, 9, 255, 600]))) for _ in range(12)]
    queries = [rng.choice(case.patterns)[:20].join(rng.sample(filler, 2)) for _ in range(12)]
    early = await index._gathered(Screen(k, step, both, enough=0, **options), queries)
    full = np.array([case.oracle.screen(query, k, step, both, **options) for query in queries])
    assert is_matched(early, 0).tolist() == is_matched(full, 0).tolist()
    assert (early <= full).all()


def inexact_patterns(rng, case, degenerate):
    """Some short patterns, with codes and a palindrome."""
    patterns = [pattern[: rng.choice([2, 7, 14, 40])] for pattern in case.patterns[:9]]
    if degenerate:
        for number, pattern in enumerate(map(bytearray, patterns)):
            for _ in range(3 if pattern else 0):
                pattern[rng.randrange(len(pattern))] = rng.choice(b"RYSWKMBDHVNIry")
            patterns[number] = bytes(pattern)
    return [*patterns, b"ACGT"]


async def test_mismatches_and_degenerate_codes(trial):
    rng, case, index, both = trial
    degenerate = case.kind == "dna" and rng.random() < 0.5
    most = rng.choice([0, 1, 2, 3, 4] if case.kind == "dna" else [1, 1, 2])
    most = min(most, 1) if len(set(b"".join(case.records))) > 30 else most
    options = {"both_strands": both, "mismatches": most, "degenerate": degenerate}
    patterns, oracle = inexact_patterns(rng, case, degenerate), case.oracle
    every = [oracle.near(pattern, most, both, degenerate) for pattern in patterns]
    assert (await index.count(patterns, **options)).tolist() == list(map(len, every))
    patterns, every = zip(
        *((p, e) for p, e in zip([b"", *patterns], [[], *every], strict=True) if len(e) < 400),
        strict=True,
    )
    hits = await index.locate(patterns, **options)
    rows = [(*row, n) for row, n in zip(hit_rows(hits), hits.mismatches.tolist(), strict=True)]
    assert rows == [(number, *hit) for number, own in enumerate(every) for hit in own]
    limit = rng.choice([1, 4])
    hits = await index.locate(patterns, max_hits=limit, **options)
    kept = [(*row, n) for row, n in zip(hit_rows(hits), hits.mismatches.tolist(), strict=True)]
    assert kept == [row for row in rows if row in kept]
    assert hits.counts.tolist() == list(map(len, every))
    for number, own in enumerate(every):
        assert (
            sorted(row[-1] for row in kept if row[0] == number)
            == sorted(hit[-1] for hit in own)[:limit]
        )


async def test_first_hit_in_each_record(trial):
    rng, case, index, both = trial
    oracle, limit, expected = case.oracle, rng.choice([None, 0, 2]), []
    patterns = [pattern for pattern in case.patterns if oracle.count(pattern) < 500]
    for number, pattern in enumerate(patterns):
        firsts = {hit[0]: hit for hit in oracle.hits(pattern, both)[::-1]}
        expected += [(number, *firsts[record]) for record in sorted(firsts)[:limit]]
    hits = await index.locate(patterns, both_strands=both, per_record=True, max_hits=limit)
    assert hit_rows(hits) == expected
    assert hits.counts.tolist() == [oracle.count(pattern, both) for pattern in patterns]


async def test_maximal_matches(trial):
    rng, case, index, both = trial
    oracle, least = case.oracle, rng.choice([1, 3, 8, 20])
    queries = case.patterns[:8] + [b"".join(rng.sample(case.patterns, 3))[:150] for _ in range(4)]
    expected = [
        (n, *m) for n, query in enumerate(queries) for m in oracle.matches(query, least, both)
    ]
    assert match_rows(await index.matches(queries, least, both_strands=both)) == expected
    found = await index.matches(queries, least, both_strands=both, max_hits=2)
    assert match_rows(found) == [row for row in expected for _ in range(min(row[-1], 2))]
    places = zip(
        found.record.tolist(), found.record_start.tolist(), found.strand.tolist(), strict=True
    )
    for (n, start, end, _), (record, at, strand) in zip(match_rows(found), places, strict=True):
        assert (record, at, at + end - start, strand) in oracle.hits(queries[n][start:end], both)
