"""Cuts a stream of records into parts, one for each shard, and keeps each in a file until built.

A part ends with the first record that brings it to the shard size. Every part has a symbol that can
match, as an index must. Its digest depends on its records alone, not on where blocks ended.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
from xxhash import xxh3_128

from streamfm.arrays import Strings
from streamfm.format.alphabet import SEPARATOR, Alphabet
from streamfm.inputs import RecordBlock


@dataclass(frozen=True)
class Part:
    """The records of one shard."""

    location: str
    digest: str
    symbols: int


def cut(
    blocks: Iterable[RecordBlock], size: int, alphabet: Alphabet, folder: Path
) -> Generator[Part]:
    """Yields the parts, as files in the folder. There are none if nothing can match."""
    matchable = alphabet.symbol_of != SEPARATOR
    paths = (folder / f"{number}.part" for number in count())
    full: _Spool | None = None  # it waits to see whether the rest can stand alone
    spool, searchable = _Spool(next(paths)), False
    for block in blocks:
        while True:
            if not searchable:
                flags = matchable[block.text]
                least = int(flags.argmax()) + 1 if flags.any() else len(block.text) + 1
            first = np.searchsorted(
                block.starts, max(size - spool.symbols, 0 if searchable else least)
            )
            own, rest = _split(block, int(first))
            spool.add(own)
            searchable = searchable or least <= len(own.text)
            if full and searchable:
                yield full.part()
                full = None
            if rest is None:
                break
            full, spool, searchable, block = spool, _Spool(next(paths)), False, rest
    if full:
        for block in read_part(spool.path):
            full.add(block)
    if full or searchable:
        yield (full or spool).part()


def read_part(path: Path) -> Iterator[RecordBlock]:
    """The blocks of a part's file."""
    with path.open("rb") as file:
        while file.peek(1):
            text, starts, names, offsets = (np.load(file) for _ in range(4))
            yield RecordBlock(text, starts, Strings(names, offsets))


def _split(block: RecordBlock, first: int) -> tuple[RecordBlock, RecordBlock | None]:
    """What precedes the record that starts `first` in the block, and the rest if there is any."""
    if first == len(block.starts):
        return block, None
    at, names = block.starts[first], block.names
    return (
        RecordBlock(block.text[:at], block.starts[:first], names.slice(0, first)),
        RecordBlock(block.text[at:], block.starts[first:] - at, names.slice(first, len(names))),
    )


class _Spool:
    """A part as it grows."""

    def __init__(self, path: Path) -> None:
        self.path, self.symbols = path, 0
        self._hashes = [xxh3_128() for _ in range(4)]

    def add(self, block: RecordBlock) -> None:
        text, names = block.text, block.names
        contents = text, block.starts + self.symbols, names.data, names.lengths
        for digest, content in zip(self._hashes, contents, strict=True):
            digest.update(np.ascontiguousarray(content).data)
        with self.path.open("ab") as file:
            for array in text, block.starts, names.data, names.offsets:
                np.save(file, array)
        self.symbols += len(text)

    def part(self) -> Part:
        digest = xxh3_128(b"".join(digest.digest() for digest in self._hashes))
        return Part(str(self.path), digest.hexdigest(), self.symbols)
