"""Remembers which files an index holds, for `--skip-indexed`.

Beside its `file`, each record has that file's *stamp*: a short digest of its size, and for a local
file of its first and last 64 KiB too. Times do not count, so a copy of a file has the same stamp.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np
from xxhash import xxh32

from streamfm.arrays import Strings
from streamfm.format.fields import FieldRuns
from streamfm.format.ordering import run_starts
from streamfm.format.sections import FILE, STAMP
from streamfm.inputs import RecordBlock, RecordReader
from streamfm.inputs.files import File
from streamfm.inspection import read_records
from streamfm.storage import display_name, is_url

_END_BYTES = 1 << 16


def stamp_of(file: File, origin: str = "") -> bytes:
    """The stamp of a listed file, or nothing for a pipe. Relative paths start from `origin`."""
    if file.is_pipe:
        return b""
    digest = xxh32(str(file.size).encode())
    if not is_url(file.path):
        with suppress(OSError), open(os.path.join(origin, file.path), "rb") as content:
            digest.update(content.read(min(file.size, _END_BYTES)))
            if file.size > _END_BYTES:
                content.seek(file.size - _END_BYTES)
                digest.update(content.read(_END_BYTES))
    return digest.digest()


def stamped(reader: RecordReader, origin: str = "") -> Iterator[RecordBlock]:
    """The reader's blocks, with the stamp of each record's file among their fields."""
    listing = _Listing(reader.listed)

    @lru_cache(1)
    def stamp(path: bytes) -> bytes:
        file = listing.find(path)
        return b"" if file is None else stamp_of(file, origin)

    for block in reader:
        files = block.fields.get(FILE, Strings.of([]))
        starts = run_starts(files)
        if len((stamps := Strings.of(map(stamp, files.take(starts)))).data):
            values = FieldRuns(starts, np.diff(starts, append=len(files)), stamps).expanded()
            block = replace(block, fields={**block.fields, STAMP: values})
        yield block


async def indexed_stamps(index: str, files: Sequence[File]) -> tuple[dict[File, set[bytes]], int]:
    """The stamps that the index has for each of these files that it holds. Safe to cancel.

    It also returns how many of the index's records have no file stored.
    """
    listing, nameless = _Listing(files), 0
    found: dict[File, set[bytes]] = {}
    async with aclosing(read_records(index, [FILE, STAMP])) as blocks:
        async for block in blocks:
            paths, stamps = block.fields[FILE], block.fields[STAMP]
            nameless += int((paths.lengths == 0).sum())
            starts = np.union1d(run_starts(paths), run_starts(stamps))
            for path, stamp in zip(paths.take(starts), stamps.take(starts), strict=True):
                if path and (file := listing.find(path)):
                    found.setdefault(file, set()).add(stamp)
    same = {file: listing.find(os.fsencode(display_name(file.path))) for file in files}
    return {file: found[twin] for file, twin in same.items() if twin in found}, nameless


class _Listing:
    """Finds the input that a value of `file` stands for, however its path was spelled."""

    def __init__(self, files: Sequence[File]) -> None:
        self._folder = os.getcwd()
        self._files = {self._key(display_name(file.path)): file for file in files}

    def find(self, path: bytes) -> File | None:
        """The file itself, or the archive that it is a member of."""
        key = self._key(os.fsdecode(path))
        while key and key not in self._files:
            key = key.rpartition("/")[0]
        return self._files.get(key)

    def _key(self, path: str) -> str:
        return path if is_url(path) else os.path.normpath(os.path.join(self._folder, path))
