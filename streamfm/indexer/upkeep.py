"""`compact_index` and `remove_records`, which change an index without its inputs.

Both build new files from the text of the old ones, and replace those only once they are whole.
"""

from __future__ import annotations

import asyncio
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from streamfm.budget import Budget, parse_size, thread_count
from streamfm.engine.info import Info
from streamfm.engine.producer import Producer
from streamfm.errors import InputError, UsageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import MANIFEST_NAME
from streamfm.indexer.collection.folder import is_shard
from streamfm.indexer.collection.rewriting import (
    Rewrite,
    groups_to_merge,
    nothing_left,
    old_indexes,
)
from streamfm.indexer.driver import build_file, destination, is_folder
from streamfm.indexer.layout import Layout
from streamfm.indexer.recover.records import OldIndex, Rebuild
from streamfm.indexer.recover.stored import Stored
from streamfm.indexer.remote import local_output
from streamfm.indexer.removal import Selection
from streamfm.indexer.settings import Build, NoSymbolsError
from streamfm.inspection import open_either
from streamfm.storage import absolute, child, display_name, parent, stored_size
from streamfm.threads import Report, run_in_thread

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class UpkeepSummary:
    """What `compact_index` or `remove_records` did, and what the index holds afterwards."""

    removed: int  #: records; in a dry run, those that would be
    replaced: int  #: the old shards that were rewritten or dropped; a single file counts as one
    records: int
    shards: int
    size: int  #: in bytes
    warnings: tuple[str, ...]


async def compact_index(
    index: str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
    shard_size: int | str | None = None,
    memory: int | str | Budget | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | Client | None = None,
    progress: Report | None = None,
) -> UpkeepSummary:
    """Merges neighbouring shards of a collection. It changes whole, or not at all.

    By default each shard comes out at least twice as large as the next, so that calling this after
    every append keeps both the shards and the work logarithmic. With `shard_size`, in symbols,
    neighbours are merged up to that size instead. With `output`, the collection stays as it is, and
    all of it is written there as one file, which only `force` may replace. The other keywords are
    those of `build_index`, and cancelling is as there.
    """
    if (size := None if shard_size is None else parse_size(shard_size)) == 0:
        raise UsageError("--shard-size must be at least 1")
    if output is not None and (size or scheduler is not None):
        raise UsageError("-o writes one file here, so it takes no --shard-size or --scheduler")
    if force and output is None:
        raise UsageError("--force replaces the file of -o; give that, or leave it out")
    build = _settings(index if output is None else output, memory, threads, scratch, progress)
    location, info, is_collection = await _opened(index)
    build = _like(replace(build, force=force), info)
    if output is not None:
        if await is_folder(await destination(build)):
            raise UsageError(f"{display_name(output)}: -o writes one file, and this is a folder")
        olds = await old_indexes(location)
        async with local_output(build) as file:
            new = await run_in_thread(partial(_rebuild, build, olds, file), build.stop)
        return _summary(build, 0, len(olds), new)
    if not is_collection:
        return _summary(build, 0, 0, info)
    async with Rewrite.of(build, location) as rewrite:
        outcome = await rewrite.run(groups_to_merge(rewrite.olds, size), scheduler)
    return _summary(build, 0, *outcome)


async def remove_records(
    index: str | os.PathLike[str],
    *,
    where: str | Sequence[str] = (),
    records: Iterable[str | bytes] | None = None,
    dry_run: bool = False,
    memory: int | str | Budget | None = None,
    threads: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | Client | None = None,
    progress: Report | None = None,
) -> UpkeepSummary:
    """Takes records out of an index, text and all. It changes whole, or not at all.

    A record goes if it passes all the tests of `where` and, if `records` is given, has one of those
    names. Only the shards that hold such records are rewritten. It is an error if no record would
    go, or none would stay. A `dry_run` only counts. The other keywords are those of `build_index`,
    and cancelling is as there.
    """
    build = _settings(index, memory, threads, scratch, progress)
    selection = await asyncio.to_thread(Selection, where, records, build.budget)
    location, info, is_collection = await _opened(index)
    build = _like(build, info)
    selection.check(info, display_name(index))
    if dry_run:
        olds = await selection.apply(await old_indexes(location), build)
        changed = sum(bool(old.dropped) for old in olds)
        return _summary(build, selection.removed, changed, info)
    if is_collection:
        async with Rewrite.of(build, location) as rewrite:
            try:
                olds = await selection.apply(rewrite.olds, build)
            except InputError:  # perhaps they went in a removal that died before it tidied up
                await rewrite.remove_unlisted()
                raise
            outcome = await rewrite.run([[old] for old in olds], scheduler)
            await rewrite.remove_unlisted()
        return _summary(build, selection.removed, *outcome)
    if scheduler is not None:
        raise UsageError("a cluster rewrites the shards of a collection; leave --scheduler out")
    await destination(build)
    if is_shard(os.path.basename(location)) and await stored_size(
        child(parent(location), MANIFEST_NAME)
    ):
        raise UsageError(f"{display_name(index)}: it is a shard; give its collection's folder")
    async with local_output(build, fetch=True) as file:
        [old] = await selection.apply(await old_indexes(str(file.absolute())), build)
        new = await run_in_thread(partial(_rebuild_in_place, build, old, file), build.stop)
    return _summary(build, selection.removed, 1, new)


def _settings(
    output: str | os.PathLike[str],
    memory: int | str | Budget | None,
    threads: int | None,
    scratch: str | os.PathLike[str] | None,
    progress: Report | None,
) -> Build:
    return Build(
        os.fspath(output),
        Alphabet.of("bytes"),
        Budget.of(memory),
        thread_count(threads),
        None if scratch is None else Path(scratch),
        progress=progress or (lambda phase, done, total: None),
    )


def _like(build: Build, old: Info) -> Build:
    """The build with the options that shaped an old index."""
    layout = Layout(
        sample_spacing=old.sample_spacing, store_text=old.store_text, kept_fields=old.kept_fields
    )
    alphabet = Alphabet.of(old.alphabet, old.ignore_case, old.normalized)
    return replace(build, alphabet=alphabet, layout=layout)


async def _opened(index: str | os.PathLike[str]) -> tuple[str, Info, bool]:
    """Where the file or the collection's folder lies, its facts, and whether it is a collection."""
    if (location := os.fspath(index)) == "-":
        raise UsageError("an index from standard input cannot be changed; give its path")
    async with await open_either(location) as found:
        if isinstance(found, Producer):
            return absolute(location), Info.of(found.header), False
        return found.folder, found.manifest.info, True


def _rebuild(build: Build, olds: Sequence[OldIndex], file: Path) -> Info:
    """Builds one local file from old ones. It blocks, and can resume."""
    rebuild = Rebuild(olds)
    build = replace(build, output=file, fingerprint=rebuild.digest, size=rebuild.symbols)
    return Info.of(build_file(build, rebuild.read(build)))


def _rebuild_in_place(build: Build, old: OldIndex, file: Path) -> Info:
    """Rebuilds a file without its dropped records, unless another build has changed it.

    The records were chosen before the file was locked, so that is checked again before it is
    replaced.
    """
    build = replace(build, force=True, approve=lambda _: old.check_same(Stored(file).header))
    try:
        return _rebuild(build, [old], file)
    except NoSymbolsError:
        raise nothing_left(display_name(build.output)) from None


def _summary(build: Build, removed: int, replaced: int, info: Info) -> UpkeepSummary:
    warnings = tuple(dict.fromkeys(build.warnings))
    return UpkeepSummary(removed, replaced, info.records, info.shards, info.size, warnings)
