"""Writes chosen entries of a pattern file as a file of the same format."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings, offsets_of
from streamfm.errors import UsageError
from streamfm.jit import lean_kernel, unsigned

Write = Callable[[bytes | memoryview], None]


class RowCopier(Protocol):
    """Copies rows of a binary table, which are asked for in ascending order."""

    def add(self, rows: Ints) -> None: ...
    def finish(self) -> None: ...
    def close(self) -> None: ...


class EntryWriter:
    """One output. Give it to `parse_patterns`, which tells it the file's header or schema.

    Then call `add` for each block in order, `finish` after the last, and `close` in any case.
    They block, and call `write` with the bytes of the new file.
    """

    def __init__(self, write: Write, *, shared: bool = False, queued: bool = False) -> None:
        """A `shared` writer takes the entries of two files, which then cannot be tables.

        A `queued` writer is one of many. It opens no file until its turn comes, and a copy of
        Parquet keeps the original's compression.
        """
        self.write, self._shared, self.queued = write, shared, queued
        self.packing = ""  #: the usual suffix of the pattern file's compression, once that is open
        self.format: str | None = None  #: of the pattern file, once that is open
        self._header = self._separator = self._footer = b""
        self._copier: RowCopier | None = None
        self._started = False

    def frame(self, header: bytes, separator: bytes = b"", footer: bytes = b"") -> None:
        """For the parser: what goes before, between and after the entries."""
        self._header, self._separator, self._footer = header, separator, footer
        self._refuse_sharing()

    def copy_with(self, copier: RowCopier) -> None:
        """For the parser: the entries are row numbers of eight bytes, and this writes the rows."""
        self._copier = copier
        self._refuse_sharing()

    def _refuse_sharing(self) -> None:
        if self._shared:
            raise UsageError("Two tables cannot share one output. Give each an output of its own.")

    def add(self, entries: Strings, which: Ints) -> None:
        """Writes the entries at these places. Of an entry with several patterns, give the first."""
        if not len(which):
            return
        starts = entries.offsets[which]
        offsets = offsets_of(entries.offsets[which + 1] - starts)
        chosen = Strings(np.empty(offsets[-1], np.uint8), offsets)
        _gather(entries.data, starts, offsets, chosen.data)
        if self._copier is not None:
            self._copier.add(chosen.data.view(np.int64))
            return
        if lead := self._separator if self._started else self._header:
            self.write(lead)
        self._started = True
        self.write(self._separator.join(chosen) if self._separator else chosen.data.data)

    def finish(self) -> None:
        """Completes the file, which is valid even with no entries."""
        if self._copier is not None:
            self._copier.finish()
        elif rest := (b"" if self._started else self._header) + self._footer:
            self.write(rest)

    def close(self) -> None:
        """Releases the pattern file, and writes nothing more."""
        if self._copier is not None:
            self._copier.close()
            self._copier = None


@lean_kernel
def _gather(data: Bytes, starts: Ints, offsets: Ints, out: Bytes) -> None:
    """As `Strings.take`, in a fraction of its time."""
    for entry in range(len(starts)):
        start, first = starts[entry], offsets[entry]
        for at in range(offsets[entry + 1] - first):
            out[unsigned(first + at)] = data[unsigned(start + at)]
