"""An Excel workbook as CSV, so that a sheet is read exactly as the same table in CSV is."""

from __future__ import annotations

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Generator
from importlib import import_module
from itertools import islice
from typing import Any

from streamfm.errors import printable
from streamfm.inputs.bytes.compression import too_large
from streamfm.inputs.bytes.document import Document

#: calamine holds a sheet as a rectangle, and aborts the process if that does not fit in memory.
MOST_CELLS, MOST_XML = 50_000_000, 1 << 30
#: The memory for each cell of the rectangle, and for each byte of the workbook's XML.
_CELL_BYTES, _XML_BYTES = 32, 4
#: The column and the row of a cell that is not empty.
_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*\s)?r=["']([A-Za-z]+)(\d{1,20})["'][^<>]*(?<!/)>""")
_ROWS_AT_A_TIME, _STEP = 256, 1 << 20


def is_workbook(document: Document, archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is a workbook. Refuses other documents, whose text is hidden in XML."""
    names = set(archive.namelist())
    if "xl/workbook.xml" in names:
        return True
    if {"[Content_Types].xml", "_rels/.rels"} <= names or {"mimetype", "content.xml"} <= names:
        message = "this is an office document. Save a table as .xlsx or CSV, and prose as text."
        raise document.error(None, message)
    return False


def sheet_of(document: Document, archive: zipfile.ZipFile) -> Document:
    """The first visible sheet that is not empty. Warns if there are others."""
    try:
        calamine = import_module("python_calamine")
    except ImportError:
        raise document.error(
            None,
            "spreadsheets need python-calamine, which is the extra 'excel'. Install it with "
            "`python -m pip install python-calamine`, or save the sheet as CSV.",
        ) from None
    try:
        book = calamine.CalamineWorkbook.from_filelike(_checked_parts(document, archive))
        shown = calamine.SheetVisibleEnum.Visible
        names = [about.name for about in book.sheets_metadata if about.visible == shown]
        filled = [name for name in names if book.get_sheet_by_name(name).height]
        rows = book.get_sheet_by_name(filled[0]).iter_rows() if filled else iter(())
    except BaseException as error:
        is_panic = type(error).__name__ == "PanicException"  # Rust's, which is no `Exception`
        if not (is_panic or isinstance(error, calamine.CalamineError)):
            raise
        raise document.error(
            None,
            f"the spreadsheet is damaged or unsupported ({printable(str(error)[:200])}). "
            "Save it again, or save the sheet as CSV.",
        ) from error
    if len(filled) > 1:
        document.reading.warn_once(
            "sheets",
            f"{document.place()}: only its first sheet, '{printable(filled[0])}', is read, and not "
            f"{printable(', '.join(filled[1:4]))}. Save each as a file of its own.",
        )
    return Document(document.path, document.reading, _as_csv(rows), is_sheet=True)


def _checked_parts(document: Document, archive: zipfile.ZipFile) -> io.BytesIO:
    """The workbook's XML without its pictures, once it is known to fit in memory."""
    parts = [info for info in archive.infolist() if info.filename.endswith((".xml", ".rels"))]
    size, cells = sum(info.file_size for info in parts), 0
    if any(info.compress_type not in (0, zipfile.ZIP_DEFLATED) for info in parts):
        raise zipfile.BadZipFile("a part of the workbook is not compressed by deflate")
    if size <= MOST_XML:
        cells = max((_rectangle(archive, info) for info in parts), default=0)
    if size > MOST_XML or cells > MOST_CELLS:
        raise document.error(
            None,
            f"the workbook is over the limit of {MOST_XML >> 30} GiB unpacked, or a sheet spans "
            f"over {MOST_CELLS:,} cells. Delete stray cells, or save the sheet as CSV.",
        )
    reading, needed = document.reading, size * _XML_BYTES + cells * _CELL_BYTES
    reading.window = max(reading.window, needed)
    if (limit := reading.options.window_limit) is not None and needed > limit:
        raise too_large(document.path, "the spreadsheet", needed, limit, "Save it as CSV")
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as writer:
        for name, info in {info.filename: info for info in parts}.items():
            writer.writestr(name, archive.read(info))
    copy.seek(0)
    return copy


def _rectangle(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> int:
    """How many cells lie between A1 and the last row and column that hold something."""
    height, columns, rest = 0, set(), b""
    with archive.open(info) as file:
        while chunk := file.read(_STEP):
            if cells := _CELL.findall(text := rest + chunk):
                height = max(height, *(int(row) for _, row in cells))
                columns |= {column for column, _ in cells}
            rest = text[-1000:]
    numbers = (sum((c & 31) * 26**n for n, c in enumerate(name[::-1][:9])) for name in columns)
    return int(height * max(numbers, default=0))


def _as_csv(rows: Any) -> Generator[bytes]:
    while some := list(islice(rows, _ROWS_AT_A_TIME)):
        text = io.StringIO()
        lines = (cells if any(cells := list(map(_text, row))) else [] for row in some)
        csv.writer(text).writerows(lines)
        yield text.getvalue().encode()


def _text(value: Any) -> str:
    """A cell as Excel writes it to CSV, but with dates as in 2024-01-31."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value:.15g}"
    is_day = isinstance(value, datetime.datetime) and value.time() == datetime.time()
    return str(value.date() if is_day else value)
