"""A large batch is sorted once and sifted in each shard, which changes no answer."""

import random
from dataclasses import replace

import pytest

import streamfm
from streamfm.reader import sieve
from streamfm.reader.reader import Reader
from streamfm.search import sieve as kernels
from tests.cases import Case, hit_rows, random_layout
from tests.shards.support import dna_case, write_collection


@pytest.fixture
def free_passes(monkeypatch):
    monkeypatch.setattr(sieve, "_pass_seconds", lambda reader: 0)
    monkeypatch.setattr(sieve, "_SPAN_SECONDS", 1)


def spied(monkeypatch, owner, name):
    """The arguments of each call."""
    calls, original = [], getattr(owner, name)

    def recording(*arguments, **options):
        calls.append(arguments)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, recording)
    return calls


@pytest.mark.parametrize("seed", range(10))
async def test_answers_equal_the_oracle(seed, tmp_path, monkeypatch, free_passes):
    rng = random.Random(f"sieve {seed}")

    def word(letters, length):
        return bytes(rng.choices(letters, k=length))

    records = [word(b"ACGT", rng.choice([63, 127, 300, 2500])) for _ in range(6)]
    records += [word(b"ACGT" * 9 + b"acN", 900), word(b"AT", 700), b"ACGTT" * 90, records[0], b""]
    rng.shuffle(records)
    patterns = [b"", b"N" * 30, b"T" * 40, b"A" * 40, *(word(b"ACGT", 31) for _ in range(40))]
    for record in rng.choices(records, k=200):
        start = rng.choice([0, rng.randint(0, len(record))])
        piece = record[start : start + rng.choice([5, 17, 18, 19, 31, 90])]
        turned = piece[::-1].translate(bytes.maketrans(b"ACGT", b"TGCA"))
        patterns += [rng.choice([piece, turned, b"G" + piece, piece + b"G", record[-25:]])]
    layout = replace(random_layout(rng, 4), lookup_length=rng.choice([None, None, 0, 3]))
    case, both = Case("dna", True, records, patterns, layout), seed % 3 > 0
    folder, oracle = await write_collection(tmp_path / "c", case, 600), case.oracle
    monkeypatch.setattr(sieve, "pieces_within", lambda *_: rng.choice([1, 3, 1000]))
    monkeypatch.setattr("streamfm.engine.costs._LARGEST_PART", 1 << 16)
    steps = spied(monkeypatch, kernels, "deal")
    options = {"threads": rng.choice([1, 3]), "resident": 0, "memory": "99M"}
    async with streamfm.open_index(folder, scratch_size=0, **options) as index:
        counts = await index.count(patterns, both_strands=both)
        assert steps and counts.tolist() == [oracle.count(pattern, both) for pattern in patterns]
        hits = await index.locate(patterns, both_strands=both)
    assert hit_rows(hits) == [
        (p, *hit) for p, pattern in enumerate(patterns) for hit in oracle.hits(pattern, both)
    ]


async def test_a_batch_is_prepared_once_and_a_shard_searches_what_it_has(
    tmp_path, monkeypatch, free_passes
):
    case = dna_case(4, records=8, length=400)
    patterns = [text[at : at + 31] for text in case.records for at in range(0, 300, 3)]
    folder = await write_collection(tmp_path / "c", case, 400)
    laid, keyed = spied(monkeypatch, Reader, "spans"), spied(monkeypatch, kernels, "make_keys")
    searches = spied(monkeypatch, Reader, "search")
    async with streamfm.open_index(folder, resident=0, threads=1) as index:
        assert (await index.count(patterns, both_strands=True)).tolist() == [1] * 800
    assert len(laid) == len(keyed) == 1
    searched = [sum(len(part.ends) for part in spans) for _, spans in searches]
    assert len(searched) == 8 and all(100 <= number < 150 for number in searched)


async def test_a_small_batch_is_not_worth_the_passes(tmp_path):
    case = dna_case(4)
    async with streamfm.open_index(
        await write_collection(tmp_path / "c", case, 800), resident=0
    ) as index:
        await index.count([text[:31] for text in case.records])
        assert index.stats.passes <= 2
