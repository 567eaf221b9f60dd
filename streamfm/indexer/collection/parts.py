"""Cuts a stream of records into *parts*, each a scratch file with the records of one shard.

A part ends with the first record that brings it to the shard size, provided that it has a symbol
that can match, as an index must. Everything here blocks.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np
from xxhash import xxh3_128, xxh3_128_hexdigest

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.format.alphabet import SEPARATOR, Alphabet
from streamfm.format.fields import FieldRuns
from streamfm.format.sections import STAMP
from streamfm.indexer.settings import Build
from streamfm.indexer.write.records import runs_of
from streamfm.inputs import RecordBlock


@dataclass(frozen=True)
class ShardInput:
    """The records of one shard."""

    location: str
    digest: str
    symbols: int

    def read(self, build: Build) -> Iterator[RecordBlock]:
        """Its blocks, for this build."""
        return read_part(Path(self.location))


def cut(
    blocks: Iterable[RecordBlock], size: int, alphabet: Alphabet, folder: Path
) -> Generator[ShardInput]:
    """Yields the parts, as files in the folder. There are none if nothing can match."""
    matchable = alphabet.symbol_of != SEPARATOR
    paths = (folder / f"{number}.part" for number in count())
    full: _GrowingPart | None = None  # it waits to see whether the rest can stand alone
    growing, searchable = _GrowingPart(next(paths)), False
    for block in blocks:
        while True:
            if not searchable:
                flags = matchable[block.text]
                least = int(flags.argmax()) + 1 if flags.any() else len(block.text) + 1
            first = np.searchsorted(
                block.starts, max(size - growing.symbols, 0 if searchable else least)
            )
            head, rest = _split(block, int(first))
            growing.add(head)
            searchable = searchable or least <= len(head.text)
            if full and searchable:
                yield full.part()
                full = None
            if rest is None:
                break
            full, growing, searchable, block = growing, _GrowingPart(next(paths)), False, rest
    if full:
        for block in read_part(growing.path):
            full.add(block)
    if full or searchable:
        yield (full or growing).part()


def read_part(path: Path) -> Iterator[RecordBlock]:
    """The blocks of a part's file."""
    with path.open("rb") as file:
        while file.peek(1):
            text, starts = np.load(file), np.load(file)
            names, keys = (Strings(np.load(file), np.load(file)) for _ in range(2))
            fields = {}
            for key in keys:
                firsts, counts, *values = (np.load(file) for _ in range(4))
                runs = FieldRuns(firsts, counts, Strings(*values))
                fields[key.decode(errors="surrogateescape")] = runs.expanded()
            yield RecordBlock(text, starts, names, fields)


def _split(block: RecordBlock, first: int) -> tuple[RecordBlock, RecordBlock | None]:
    """Cuts a block before record `first`. The second half is None if there is no such record."""
    if first == len(block.starts):
        return block, None
    at, rest = block.starts[first], block.slice(first, len(block.starts))
    rest = replace(rest, text=block.text[at:], starts=block.starts[first:] - at)
    return block.slice(0, first), rest


class _GrowingPart:
    """The file of a part that is being written, and the digest of its records so far."""

    def __init__(self, path: Path) -> None:
        self.path, self.symbols = path, 0
        self._records = 0
        self._hashes: dict[tuple[str, int], xxh3_128] = {}

    def add(self, block: RecordBlock) -> None:
        text, names = block.text, block.names
        self._hash("record", text, block.starts + self.symbols, names.data, names.lengths)
        keys = Strings.of(key.encode(errors="surrogateescape") for key in block.fields)
        arrays: list[Bytes | Ints] = [text, block.starts, names.data, names.offsets]
        arrays += keys.data, keys.offsets
        for key, values in block.fields.items():
            filled = np.flatnonzero(values.lengths)  # a block may lack a field that is empty
            if key != STAMP:  # a change elsewhere in its file does not make this another shard
                self._hash(key, values.data, values.lengths[filled], filled + self._records)
            runs = runs_of(values, 0)
            arrays += runs.firsts, runs.counts, runs.values.data, runs.values.offsets
        with self.path.open("ab") as file:
            for array in arrays:
                np.save(file, array)
        self.symbols += len(text)
        self._records += len(names)

    def part(self) -> ShardInput:
        digests = sorted((key, digest.digest()) for key, digest in self._hashes.items())
        return ShardInput(str(self.path), xxh3_128_hexdigest(ascii(digests).encode()), self.symbols)

    def _hash(self, key: str, *contents: Bytes | Ints) -> None:
        """Each kind of content has a hash of its own, so that where blocks end does not matter."""
        for number, content in enumerate(contents):
            if len(content):
                digest = self._hashes.setdefault((key, number), xxh3_128())
                digest.update(np.ascontiguousarray(content).data)
