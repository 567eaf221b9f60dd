"""Builds the shards of a collection, one at a time. Everything here blocks.

A shard's name is a digest of its records and of how they are indexed, and the file appears whole.
So a sound file of that name is that shard, whoever built it, and need not be built again.
"""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import aclosing, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from streamfm.budget import Budget
from streamfm.engine.info import Info, find_damage
from streamfm.engine.producer import Producer
from streamfm.errors import IndexFormatError, InputError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import VERSION
from streamfm.indexer.collection.folder import Folder
from streamfm.indexer.collection.parts import ShardInput, cut
from streamfm.indexer.driver import build_file
from streamfm.indexer.layout import Layout
from streamfm.indexer.recover.records import Rebuild
from streamfm.indexer.settings import Build
from streamfm.inputs import RecordBlock
from streamfm.inputs.allowance import window_bytes, without
from streamfm.shards.manifest import Entry
from streamfm.storage import child, is_url, stored_size, writing
from streamfm.threads import Report, run_blocking

#: A shard's entry in the manifest, and the facts in its header.
FinishedShard = tuple[Entry, Info]


class Recipe(NamedTuple):
    """What all the shards of a build share."""

    folder: Folder
    alphabet: Alphabet
    layout: Layout


@dataclass(frozen=True)
class ShardBuilder:
    """Builds shards with this process's memory, threads and scratch folder."""

    recipe: Recipe
    budget: Budget
    threads: int
    scratch: Path | None  #: by default inside the output, or for a URL the system's
    progress: Report
    stop: threading.Event = field(default_factory=threading.Event)

    def shards(
        self, blocks: Iterable[RecordBlock], size: int, window: Callable[[], int] = lambda: 0
    ) -> list[FinishedShard]:
        """Cuts the records into shards, and builds those that are missing.

        `window` tells how much a decompressor of the input holds meanwhile.
        """
        made = []
        with (
            self.temporary() as spools,
            closing(cut(blocks, size, self.recipe.alphabet, spools)) as parts,
        ):
            for part in parts:
                left = without(self.budget, window_bytes(window()))
                made.append(replace(self, budget=left).shard(part))
                os.remove(part.location)
                self.progress("shards", len(made), None)
        return made

    def shard(self, part: ShardInput | Rebuild) -> FinishedShard:
        """Builds one shard from a part or from older shards, unless it is there already."""
        folder, alphabet, layout = self.recipe
        if self.stop.is_set():
            raise InputError(f"{folder.name}: the build was stopped")
        digest = xxh3_128_hexdigest(repr((VERSION, alphabet, layout, part.digest)).encode())
        name = f"shard-{digest}.sfm"
        return run_blocking(_if_sound(child(folder.location, name), name)) or self._build(
            part, name
        )

    @contextmanager
    def temporary(self, *, beside_output: bool = False) -> Iterator[Path]:
        """A folder of this call's own, so that two tries at one shard never meet."""
        folder, under = self.recipe.folder, self.scratch
        if not is_url(folder.location) and (beside_output or under is None):
            under = Path(folder.staging)
        with (
            writing(under or tempfile.gettempdir()),
            tempfile.TemporaryDirectory(None, folder.scratch_prefix, under, True) as path,
        ):
            yield Path(path)

    def _build(self, part: ShardInput | Rebuild, name: str) -> FinishedShard:
        folder, alphabet, layout = self.recipe
        with self.temporary(beside_output=True) as staging, self.temporary() as scratch:
            means = self.budget, self.threads, scratch, layout, self.progress
            build = Build(staging / name, alphabet, *means, size=part.symbols, stop=self.stop)
            build_file(build, part.read(build))
            made = run_blocking(_describe(staging / name, name), build.check_stop)
            run_blocking(folder.put(staging / name, name), build.check_stop)
        return made


async def _describe(location: str | Path, name: str) -> FinishedShard:
    """What the manifest needs to know of a shard."""
    async with await Producer.open(location) as producer:
        return await Entry.of(producer, name), Info.of(producer.header)


async def _if_sound(location: str, name: str) -> FinishedShard | None:
    """The shard there, if there is one and all its checksums pass."""
    if await stored_size(location) is None:
        return None
    with suppress(IndexFormatError):
        async with (
            await Producer.open(location) as producer,
            aclosing(find_damage(producer, contents=False)) as faults,
        ):
            if await anext(faults, None) is None:
                return await Entry.of(producer, name), Info.of(producer.header)
    return None
