"""The manifest of a collection, as docs/scaling.md specifies it. Imports no numba.

A `Manifest` that came from `unpack` passed its checksum, and names only files in its own folder.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, get_origin, get_type_hints

from xxhash import xxh3_64_hexdigest

from streamfm.errors import IndexFormatError, IndexVersionError
from streamfm.format import header as index_format
from streamfm.format.alphabet import KINDS
from streamfm.index.info import Info

NAME = "manifest.json"
VERSION = 1
MAX_BYTES = 64 << 20

_VERSION = re.compile(rb'\{"streamfm_collection": (\d{1,9}),')
_FILE_NAME = re.compile(r"\w[\w.-]*")


@dataclass(frozen=True)
class Entry:
    """What the manifest says of one shard."""

    path: str
    checksum: str  #: of its header, which seeds every other checksum in it
    records: int
    symbols: int
    size: int
    head: int  #: the memory that it takes while open and idle


@dataclass(frozen=True)
class Manifest:
    """The shards in order, and what they share."""

    alphabet: str
    ignore_case: bool
    count_only: bool
    shard_size: int
    unmatchable: int
    sections: dict[str, int]
    shards: tuple[Entry, ...]

    @classmethod
    def empty(cls, model: Info, shard_size: int) -> Manifest:
        """The start of a collection of shards like this one."""
        return cls(model.alphabet, model.ignore_case, model.count_only, shard_size, 0, {}, ())

    def extended(self, shards: Sequence[tuple[Entry, Info]]) -> Manifest:
        """The same collection, with these shards after its own."""
        parts = [self.sections, *(info.sections for _, info in shards)]
        sections: Counter[str] = Counter()
        for part in sorted(parts, key=len, reverse=True):  # the most levels give the file order
            sections.update(part)
        return replace(
            self,
            unmatchable=self.unmatchable + sum(info.unmatchable for _, info in shards),
            sections=dict(sections),
            shards=(*self.shards, *(entry for entry, _ in shards)),
        )

    @property
    def info(self) -> Info:
        """The facts of the whole collection."""
        return Info(
            records=sum(shard.records for shard in self.shards),
            symbols=sum(shard.symbols for shard in self.shards),
            unmatchable=self.unmatchable,
            alphabet=self.alphabet,
            ignore_case=self.ignore_case,
            count_only=self.count_only,
            format_version=index_format.VERSION,
            shards=len(self.shards),
            size=sum(shard.size for shard in self.shards),
            sections=dict(self.sections),
        )

    def pack(self) -> bytes:
        """The file's bytes: a line for each field, and one for each shard."""
        facts = asdict(self)
        shards = ",\n".join(map(json.dumps, facts.pop("shards")))
        lines = "".join(f'"{key}": {json.dumps(value)},\n' for key, value in facts.items())
        body = f'{lines}"shards": [\n{shards}\n]}}\n'.encode()
        return _first_line(body) + b"\n" + body

    @classmethod
    def unpack(cls, data: bytes, name: str) -> Manifest:
        """Reads and checks a manifest."""
        if not (match := _VERSION.match(data)):
            raise IndexFormatError(f"{name}: not a streamfm manifest, or damaged at its start")
        if int(match[1]) > VERSION:
            raise IndexVersionError(
                f"{name}: the manifest has version {int(match[1])}, and this release reads up to "
                f"version {VERSION}; upgrade streamfm"
            )
        first_line, _, body = data.partition(b"\n")
        if first_line != _first_line(body):
            raise _damaged(name, "it fails its checksum")
        try:
            facts = json.loads(data)
            facts["shards"] = tuple(Entry(**_own(Entry, entry)) for entry in facts["shards"])
            manifest = cls(**_own(cls, facts))
        except (ValueError, KeyError, TypeError):
            raise _damaged(name, "a field is missing or of the wrong kind") from None
        if not (manifest.shards and manifest.alphabet in KINDS and manifest.shard_size):
            raise _damaged(name, "its shards, alphabet or shard size are impossible")
        if not all(_FILE_NAME.fullmatch(shard.path) and shard.size for shard in manifest.shards):
            raise _damaged(name, "a shard is not a file in its folder")
        return manifest


_TYPES = {kind: get_type_hints(kind) for kind in (Entry, Manifest)}


def _own(kind: type[Entry | Manifest], facts: dict[str, Any]) -> dict[str, Any]:
    """The fields of this class, each checked. Unknown ones are left for later releases."""
    own = {field.name: facts[field.name] for field in fields(kind)}
    for name, hint in _TYPES[kind].items():
        if type(own[name]) is not (get_origin(hint) or hint) or (hint is int and own[name] < 0):
            raise TypeError(name)
    return own


def _first_line(body: bytes) -> bytes:
    return f'{{"streamfm_collection": {VERSION}, "checksum": "{xxh3_64_hexdigest(body)}",'.encode()


def _damaged(name: str, what: str) -> IndexFormatError:
    return IndexFormatError(
        f"{name}: damaged manifest: {what}; copy it again, or build again with --force"
    )
