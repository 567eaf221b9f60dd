"""Every query agrees with naive search, whatever the text, the layout and the tuning."""

import random

import pytest

from streamfm.search import requests
from tests.cases import hit_rows, random_case, random_tuning, tuned


@pytest.fixture(params=range(40))
async def trial(request, tmp_path, monkeypatch):
    rng = random.Random(f"{request.function.__name__} {request.param}")
    monkeypatch.setattr(requests, "MAX_BUCKETS", rng.choice([1, 3, 1024]))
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
        assert list(hits.whole_record) == [oracle.records[hit[1]] for hit in expected]
    if context is not None:
        texts = [(oracle.records[record], start, end) for _, record, start, end, _ in expected]
        assert list(hits.left) == [text[max(0, a - context) : a] for text, a, _ in texts]
        assert list(hits.match) == [text[a:b] for text, a, b in texts]
        assert list(hits.right) == [text[b : b + context] for text, _, b in texts]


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
    records = case.oracle.records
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
