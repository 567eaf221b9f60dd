"""An open Parquet or Arrow file. pyarrow is imported only when one is opened."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from importlib import import_module
from threading import Lock
from typing import Any

from streamfm.errors import StreamFMError, printable
from streamfm.inputs.bytes.document import Document

#: With a buffer and batches this small, memory does not grow with a row group.
_BUFFER, _MOST_ROWS = 1 << 20, 256
ENCRYPTED = "this is encrypted Parquet. Save a copy that is not encrypted."


class ColumnarFile:
    """An open file. It closes when the parser and every copier have let go of it."""

    def __init__(self, document: Document) -> None:
        self.document = document
        head = document.head(lambda head: len(head) >= 8)
        self.kind = {b"PAR1": "parquet", b"ARRO": "file"}.get(head[:4], "stream")
        try:
            self.arrow: Any = import_module("pyarrow")
            self.parquet: Any = import_module("pyarrow.parquet") if self.kind == "parquet" else None
        except ImportError:
            raise document.error(
                None,
                "Parquet and Arrow files need pyarrow, which is the extra 'parquet'. "
                "Install it with `python -m pip install pyarrow`.",
            ) from None
        self._file = document.random_access()
        self._lock, self._users = Lock(), 1
        self._source = self.arrow.PythonFile(self._file, "r")  # its lock lets readers share it

    @cached_property
    def size(self) -> int:
        """The length of the file."""
        return int(self._source.size())

    def hold(self) -> None:
        """Keeps the file open until one more call of `close`."""
        with self._lock:
            self._users += 1

    def close(self) -> None:
        """Lets go of the file, which closes if nobody else holds it."""
        with self._lock:
            self._users -= 1
            if not self._users:
                self._file.close()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Raises pyarrow's errors as `InputError`."""
        try:
            yield
        except StreamFMError:
            raise
        except (self.arrow.ArrowException, OSError, ValueError, LookupError, OverflowError) as e:
            if "crypt" in str(e):
                raise self.document.error(None, ENCRYPTED) from e
            raise self.document.error(
                None,
                f"the {'Parquet' if self.parquet else 'Arrow'} data is damaged, cut short or "
                f"unsupported ({printable(str(e).strip()[:200])}). Fetch the file again.",
            ) from e

    def open(self, places: list[int] | None = None) -> Any:
        """A new reader at the start of the file. For Arrow, it unpacks only these columns."""
        if self.parquet:
            return self.parquet.ParquetFile(
                self._source, pre_buffer=False, buffer_size=_BUFFER, page_checksum_verification=True
            )
        ipc = self.arrow.ipc
        options = ipc.IpcReadOptions(use_threads=False, included_fields=places)
        if self.kind == "file":
            return ipc.open_file(self._source, options=options)
        return ipc.open_stream(self._source.get_stream(0, self.size), options=options)

    def read_schema(self) -> Any:
        """Reads the file's schema and keeps it as `schema`, which `batches` needs."""
        reader = self.open()
        self.schema = reader.schema_arrow if self.parquet else reader.schema
        return self.schema

    def compression(self) -> dict[str, str]:
        """The keywords that make Parquet's writer compress as this file's first column is."""
        about = self.open().metadata if self.parquet else None
        if about is None or not about.num_row_groups:
            return {}
        codec = about.row_group(0).column(0).compression
        is_written = codec in ("GZIP", "BROTLI", "ZSTD", "LZ4", "SNAPPY", "UNCOMPRESSED")
        return {"compression": codec.replace("UNCOMPRESSED", "NONE")} if is_written else {}

    def batches(self, names: list[str] | None = None) -> Iterator[Any]:
        """Batches of about a block each, of these columns or all."""
        block_size = self.document.reading.block_size
        reader = self.open(sorted(map(self.schema.names.index, names)) if names else None)
        if self.parquet:
            for group in range(reader.num_row_groups):
                about = reader.metadata.row_group(group)
                rows = _rows_in(block_size, about.num_rows, about.total_byte_size)
                yield from reader.iter_batches(rows, [group], names, use_threads=False)
            return
        if self.kind == "file":
            reader = map(reader.get_batch, range(reader.num_record_batches))
        for batch in reader:
            batch.validate(full=True)  # or a damaged offset would lead outside the data
            rows = _rows_in(block_size, len(batch), batch.nbytes)
            yield from (batch.slice(at, rows) for at in range(0, len(batch), rows))


def _rows_in(block_size: int, rows: int, size: int) -> int:
    return max(1, min(_MOST_ROWS, block_size * rows // max(size, 1)))


def expansion(document: Document) -> float:
    """How many times larger a Parquet file's columns are when they are unpacked."""
    with closing(ColumnarFile(document)) as table, table.reporting():
        about = table.open().metadata
        unpacked = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        return float(unpacked / max(1, table.size))
