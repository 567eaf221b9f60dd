"""The table of `--metadata`, whose rows give fields to the records that its first column names."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.errors import InputError, printable
from streamfm.inputs.bytes.chunks import STANDARD_INPUT
from streamfm.inputs.bytes.document import COLUMNAR_MARK, Document
from streamfm.inputs.detect.columns import all_columns
from streamfm.inputs.detect.guess import refuse_foreign
from streamfm.inputs.files import File
from streamfm.inputs.files.archives import documents_of
from streamfm.inputs.formats import columnar, delimited
from streamfm.inputs.formats.rows import Malformed, Row, kept_text
from streamfm.inputs.messages import place
from streamfm.inputs.options import InputOptions, Reading

_SHOWN = 100
#: The memory of a key beside its bytes, as a Python object in a dictionary.
_KEY_BYTES = 130


class Metadata:
    """The whole table, in memory. It remembers which rows were used, for `report`."""

    def __init__(self, reading: Reading) -> None:
        self._rows: dict[bytes, int] = {}  # row 0 is the empty one, for records that have none
        with _opened(reading) as (document, header, batches):
            self._place, (key, *names) = document.place(), header
            parts = {name: [Strings.of([b""])] for name in names}
            size = 0
            for rows in batches:
                for number, entry, _ in rows:
                    if isinstance(entry, Malformed):
                        raise document.error(number, entry.reason)
                    self._add_key(document, number, kept_text(entry, key).strip())
                for name in names:
                    parts[name].append(Strings.of(kept_text(row[1], name).strip() for row in rows))
                size += sum(_KEY_BYTES + len(kept_text(row[1], key)) for row in rows)
                size += 2 * sum(part[-1].nbytes for part in parts.values())  # they will be joined
                reading.claim(size, f"{self._place}: the table", "leave out some of its rows")
        self.columns = {name: Strings.join(part) for name, part in parts.items()}
        self.row_sizes: Ints = sum(column.lengths + 8 for column in self.columns.values())  # type: ignore[assignment]
        self._is_used = np.zeros(len(self._rows) + 1, np.bool_)
        self._without_row, self._first_without = 0, ""

    def _add_key(self, document: Document, number: int, key: bytes) -> None:
        if not key:
            raise document.error(number, "the first cell is empty. Name a record or a file there.")
        if key in self._rows:
            raise document.error(
                number,
                f"the key '{printable(key[:_SHOWN])}' is repeated. "
                "Give each record or file one row, with its name in the first column.",
            )
        self._rows[key] = len(self._rows) + 1

    def rows_for(self, names: Strings, file: str) -> Ints:
        """Each record's row: that of its name, else of its file's path, else of its base name."""
        path = os.fsencode(file)
        plain = os.path.normpath(path)
        keys = (path, plain, b"./" + plain, os.path.abspath(path), os.path.basename(path))
        of_file = next(filter(None, map(self._rows.get, keys)), 0)
        rows = np.array([self._rows.get(name, of_file) for name in names], np.int64)
        self._is_used[rows] = True
        if len(missing := np.flatnonzero(rows == 0)):
            name = printable(names[int(missing[0])][:_SHOWN])
            self._first_without = self._first_without or f"'{name}' of {place(file)}"
            self._without_row += len(missing)
        return rows

    def report(self, reading: Reading) -> None:
        """After the last record: warns of what did not match, and raises if nothing did."""
        unused = np.flatnonzero(~self._is_used[1:])
        key = printable(list(self._rows)[unused[0]][:_SHOWN]) if len(unused) else ""
        if self._without_row and len(unused) == len(self._rows):
            found = f"Its first key is '{key}'" if key else "It has no rows"
            raise InputError(
                f"{self._place}: no row matches a record. {found}, and the first record is "
                f"{self._first_without}. The first column must hold a record's name, or a file's "
                "path or base name with its suffixes."
            )
        if self._without_row:
            reading.warn_once(
                "records without metadata",
                f"{self._place}: records that have no row, and so get empty fields: "
                f"{self._without_row:,}. The first is {self._first_without}.",
            )
        if len(unused):
            reading.warn_once(
                "unused metadata",
                f"{self._place}: keys that match no record and no file: {len(unused):,}. "
                f"The first is '{key}'.",
            )


@contextmanager
def _opened(reading: Reading) -> Iterator[tuple[Document, list[str], Iterator[list[Row]]]]:
    """The table, the names of its columns, and its rows, which are read only when asked for."""
    options = reading.options
    path = str(options.metadata)
    if path == STANDARD_INPUT or (os.path.exists(path) and not os.path.isfile(path)):
        raise InputError(f"{place(path)}: --metadata may be reread, so it must be a file or a URL.")
    plain = InputOptions(window_limit=options.window_limit, scratch=options.scratch)
    with ExitStack() as stack:
        found = documents_of(
            File(path, 0, 0, False), Reading(plain, reading.warn, stop=reading.stop)
        )
        document = next(stack.enter_context(closing(found)), None)
        if document is None or document.path != path:
            raise InputError(f"{place(path)}: --metadata needs a table, not an archive. Unpack it.")
        stack.callback(document.close)
        rows: Iterator[Any]
        head = document.head(lambda head: len(head) > 512)
        if COLUMNAR_MARK.match(head):
            rows = stack.enter_context(closing(columnar.all_rows(document)))
            names = next(rows)
        else:
            refuse_foreign(document, head, "")
            columns = all_columns(document)
            names, rows = list(columns.places), delimited.table_rows(document, columns)
        if len(names) < 2 or head.lstrip().startswith((b"{", b"[")):
            raise document.error(
                None,
                "--metadata needs CSV, a spreadsheet, Parquet or Arrow, with a header and at least "
                "two columns: the names of records or files, and a field.",
            )
        yield document, names, rows
