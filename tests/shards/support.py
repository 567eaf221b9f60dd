"""Collections of given records, and the comparison of every query with naive search."""

import asyncio
import json
import random
import shutil
from dataclasses import replace

from streamfm.budget import Budget
from streamfm.format.alphabet import Alphabet
from streamfm.indexer.collection.folder import Folder
from streamfm.indexer.collection.shards import Recipe, ShardBuilder
from streamfm.shards.manifest import Manifest
from tests.cases import TINY, Case, hit_rows, record_blocks
from tests.oracle import context_of


async def write_collection(path, case, size):
    folder = Folder(str(path), str(path))
    recipe = Recipe(folder, Alphabet.of(case.kind, case.ignore_case), case.layout)
    maker = ShardBuilder(recipe, Budget(1 << 28), 1, None, lambda *_: None)
    async with folder.claimed():
        made = await asyncio.to_thread(maker.shards, record_blocks(case.records), size)
        await folder.publish(Manifest.empty(made[0][1], size).extended(made).pack())
    return path


def dna_case(seed, records=12, length=200):
    rng = random.Random(seed)
    texts = [bytes(rng.choices(b"ACGT", k=length)) for _ in range(records)]
    patterns = [b"", b"N", b"AC", b"GATT", *(text[7 : rng.randint(12, 70)] for text in texts[:20])]
    return Case("dna", True, texts, [*patterns, texts[0][-9:] + texts[1][:9]], TINY)


def write_fasta(path, case, first=0, last=None):
    entries = list(zip(case.names, case.records, strict=True))[first:last]
    path.write_bytes(b"".join(b">%s\n%s\n" % entry for entry in entries))
    return path


def shard_paths(folder):
    listed = json.loads((folder / "manifest.json").read_text())["shards"]
    return [folder / shard["path"] for shard in listed]


def copy_shards(folder, times):
    """Makes the collection list so many copies of each of its shards."""
    own = Manifest.unpack((folder / "manifest.json").read_bytes(), "")
    entries = [replace(e, path=f"{copy}-{e.path}") for copy in range(times) for e in own.shards]
    for entry in entries:
        shutil.copy(folder / entry.path.partition("-")[2], folder / entry.path)
    (folder / "manifest.json").write_bytes(replace(own, shards=tuple(entries)).pack())


def versions(paths):
    """What changes if a file is written again."""
    return [(path.stat().st_ino, path.stat().st_mtime_ns) for path in paths]


async def check_counts(index, case):
    oracle = case.oracle
    assert (await index.count(case.patterns)).tolist() == list(map(oracle.count, case.patterns))


async def check_queries(index, case, both=False):
    oracle, patterns = case.oracle, case.patterns
    counts = [oracle.count(pattern, both) for pattern in patterns]
    assert (await index.count(patterns, both_strands=both)).tolist() == counts
    bounds = (await index.estimate(patterns, both_strands=both)).tolist()
    assert all(low <= n <= high for (low, high), n in zip(bounds, counts, strict=True))
    suffixes = await index.longest_suffix(patterns, both_strands=both)
    assert suffixes.tolist() == [oracle.longest_suffix(pattern, both) for pattern in patterns]
    windows = await index.screen(patterns[:12], 6, step=2, both_strands=both)
    assert windows.tolist() == [oracle.screen(pattern, 6, 2, both) for pattern in patterns[:12]]

    rare = [pattern for pattern, count in zip(patterns, counts, strict=True) if count < 400]
    expected = [(p, *hit) for p, text in enumerate(rare) for hit in oracle.hits(text, both)]
    hits = await index.locate(rare, both_strands=both, context=3)
    assert hit_rows(hits) == expected
    assert list(hits.record_name) == [case.names[hit[1]] for hit in expected]
    assert list(hits.right) == [
        context_of(oracle.records[r], a, b, 3)[1] for _, r, a, b, _ in expected
    ]

    few = await index.locate(patterns, both_strands=both, max_hits=2)
    assert few.counts.tolist() == counts
    for number, pattern in enumerate(patterns):
        own = [hit[1:] for hit in hit_rows(few) if hit[0] == number]
        assert len(own) == min(2, counts[number])
        assert own == [hit for hit in oracle.hits(pattern, both) if hit in own]
    assert await index.extract(case.names[::-1]) == oracle.records[::-1]
