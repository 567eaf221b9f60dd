"""Reads the rows of Parquet and Arrow files."""

from __future__ import annotations

import re
import struct
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

from streamfm.errors import printable
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.formats.columnar_copies import Copier, QueuedCopier
from streamfm.inputs.formats.columnar_file import ColumnarFile
from streamfm.inputs.formats.rows import Row, no_such_field, wanted_fields

_NO_FRACTION = re.compile(r"\.0+(?!\d)")


def all_rows(document: Document) -> Generator[Any]:
    """Yields the names of all columns, then batches of rows with numbers and times as text."""
    document.unit = "row"
    with closing(ColumnarFile(document)) as table, table.reporting():
        yield (names := table.read_schema().names)
        count = 1
        for batch in table.batches():
            rows = zip(
                *(_kept_values(table.arrow, column) for column in batch.columns), strict=True
            )
            yield [
                (n, dict(zip(names, row, strict=True)), b"") for n, row in enumerate(rows, count)
            ]
            count += len(batch)


def column_rows(document: Document) -> Iterator[list[Row]]:
    """Batches of rows, with only the columns that are searched, kept, or name the rows.

    In place of its bytes in the file, each row has its number, which a copier is later given.
    """
    document.unit = "row"
    reading = document.reading
    with closing(ColumnarFile(document)) as table, table.reporting():
        known = table.read_schema().names
        id_field = reading.options.id_field
        names: dict[str, None] = {}
        for paths in [*wanted_fields(reading), (id_field or "id",)]:
            columns = [n for n in known for path in paths if f"{path}.".startswith(f"{n}.")]
            if not columns and (id_field or paths != ("id",) or "id" in reading.options.fields):
                raise no_such_field(document, paths, "columns", known)
            names |= dict.fromkeys(columns)
        searched, keep = set(names), reading.options.keep
        names |= dict.fromkeys(n for n in known for path in keep if f"{path}.".startswith(f"{n}."))
        reading.keepable = reading.keepable or dict.fromkeys(known)
        if repeated := [name for name in names if known.count(name) > 1]:
            raise document.error(None, f"two columns are named '{printable(repeated[0])}'.")
        for writer in reading.writers:
            if writer.queued and document.is_rereadable():
                writer.copy_with(QueuedCopier(document, writer.write))
            else:
                writer.copy_with(Copier(table, writer.write))
        count = 0
        for batch in table.batches(list(names)):
            document.check_stop()
            cells = [
                _values(table.arrow, batch.column(name), name == (id_field or "id"))
                if name in searched
                else _kept_values(table.arrow, batch.column(name))
                for name in names
            ]
            yield [
                (row + 1, dict(zip(names, values, strict=True)), struct.pack("=q", row))
                for row, values in enumerate(zip(*cells, strict=True), count)
            ]
            count += len(batch)


def _values(arrow: Any, column: Any, is_id: bool) -> list[Any]:
    types = arrow.types
    column = _decoded(arrow, column)
    if is_id and (types.is_integer(column.type) or types.is_temporal(column.type)):
        column = column.cast(arrow.string())
    if "[ns" in str(column.type):
        column = column.cast(_in_microseconds(arrow, column.type), safe=False)
    if types.is_string(column.type) or types.is_large_string(column.type):
        column = column.view(arrow.binary() if types.is_string(column.type) else "large_binary")
    has_maps = "map<" in str(column.type)
    values: list[Any] = column.to_pylist(maps_as_pydicts="strict" if has_maps else None)
    return values


def _decoded(arrow: Any, column: Any) -> Any:
    """A dictionary column as its plain values.

    One of string views, as Polars writes it, is left as it is: pyarrow cannot decode that in bulk.
    """
    is_dictionary = arrow.types.is_dictionary(column.type)
    return (
        column.dictionary_decode() if is_dictionary and "_view" not in str(column.type) else column
    )


def _in_microseconds(arrow: Any, kind: Any) -> Any:
    """The type without nanoseconds at any depth, because Python's times cannot hold them."""
    types = arrow.types
    inner = [kind.field(number) for number in range(kind.num_fields)]
    inner = [field.with_type(_in_microseconds(arrow, field.type)) for field in inner]
    if types.is_struct(kind):
        return arrow.struct(inner)
    if types.is_map(kind):
        return arrow.map_(*inner[0].type)
    if types.is_dictionary(kind):
        return arrow.dictionary(kind.index_type, _in_microseconds(arrow, kind.value_type))
    if inner and not types.is_union(kind):
        return arrow.large_list(inner[0])
    if types.is_timestamp(kind):
        return arrow.timestamp("us", kind.tz)
    if types.is_time64(kind):
        return arrow.time64("us")
    return arrow.duration("us") if types.is_duration(kind) else kind


def _kept_values(arrow: Any, column: Any) -> list[Any]:
    """The values, with numbers and times as text. A whole second has no fraction."""
    types = arrow.types
    column = _decoded(arrow, column)
    if not (types.is_floating(column.type) or types.is_temporal(column.type)):
        return _values(arrow, column, False)
    texts = column.cast(arrow.string()).to_pylist()
    return [None if text in (None, "nan") else _NO_FRACTION.sub("", text) for text in texts]
