"""Jobs on tiny files, which together call every kernel. Each works in a folder that it may fill.

They are in the order that lets processes share them best: the first ones call different kernels.
"""

from __future__ import annotations

import random
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from streamfm.api import Index, open_index, open_session
from streamfm.arrays import Strings
from streamfm.budget import MIB, Budget
from streamfm.cli.rows import table
from streamfm.engine.memory import LEAST_BESIDE_HEAD
from streamfm.errors import StorageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.ordering import compare, extremes
from streamfm.indexer.build import build_index
from streamfm.indexer.driver import run_build
from streamfm.indexer.layout import Layout
from streamfm.indexer.settings import Build
from streamfm.indexer.sizes import Sizes
from streamfm.indexer.warm_up import warm_up_upkeep
from streamfm.inputs import EntryWriter
from streamfm.inputs.normalize import normalize
from streamfm.inspection import verify
from streamfm.jit import KERNELS
from streamfm.queries.count import Count
from streamfm.queries.screen import Screen
from streamfm.search.scanning import occurrences

_LENGTH = 3000
_PLAIN = Layout((1024, 128), 2)  # two tables, as a large index has
_COMPACT = replace(_PLAIN, store_text=True, compact_share=100)  # tiny pieces would not shrink
_SIZES = Sizes(block=4 * _LENGTH, slab=1 << 16, run=1 << 16)  # so that it takes several blocks


async def _indexes(folder: Path) -> list[tuple[Path, str]]:
    """An index of each alphabet in each layout, and the text of each of its two records."""
    indexes = []
    for kind, letters in ("dna", "ACGT"), ("bytes", "abcdefgh "):
        text = "".join(random.Random(0).choices(letters, k=_LENGTH))
        for number, layout in enumerate([_PLAIN, _COMPACT]):
            if not (path := folder / f"{kind}{number}").exists():
                await _build(path, kind, layout, text)
            indexes.append((path, text))
    return indexes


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


async def _building(folder: Path) -> None:
    await _indexes(folder)
    narrow, wide = numba.int32[::1], numba.int64[::1]
    for kernel in KERNELS:  # the largest blocks of a build have wide suffix arrays
        for signature in kernel.signatures * (kernel.__module__ == "streamfm.indexer.suffixes"):
            kernel.compile(tuple(wide if kind == narrow else kind for kind in signature))


async def _without_an_index(_: Path) -> None:
    names = Strings.of(["Café".encode()])
    list(table({"name": normalize(names)}, as_json=False))
    compare(names, b"1")
    extremes(names)
    EntryWriter(lambda _: None).add(names, np.zeros(1, np.int64))
    list(occurrences(Strings.of([b"ab"]).data, Strings.of([b"a"]).data, 2))


async def _asking(ask: Callable[[Index, str, bool], Awaitable[None]], folder: Path) -> None:
    for path, text in await _indexes(folder):
        for resident in 0, None:
            async with open_index(path, resident=resident) as index:
                await ask(index, text, path.name.startswith("dna"))


def _patterns(text: str) -> list[str]:
    return [text[at : at + length] for at in range(0, 2000, 50) for length in (8, 100)]


async def _count(index: Index, text: str, dna: bool) -> None:
    await index.count(_patterns(text), both_strands=dna)
    await index.estimate(_patterns(text))


async def _extract(index: Index, text: str, dna: bool) -> None:
    await index.extract(["first"])
    await index.extract(["first:1-2"])  # a sparse walk has kernels of its own


async def _mismatches(index: Index, text: str, dna: bool) -> None:
    await index.count(_patterns(text), mismatches=1, degenerate=dna)


async def _locate(index: Index, text: str, dna: bool) -> None:
    await index.locate(_patterns(text), both_strands=dna, context=2)
    await index.locate(list(set(text)))


async def _edits(index: Index, text: str, dna: bool) -> None:
    await index.locate([text[:100]], edits=3, where=["file=*.input", "record>1"])
    await index.locate(["ACGTNNNN" if dna else text[:8]], edits=2, degenerate=dna)


async def _screen(index: Index, text: str, dna: bool) -> None:
    await index.screen(_patterns(text), 20, words=not dna)
    await index.screen(_patterns(text), 20, by="file")
    await index._gathered(Screen(20, enough=0), _patterns(text))


async def _matches(index: Index, text: str, dna: bool) -> None:
    await index.matches(_patterns(text), 20)


async def _lock_step(folder: Path) -> None:
    """Counts so many patterns with a mismatch, in an index that can only branch."""
    text = "".join(random.Random(0).choices("ACGT", k=30 * _LENGTH))
    (source := folder / "branching.fa").write_text(f">first\n{text}\n")
    await build_index([source], folder / "branching", count_only=True)
    async with open_index(folder / "branching", resident=0, threads=1) as index:
        await index.count([text[at : at + 16] for at in range(10_000)], mismatches=1)


async def _sift(folder: Path) -> None:
    """Counts a batch that is large beside the shards of a collection."""
    text = "".join(random.Random(0).choices("ACGT", k=_LENGTH))
    (source := folder / "shards.fa").write_text(f">first\n{text}\n>second\n{text}\n")
    await build_index([source], folder / "shards", shard_size=_LENGTH)
    async with open_index(folder / "shards", resident=0, threads=1) as index:
        await index.count([text[:20]] * 100_000, both_strands=True)


async def _spill(folder: Path) -> None:
    """Counts a batch that is larger than its memory, as if a pass were slow."""
    path, text = (await _indexes(folder))[-1]
    session = await open_session(path, Budget(LEAST_BESIDE_HEAD + MIB), 0, None, 1, folder, None)
    try:
        session.backend.costs.pass_seconds = 1000
        await session.gathered(Count(), [text[:200]] * 2000)
    finally:
        await session.close()


JOBS: list[Callable[[Path], Coroutine[Any, Any, None]]] = [
    _building,
    _without_an_index,
    partial(_asking, _count),
    warm_up_upkeep,
    *(partial(_asking, ask) for ask in (_extract, _mismatches, _edits, _locate, _screen, _matches)),
    _spill,
    _sift,
    _lock_step,
]
