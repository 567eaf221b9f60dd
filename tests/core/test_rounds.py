"""The passes that walks, inexact searches and maximal matches take, and their limits."""

import logging
import math
import random
import tracemalloc
from dataclasses import replace

import pytest

from streamfm import OnePassError, UsageError, open_index
from streamfm.indexer.layout import Layout
from tests.cases import TINY, hit_rows, match_rows, tuned, write_index
from tests.core.recording import Recording
from tests.oracle import Oracle
from tests.servers import round_trips
from tests.synthetic import write_synthetic

SPACING = 32


@pytest.fixture
def source(genome):
    source = Recording(genome.path.read_bytes())
    source.local = True  # so that no copy is made, and passes are cheap enough for weeding
    return source


def streamed(location, **options):
    return open_index(location, resident=0, scratch_size=0, **options)


async def test_the_walkers_of_a_spilled_batch_share_their_passes(genome, source):
    patterns = genome.patterns(300, 7)
    every = [genome.oracle.hits(pattern) for pattern in patterns] * 20
    async with tuned(source, working_bytes=2_000_000, scratch=1 << 28, weeding=False) as index:
        hits = await index.locate(patterns * 20)
        assert index.stats.scratch_bytes > 4_000_000
    assert hit_rows(hits) == [(n, *hit) for n, own in enumerate(every) for hit in own]
    assert source.passes <= 2 * SPACING  # each block of hits takes one more, for its records


async def test_a_hit_is_walked_only_as_far_as_counting_did_not_follow_it(genome, source):
    patterns = genome.patterns(500, 28)
    async with streamed(source) as index:
        hits = await index.locate(patterns)
    assert hit_rows(hits) == [
        (n, *h) for n, p in enumerate(patterns) for h in genome.oracle.hits(p)
    ]
    assert source.passes <= SPACING // 2


@pytest.fixture(scope="module")
def lines():
    rng = random.Random(2)
    words = [bytes(rng.choices(b"abcdefghijklMNOP", k=rng.randint(2, 8))) for _ in range(3000)]
    lines = [b" ".join(rng.choices(words, k=8)) for _ in range(6000)]
    for number in range(0, 6000, 600):
        lines[number] += b" a Needle"
    return lines


@pytest.mark.parametrize("store_text", [False, True])
async def test_a_sparse_step_of_a_walk_is_one_round_trip(lines, http_server, store_text):
    layout = Layout((4096, 256), 1, bwt_shift=10, sample_shift=10, text_shift=10)
    write_index(http_server.folder / "x", lines, "bytes", replace(layout, store_text=store_text))
    async with streamed(f"{http_server.url}/x") as index:
        await index.locate(["Needle"], whole_record=True)  # which also reads the directories
        trips = []
        for whole in False, True:
            http_server.log.clear()
            hits = await index.locate(["Needle"], whole_record=whole)
            trips.append(round_trips(http_server.log))
    assert list(hits.whole_record) == lines[::600]
    assert trips[0] <= SPACING + 10
    assert trips[1] - trips[0] <= (2 if store_text else max(map(len, hits.whole_record)) + 4)


async def test_stored_text_is_read_in_the_pass_that_finds_the_positions(genome, tmp_path):
    records = [genome.records[0][:30_000].lower(), b"ACGTRYKM" * 9]
    layout = Layout((512, 64), 4, store_text=True, bwt_shift=10, sample_shift=10, text_shift=10)
    path, pattern = write_index(tmp_path / "x", records, layout=layout), records[0][9000:9060]
    async with streamed(source := Recording(path.read_bytes())) as index:
        hits = await index.locate([pattern.upper()], context=5)
        assert (*hits.left, *hits.match) == (records[0][8995:9000], pattern)
        assert source.passes == 1
    async with streamed(source := Recording(path.read_bytes())) as index:
        assert await index.extract(["r1", "r0"]) == records[::-1]
        assert source.passes == 1


@pytest.mark.parametrize("most", [1, 2, 3])
async def test_mismatches_take_a_few_passes_each(genome, source, most):
    source.local, source.latency = False, 0.03  # too slow for lock-step to pay
    patterns = genome.patterns(20, 24)
    async with streamed(source) as index, open_index(genome.path) as resident:
        counts = await index.count(patterns, mismatches=most, both_strands=True)
        expected = await resident.count(patterns, mismatches=most, both_strands=True)
    assert counts.tolist() == expected.tolist()
    assert counts[0] == len(genome.oracle.near(patterns[0], most, True))
    assert source.passes <= 3 * (most + 1)


