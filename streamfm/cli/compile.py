"""`compile`: runs every kind of job on tiny files, which compiles each kernel that they call."""

from __future__ import annotations

import logging
import random
import tempfile
from dataclasses import replace
from pathlib import Path

import numba

from streamfm.api import open_index, open_session
from streamfm.arrays import Strings
from streamfm.budget import MIB, Budget
from streamfm.cli.rows import table
from streamfm.cli.runner import Invocation
from streamfm.engine.memory import LEAST_BESIDE_HEAD
from streamfm.errors import StorageError
from streamfm.format.alphabet import Alphabet
from streamfm.indexer.build import build_index
from streamfm.indexer.driver import run_build
from streamfm.indexer.layout import Layout
from streamfm.indexer.settings import Build
from streamfm.indexer.sizes import Sizes
from streamfm.indexer.warm_up import warm_up_upkeep
from streamfm.inputs.normalize import normalize
from streamfm.inspection import verify
from streamfm.jit import KERNELS
from streamfm.queries.count import Count
from streamfm.search.scanning import occurrences

_LENGTH = 3000
_PLAIN = Layout((1024, 128), 2)  # two tables, as a large index has
_COMPACT = replace(_PLAIN, store_text=True, compact_share=100)  # tiny pieces would not shrink
_SIZES = Sizes(block=4 * _LENGTH, slab=1 << 16, run=1 << 16)  # so that it takes several blocks


async def compile_all(invocation: Invocation) -> None:
    """Fails if the kernels cannot be kept. Cancelling keeps those that are done."""
    invocation.console.progress("compiling", 0, None)
    logging.getLogger("streamfm").setLevel(logging.WARNING)  # advice on these jobs helps nobody
    with tempfile.TemporaryDirectory() as folder:
        for kind, letters in ("dna", "ACGT"), ("bytes", "abcdefgh "):
            text = "".join(random.Random(0).choices(letters, k=_LENGTH))
            for number, layout in enumerate([_PLAIN, _COMPACT]):
                await _build(path := Path(folder, f"{kind}{number}"), kind, layout, text)
                await _search(path, kind, text)
        await _spill(path, text)
        await _sift(Path(folder))
        await warm_up_upkeep(Path(folder))
    list(occurrences(Strings.of([b"ab"]).data, Strings.of([b"a"]).data, 2))
    normalize(Strings.of(["Café".encode()]))
    narrow, wide = numba.int32[::1], numba.int64[::1]
    for kernel in KERNELS:  # the largest blocks of a build have wide suffix arrays
        for signature in kernel.signatures * (kernel.__module__ == "streamfm.indexer.suffixes"):
            kernel.compile(tuple(wide if kind == narrow else kind for kind in signature))
    if any(getattr(kernel._cache, "unsaved", True) for kernel in KERNELS):
        raise StorageError(
            "the compiled kernels could not be saved; run this as a user who may write to the "
            "installation, or set NUMBA_CACHE_DIR to a writable folder"
        )
    invocation.console.notice(f"{len(KERNELS)} kernels are compiled")


async def _build(path: Path, kind: str, layout: Layout, text: str) -> None:
    source = path.with_suffix(".input")
    build = Build(
        path, Alphabet.of(kind), Budget(1 << 28), layout=layout, append=True, sizes=_SIZES
    )
    for name in "first", "second":  # the second is appended
        entry = f">{name}\n{text}" if kind == "dna" else f'{{"id": "{name}", "text": "{text}"}}'
        source.write_text(f"{entry}\n")
        await run_build(replace(build, inputs=[str(source)]), None, None)
    async for fault in verify(path):
        raise StorageError(fault)


async def _search(path: Path, kind: str, text: str) -> None:
    patterns = [text[at : at + length] for at in range(0, 2000, 50) for length in (8, 100)]
    for resident in 0, None:
        async with open_index(path, resident=resident) as index:
            both = kind == "dna"
            await index.count(patterns, both_strands=both)
            await index.estimate(patterns)
            await index.screen(patterns, 20, words=not both)
            await index.count(patterns, mismatches=1, degenerate=both)
            await index.matches(patterns, 20)
            await index.extract(["first"])
            await index.extract(["first:1-2"])  # a sparse walk has kernels of its own
            hits = await index.locate(patterns, both_strands=both, context=2)
            await index.locate(patterns[1:2], edits=3, where=["file=*.input", "record>1"])
            await index.locate(["ACGTNNNN" if both else text[:8]], edits=2, degenerate=both)
            await index.screen(patterns, 20, by="file")
            await index.locate(list(set(text)))  # so many hits that the samples are decoded
    list(table({"name": hits.record_name}, as_json=False))


async def _sift(folder: Path) -> None:
    """Counts a batch that is large beside the shards of a collection."""
    text = "".join(random.Random(0).choices("ACGT", k=_LENGTH))
    (source := folder / "shards.fa").write_text(f">first\n{text}\n>second\n{text}\n")
    await build_index([source], folder / "shards", shard_size=_LENGTH)
    async with open_index(folder / "shards", resident=0, threads=1) as index:
        await index.count([text[:20]] * 100_000, both_strands=True)


async def _spill(path: Path, text: str) -> None:
    """Counts a batch that is larger than its memory, as if a pass were slow."""
    budget = Budget(LEAST_BESIDE_HEAD + MIB)
    session = await open_session(path, budget, 0, None, 1, path.parent, None)
    try:
        session.backend.costs.pass_seconds = 1000
        await session.gathered(Count(), [text[:200]] * 2000)
    finally:
        await session.close()
