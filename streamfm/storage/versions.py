"""Tells a copy of a remote file from its replacement.

Servers often make an ETag from a file's time, so identical copies behind one name have different
ones. A new ETag is taken for the same file if the size and the first bytes are the same.
"""

from __future__ import annotations

from streamfm.arrays import Bytes
from streamfm.errors import IndexChangedError
from streamfm.storage.client import Response

#: An index and a manifest each have a checksum of all their content within their first 4 KiB.
FIRST_BYTES = 4096


class Versions:
    """The ETags that are known to belong to the file that the first response came from."""

    def __init__(self, name: str, *, strict: bool) -> None:
        self._name = name
        self._strict = strict  # whether any new ETag means another file
        self.size: int | None = None
        self._tags: set[object] = set()
        self._first = b""
        self._candidates: dict[object, bytes] = {}  # whose first bytes are yet to be compared

    def __contains__(self, tag: object) -> bool:
        return tag in self._tags

    def changed(self) -> IndexChangedError:
        """The error to raise when the file has been replaced."""
        return IndexChangedError(f"{self._name}: was replaced while open; open it again")

    def admits(self, response: Response) -> bool:
        """Whether the response is known to be of this file. Raises if it is surely of another."""
        if self.size is None:
            self.size = response.size
            self._tags.add(response.tag)
        if response.size != self.size or (self._strict and response.tag not in self._tags):
            raise self.changed()
        return response.tag in self._tags

    def note(self, block: Bytes, offset: int) -> None:
        """Remembers the file's first bytes, as blocks of admitted responses go by."""
        if offset <= len(self._first) < FIRST_BYTES:
            self._first += block[len(self._first) - offset : FIRST_BYTES - offset].tobytes()

    def compare(self, tag: object, first: bytes) -> None:
        """Admits a tag if the first bytes that came with it are this file's. Raises if not."""
        if tag not in self._tags:
            self._candidates[tag] = first
        elif len(first) > len(self._first):
            self._first = first
        for other, theirs in list(self._candidates.items()):
            common = min(len(theirs), len(self._first))
            if theirs[:common] != self._first[:common]:
                self._candidates.clear()
                raise self.changed()
            if common == min(self.size or 0, FIRST_BYTES):
                self._tags.add(other)
                del self._candidates[other]
