"""Makes shards, in this process or on a worker. Everything here blocks.

A shard's name is a digest of its records and of how they are indexed, and the file appears whole.
So a sound file of that name is that shard, whoever built it, and no build ever alters another's.
"""

from __future__ import annotations

import asyncio
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import aclosing, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from streamfm.building.build import Build, Progress, build_file
from streamfm.building.layout import Layout
from streamfm.errors import IndexFormatError, InputError, StorageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import VERSION, Header
from streamfm.index.info import Info
from streamfm.index.verifying import find_damage
from streamfm.inputs import RecordBlock
from streamfm.pipeline.budget import Budget
from streamfm.pipeline.memory import head_memory
from streamfm.shards.catalog import opened
from streamfm.shards.folder import Folder, writing
from streamfm.shards.manifest import Entry
from streamfm.shards.parts import Part, cut, read_part
from streamfm.storage import child, is_url, stored_size

#: A finished shard.
Made = tuple[Entry, Info]


class Recipe(NamedTuple):
    """What all the shards of a build share."""

    folder: Folder
    alphabet: Alphabet
    layout: Layout


@dataclass(frozen=True)
class Maker:
    """A recipe, and the means of one process."""

    recipe: Recipe
    budget: Budget
    threads: int
    scratch: Path | None  #: by default inside the output, or for a URL the system's
    progress: Progress
    stop: threading.Event = field(default_factory=threading.Event)

    def shards(self, blocks: Iterable[RecordBlock], size: int) -> list[Made]:
        """Cuts the records into shards, and builds those that are missing."""
        made = []
        with (
            self.temporary() as spools,
            closing(cut(blocks, size, self.recipe.alphabet, spools)) as parts,
        ):
            for part in parts:
                made.append(self.shard(part))
                os.remove(part.location)
                self.progress("shards", len(made), None)
        return made

    def shard(self, part: Part) -> Made:
        """The shard of a part that is a local file."""
        folder, alphabet, layout = self.recipe
        if self.stop.is_set():
            raise InputError(f"{folder.name}: the build was stopped")
        digest = xxh3_128_hexdigest(repr((VERSION, alphabet, layout, part.digest)).encode())
        name = f"shard-{digest}.sfm"
        header = asyncio.run(_sound_header(child(folder.location, name))) or self._build(part, name)
        checksum, sizes = f"{header.checksum:016x}", (header.records, header.symbols, header.size)
        return Entry(name, checksum, *sizes, head_memory(header)), Info.of(header)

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

    def _build(self, part: Part, name: str) -> Header:
        folder, alphabet, layout = self.recipe
        with self.temporary(beside_output=True) as own, self.temporary() as scratch:
            means = self.budget, self.threads, scratch, layout, self.progress
            build = Build(own / name, alphabet, *means, size=part.symbols, stop=self.stop)
            header = build_file(build, read_part(Path(part.location)))
            asyncio.run(_unless_stopped(folder, build.output, self.stop))
        return header


async def _unless_stopped(folder: Folder, file: Path, stop: threading.Event) -> None:
    """Puts the file in the folder, and gives up a long upload when the build is stopped."""
    putting = asyncio.create_task(folder.put(file, file.name))
    while not (await asyncio.wait([putting], timeout=0.1))[0]:
        if stop.is_set():
            raise StorageError(f"{folder.name}: the build was stopped")
    await putting


async def _sound_header(location: str) -> Header | None:
    """The header of the index there, if there is one and every byte of it is sound."""
    if await stored_size(location) is None:
        return None
    try:
        async with opened(location) as producer, aclosing(find_damage(producer)) as faults:
            return None if await anext(faults, None) else producer.header
    except IndexFormatError:
        return None