@pytest.mark.parametrize("length", [100, 1000, 10_000])
async def test_maximal_matches_take_passes_by_the_logarithm_of_the_length(tmp_path, length):
    """Every window of the pattern occurs, but no record holds much of it."""
    pattern = bytes(random.Random(length).choices(b"ACGT", k=length))
    starts = range(0, length - 20, 20)
    records = [pattern[start : start + 45] for start in starts if start + 25 < length]
    layout = Layout((512, 64), 4, bwt_shift=8)
    source = Recording(write_index(tmp_path / "x", records, layout=layout).read_bytes())
    source.local = True
    async with streamed(source) as index:
        found = match_rows(await index.matches([pattern], 25))
    assert found == [(0, a, min(a + 45, length), 1) for a in starts[: len(records)]]
    assert source.passes <= 8 + math.log2(length)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """By alphabet, a text and its index. That of bytes has every one of the 256 symbols."""
    rng, folder = random.Random(5), tmp_path_factory.mktemp("noise")
    texts = {"dna": bytes(rng.choices(b"ACGT", k=1200)), "bytes": rng.randbytes(2000)}
    layout = Layout((4096, 256), 1, bwt_shift=10)
    return {
        kind: (text, write_index(folder / kind, [text], kind, layout))
        for kind, text in texts.items()
    }


@pytest.mark.parametrize("resident", [0, None])
@pytest.mark.parametrize(
    ("kind", "pattern", "most"),
    [("dna", b"N" * 30, 0), ("bytes", b"abc", 4), ("bytes", b"abcde", 3)],
    ids=["30 Ns", "shorter than its mismatches", "256 symbols"],
)
async def test_a_wide_search_stays_within_its_memory(noise, kind, pattern, most, resident):
    """Each tries over a hundred thousand strings, which do not fit at once."""
    (text, path), options = noise[kind], {"mismatches": most, "degenerate": kind == "dna"}
    expected = len(Oracle([text], kind).near(pattern, most, False, kind == "dna"))
    async with open_index(path, memory="16M", resident=resident) as index:
        await index.count([b"ACGTACGTACGT"] * 50, mismatches=1)  # its kernels are then loaded
        tracemalloc.start()
        try:
            assert (await index.count([pattern], **options)).tolist() == [expected]
            assert tracemalloc.get_traced_memory()[1] < 16 << 20
        finally:
            tracemalloc.stop()


async def test_absurd_work_is_refused_before_any_read(tmp_path):
    write_synthetic(tmp_path / "x", 1 << 25)
    async with streamed(tmp_path / "x") as index:
        reads = index.stats.reads
        with pytest.raises(UsageError, match=r"'N{30}' would try about [\d,]+ strings"):
            await index.count(["GATTACA", "N" * 30], degenerate=True, both_strands=True)
        assert index.stats.reads == reads


async def test_a_search_of_countless_passes_is_refused_where_memory_is_small(tmp_path):
    write_synthetic(tmp_path / "x", 1 << 22)
    async with streamed(tmp_path / "x", memory="20M") as index:
        with pytest.raises(UsageError, match=r"would try about .* or allow more memory"):
            await index.count(["N" * 30], degenerate=True)


@pytest.mark.parametrize("store_text", [False, True])
async def test_a_slow_walk_names_the_option_once(http_server, monkeypatch, caplog, store_text):
    monkeypatch.setattr("streamfm.session.excerpts.SLOW_WALK", 0)
    caplog.set_level(logging.INFO, "streamfm")
    text = bytes(random.Random(3).choices(b"ACGT", k=9000))
    write_index(http_server.folder / "x", [text], layout=replace(TINY, store_text=store_text))
    async with streamed(f"{http_server.url}/x") as index:
        assert await index.extract(["r0:1-9"]) + await index.extract(["r0"]) == [text[:9], text]
    assert caplog.text.count("--store-text") == (not store_text)


async def test_a_pipe_without_scratch_refuses_rounds_before_it_reads(genome):
    async def piped():
        yield genome.path.read_bytes()

    async with streamed(piped()) as index:
        with pytest.raises(OnePassError, match="edits and degenerate codes take several"):
            await index.count(["GATTACA"], mismatches=1)
        with pytest.raises(OnePassError, match="maximal matches take several"):
            await index.matches(["GATTACA"], 5)
        assert (await index.count(["GATTACA"])).tolist() == genome.counts([b"GATTACA"])
