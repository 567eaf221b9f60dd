"""Pieces that wait in scratch files for their turn, and their assembly into an index."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from xxhash import xxh3_64

from streamfm.format.header import Header
from streamfm.format.pieces import checksum, seed_of
from streamfm.format.sections import CHECKSUM_BYTES, PAGE_PIECES, Kind, Section, directory_bytes

BUFFER = 1 << 13  #: small, because every column of every table has a spool


class Spool:
    """An append-only list of payloads. It keeps no file open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._pending = bytearray()
        self._spilled = self._kept = False
        self.hash = xxh3_64()
        self.count = 0
        self.size = 0  #: of the payloads together

    @classmethod
    def reopen(cls, path: Path) -> Spool:
        """A spool that was flushed by an earlier step. Its file outlives `discard`."""
        self = cls(path)
        self._spilled = self._kept = True
        for payload in self:
            self._note(payload)
        return self

    def add(self, payload: bytes) -> None:
        """Appends one payload."""
        self._pending += len(payload).to_bytes(4, "little")
        self._pending += payload
        self._note(payload)
        if len(self._pending) >= BUFFER:
            self.flush()

    def flush(self) -> None:
        """Writes what is still in memory."""
        with self._path.open("ab" if self._spilled else "wb") as file:
            file.write(self._pending)
        self._pending.clear()
        self._spilled = True

    def __iter__(self) -> Iterator[bytes]:
        if self._spilled:
            with self._path.open("rb", buffering=1 << 20) as file:
                while length := file.read(4):
                    yield file.read(int.from_bytes(length, "little"))
        at = 0
        while at < len(self._pending):
            end = at + 4 + int.from_bytes(self._pending[at : at + 4], "little")
            yield bytes(self._pending[at + 4 : end])
            at = end

    def discard(self) -> None:
        """Frees the scratch space."""
        if self._spilled and not self._kept:
            self._path.unlink()

    def _note(self, payload: bytes) -> None:
        self.hash.update(payload)
        self.count += 1
        self.size += len(payload)


@dataclass(frozen=True)
class Draft:
    """A section whose pieces are all in spools."""

    kind: Kind
    shift: int
    spacing: int
    spools: Sequence[Spool]
    codec: int
    ranks: bool = False
    field: str = ""
    kept: bool = False


def assemble(
    file: BinaryIO, facts: Header, drafts: Sequence[Draft], check: Callable[[], None]
) -> Header:
    """Adds the sections to the header `facts`, and writes the file. Uses up the spools."""
    sections = []
    offset = Header.length_for(len(drafts), facts.version, [draft.field for draft in drafts])
    identity = xxh3_64()
    for draft in drafts:
        pieces = sum(spool.count for spool in draft.spools)
        length = sum(spool.size for spool in draft.spools)
        length += directory_bytes(pieces) + CHECKSUM_BYTES * pieces
        coding = draft.kind, draft.codec, draft.kind > Kind.B
        shape = draft.shift, draft.spacing, pieces
        section = Section(*coding, *shape, offset, length, draft.ranks)
        sections.append(replace(section, field=draft.field, kept=draft.kept))
        offset += length
        for spool in draft.spools:
            identity.update(spool.hash.digest())
    header = replace(facts, identity=identity.intdigest(), sections=tuple(sections))
    file.write(header.pack())
    for section, draft in zip(sections, drafts, strict=True):
        _write_section(file, header, section, draft.spools, check)
    return header


def _write_section(
    file: BinaryIO,
    header: Header,
    section: Section,
    spools: Sequence[Spool],
    check: Callable[[], None],
) -> None:
    sizes = (len(payload) + CHECKSUM_BYTES for payload in chain(*spools))
    offsets = accumulate(sizes, initial=section.offset + directory_bytes(section.pieces))
    entries = [next(offsets)]
    seed = seed_of(header, section, pages=True)
    for number in range(-(-section.pieces // PAGE_PIECES)):
        check()
        entries = [entries[-1], *islice(offsets, PAGE_PIECES)]
        page = np.array(entries, "<i8").tobytes()
        file.write(page + checksum(page, seed, number))
    seed, number = seed_of(header, section), 0
    for spool in spools:
        for payload in spool:
            check()
            file.write(payload + checksum(payload, seed, number))
            number += 1
        spool.discard()
