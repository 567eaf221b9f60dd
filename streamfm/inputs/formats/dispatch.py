"""Hands a document to the parser of its format, and checks that the options apply to it."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterator
from itertools import chain

import numpy as np

from streamfm.arrays import Strings
from streamfm.errors import UsageError
from streamfm.inputs import formats
from streamfm.inputs.blocks import Parsed
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.formats.columnar import column_rows
from streamfm.inputs.formats.delimited import table_rows
from streamfm.inputs.formats.fastx import parse
from streamfm.inputs.formats.flatfile import LAYOUT, parse_flat_file
from streamfm.inputs.formats.jsontext import line_rows, value_rows
from streamfm.inputs.formats.rows import parse_rows

_NO_NAMES = Strings.of([])
_ROWS = {
    formats.JSON_LINES: line_rows,
    formats.JSON_VALUES: value_rows,
    formats.DELIMITED: table_rows,
    formats.COLUMNAR: column_rows,
}


def parse_entries(document: Document, format: str) -> Iterator[Parsed]:
    """The records or the patterns of a document."""
    _check_options(document, format)
    parsers = formats.PATTERN_PARSERS if document.reading.for_patterns else formats.RECORD_PARSERS
    parser = parsers[format]
    if parser in _ROWS:
        return parse_rows(document, _ROWS[parser](document))
    if parser == formats.FLAT_FILE:
        return parse_flat_file(document)
    return _whole_file(document) if parser == formats.WHOLE_FILE else parse(document, parser)


def _check_options(document: Document, format: str) -> None:
    options = document.reading.options
    if options.newline == "any" and not (options.id_field or options.skip_bad or options.fields):
        return
    read_as = f"{document.place()} is read as {formats.FORMATS[format].title}"
    has_no_fields = format not in formats.TABLE_FORMATS
    for option, is_idle in [
        ("--id-field", options.id_field and has_no_fields),
        ("--newline", options.newline != "any" and format != "lines"),
        ("--skip-bad", options.skip_bad and format in ("fasta", "fastq")),
    ]:
        if is_idle:
            raise UsageError(
                f"{read_as}, to which {option} does not apply. "
                f"Leave the option out, or give {document.format_option}."
            )
    if options.fields and has_no_fields:
        document.reading.warn_once(
            "field",
            f"{read_as}, so --field does not apply to it. "
            f"If it is a table or JSON, give {document.format_option}.",
        )


def _whole_file(document: Document) -> Iterator[Parsed]:
    """A file as one record or pattern, named by its path. A sequence loses blanks and numbers."""
    no_bytes, starts = np.empty(0, np.uint8), np.zeros(1, np.int64)
    names, is_sequence = (
        Strings.of([os.fsencode(document.name)]),
        document.reading.alphabet != "bytes",
    )
    dropped = LAYOUT + codecs.BOM_UTF8 + "\N{NO-BREAK SPACE}".encode()
    chunks = document.chunks()
    for chunk in chain([next(chunks, b"")], chunks):
        content = chunk.translate(None, dropped) if is_sequence else chunk
        text = np.frombuffer(bytearray(content), np.uint8)
        entry = np.frombuffer(bytearray(chunk if document.reading.keep_entries else b""), np.uint8)
        yield Parsed(text, starts, names, starts + 1, entry, starts, unfinished=True)
        starts, names = starts[:0], _NO_NAMES
    if document.reading.for_patterns:
        yield Parsed(no_bytes, starts, names, starts, no_bytes, starts, unfinished=False)
