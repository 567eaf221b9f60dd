"""What is read, in which order, and how often."""

import pytest

from streamfm import MemoryBudgetError, open_index
from streamfm.format.header import Header
from streamfm.format.sections import Kind
from tests.cases import hit_rows, tuned
from tests.core.recording import Recording
from tests.synthetic import write_synthetic


@pytest.fixture
def source(genome):
    return Recording(genome.path.read_bytes())


@pytest.fixture
def header(genome):
    return Header.unpack(genome.path.read_bytes(), "genome")


def streamed(source, **options):
    """A local copy would hide the passes from the source."""
    return open_index(source, resident=0, scratch_size=0, **options)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("count", "length"), [(1, 20), (2000, 30), (1, 100_000)])
async def test_a_batch_takes_one_forward_pass(genome, source, header, count, length, threads):
    patterns = genome.patterns(count, length)
    async with tuned(source, threads=threads, weeding=False) as index:
        assert (await index.count(patterns)).tolist() == genome.counts(patterns)
        assert source.passes == index.stats.passes == 1
    assert header[Kind.B].offset < source.ranges[-1][1] <= header[Kind.B].end


async def test_without_scratch_each_batch_takes_a_pass(genome, source):
    patterns = genome.patterns(3000, 40)
    async with tuned(source, working_bytes=1_000_000, weeding=False) as index:
        blocks = [(c.tolist(), source.passes) async for c in index.count_stream(patterns)]
        assert 3 <= source.passes == index.stats.passes <= 12
    assert {passes for _, passes in blocks} == set(range(1, source.passes + 1))
    assert [count for counts, _ in blocks for count in counts] == genome.counts(patterns)


@pytest.mark.parametrize("memory", [None, "200M"])
async def test_absent_patterns_are_weeded_out_from_the_first_batch(genome, source, memory):
    source.local = True
    present = genome.patterns(600, 100)
    kinds = [lambda p: p[-16:], lambda p: p[::-1], lambda p: p[:83] + b"A" + p[84:]]
    patterns = [p for whole in present for p in [whole, *(kind(whole) for kind in kinds)]]
    async with streamed(source, memory=memory) as index:
        assert (await index.count(patterns)).tolist() == genome.counts(patterns)
        assert source.passes == 2
        suffixes = await index.longest_suffix(patterns)
    async with open_index(genome.path) as index:
        assert suffixes.tolist() == (await index.longest_suffix(patterns)).tolist()


async def test_weeding_stops_once_it_is_seen_to_save_nothing(genome, source):
    source.local = True
    patterns = genome.patterns(2000, 100)
    async with streamed(source) as index:
        await index.count(patterns)
        before = source.passes
        assert (await index.count(patterns)).tolist() == genome.counts(patterns)
        assert source.passes == before + 1


async def test_one_pattern_reads_few_pieces_and_loads_nothing(tmp_path):
    oracle = write_synthetic(tmp_path / "x.sfm", 20_000_000)
    source, [pattern] = Recording(data := (tmp_path / "x.sfm").read_bytes()), oracle.patterns(1, 14)
    source.local, header = True, Header.unpack(data, "x")
    async with open_index(source) as index:
        opening = source.bytes_read
        assert opening == max(4096, header.tables[0].end)
        assert (await index.count([pattern])).tolist() == [oracle.count(pattern)]
        assert source.bytes_read - opening < header[Kind.B].end // 4


async def test_an_estimate_reads_nothing(genome, source):
    async with streamed(source) as index:
        opening = source.reads
        assert (await index.estimate(genome.patterns(500, 30)))[:, 1].min() >= 1
        assert source.reads == opening


@pytest.mark.parametrize("resident", [None, "45K"])
async def test_resident_sections_are_read_once(genome, source, resident):
    patterns = genome.patterns(2000, 30)
    async with open_index(source, resident=resident) as index:
        for _ in range(3):
            await index.count(patterns)
        reads = source.reads
        assert (await index.count(patterns)).tolist() == genome.counts(patterns)
        assert source.reads == reads


async def test_long_patterns_are_located_in_the_pass_that_counts_them(genome, source):
    patterns = [*genome.patterns(300, 60), genome.records[3][:64], genome.records[0][:70_000]]
    async with tuned(source, weeding=False) as index:
        hits = await index.locate(patterns, both_strands=True)
        assert source.passes == 1
    oracle = genome.oracle
    assert hit_rows(hits) == [(n, *h) for n, p in enumerate(patterns) for h in oracle.hits(p, True)]


async def test_short_patterns_share_the_passes_of_one_walk(genome, source):
    async with streamed(source) as index:
        assert len(await index.locate(genome.patterns(200, 5))) > 20_000
    assert source.passes <= 32 + 1


async def test_screening_takes_three_passes(genome, source):
    text = genome.records[0]
    reads = [text[i : i + 70] + b"T" + text[i + 71 : i + 150] for i in range(0, 9000, 150)]
    async with tuned(source, weeding=False) as index:
        found = await index.screen(reads, 31, both_strands=False)
    assert found.tolist() == [genome.oracle.screen(read, 31) for read in reads]
    assert source.passes <= 3


async def test_a_budget_that_is_too_small_names_one_that_does(genome):
    with pytest.raises(MemoryBudgetError, match="least that would do") as refusal:
        await open_index(genome.path, memory="1M")
    least = str(refusal.value).split('"')[1]
    async with open_index(genome.path, memory=least) as index:
        patterns = genome.patterns(5000, 50)
        assert (await index.count(patterns)).tolist() == genome.counts(patterns)
        with pytest.raises(MemoryBudgetError, match="500,000 symbols is too long") as refusal:
            await index.count([b"A" * 500_000])
    async with open_index(genome.path, memory=str(refusal.value).split('"')[1]) as index:
        assert (await index.count([b"A" * 500_000])).tolist() == [0]
