"""Copies chosen rows of a Parquet or Arrow file, with all their columns, to a new one."""

from __future__ import annotations

import io
import os
from contextlib import closing, suppress
from typing import Any

import numpy as np

from streamfm.arrays import Ints
from streamfm.errors import StreamFMError
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.formats.columnar_file import ColumnarFile
from streamfm.inputs.formats.copies import Write
from streamfm.inputs.options import Reading

#: A copy's row groups and batches hold about this many bytes.
_WRITTEN = 16 << 20


class _Output(io.RawIOBase):
    """Lets pyarrow write through a function, until it is muted."""

    def __init__(self, write: Write) -> None:
        self._write, self._size, self.muted = write, 0, False

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        if not self.muted:
            self._write(view)
        self._size += len(view)
        return len(view)


class Copier:
    """Reads the table again, with all its columns, and writes the rows that it is asked for."""

    def __init__(self, table: ColumnarFile, write: Write, **settings: Any) -> None:
        """The `settings` are for Parquet's writer."""
        table.hold()
        self._settings = settings
        self._table, self._sink = table, _Output(write)
        self._batches = table.batches()
        self._batch: Any = None
        self._writer: Any = None
        self._end = self._size = 0
        self._chosen: list[Any] = []

    def add(self, rows: Ints) -> None:
        with self._table.reporting():
            while len(rows):
                while rows[0] >= self._end:
                    self._batch = next(self._batches)
                    self._end += len(self._batch)
                count = np.searchsorted(rows, self._end)
                self._choose(rows[:count] - (self._end - len(self._batch)))
                rows = rows[count:]

    def _choose(self, rows: Ints) -> None:
        """Keeps these rows of the batch. It slices, because `take` fails on some types."""
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        slices = [self._batch.slice(int(run[0]), len(run)) for run in runs]
        self._chosen.append(self._table.arrow.concat_batches(slices))
        self._size += self._chosen[-1].nbytes
        if self._size > _WRITTEN:
            self._flush()

    def _flush(self) -> None:
        table = self._table
        if self._writer is None:
            ipc = table.arrow.ipc
            start = ipc.new_file if table.kind == "file" else ipc.new_stream
            start = table.parquet.ParquetWriter if table.parquet else start
            self._writer = start(
                table.arrow.PythonFile(self._sink, "w"), table.schema, **self._settings
            )
        if self._chosen:
            self._writer.write_table(table.arrow.Table.from_batches(self._chosen, table.schema))
        self._chosen, self._size = [], 0

    def finish(self) -> None:
        with self._table.reporting():
            self._flush()
            self._writer.close()
            self._writer = None

    def close(self) -> None:
        self._sink.muted = True  # an abandoned file must not get the footer of a whole one
        if self._writer is not None:
            with suppress(StreamFMError), self._table.reporting():
                self._writer.close()
        self._table.close()


class QueuedCopier:
    """A copier that opens its file only when it has to write, so that thousands can wait."""

    def __init__(self, document: Document, write: Write) -> None:
        self._path, self._options, self._write = document.path, document.reading.options, write
        self._stamp = _stamp(self._path)
        self._copier: Copier | None = None

    def _opened(self) -> Copier:
        if self._copier is None:
            with closing(Document(self._path, Reading(self._options))) as document:
                if _stamp(self._path) != self._stamp:
                    raise document.error(None, "it changed while it was read. Try again.")
                with closing(ColumnarFile(document)) as table, table.reporting():
                    table.read_schema()
                    self._copier = Copier(table, self._write, **table.compression())
        return self._copier

    def add(self, rows: Ints) -> None:
        self._opened().add(rows)

    def finish(self) -> None:
        self._opened().finish()

    def close(self) -> None:
        if self._copier is not None:
            self._copier.close()


def _stamp(path: str) -> tuple[int, int] | None:
    """The size and time of a local file."""
    return (os.path.getsize(path), os.stat(path).st_mtime_ns) if os.path.isfile(path) else None
