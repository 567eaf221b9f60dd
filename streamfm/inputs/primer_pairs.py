"""A table of primer pairs, as patterns for `amplicons`."""

from __future__ import annotations

import csv
import re
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import chain, islice
from threading import Event
from typing import NamedTuple

from streamfm.arrays import Strings
from streamfm.errors import printable
from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.bytes.document import COLUMNAR_MARK, Document
from streamfm.inputs.detect.columns import Columns, is_cut
from streamfm.inputs.detect.guess import refuse_foreign
from streamfm.inputs.detect.primer_columns import (
    PrimerColumns,
    find_primer_columns,
    is_header,
    resembles_primer,
)
from streamfm.inputs.detect.primers import END_MARK, is_primer, tidy
from streamfm.inputs.files import File
from streamfm.inputs.files.archives import documents_of
from streamfm.inputs.formats import columnar, delimited
from streamfm.inputs.formats.rows import Malformed, Row, kept_text
from streamfm.inputs.options import InputOptions, Reading, Warn

_JUDGED_ROWS, _BLOCK_ROWS, _SPARE_COLUMNS, _SHOWN = 200, 4096, 16, 60
_LONGEST_ROW = 1 << 20
#: Between spaces, these words belong to the heading before them, as in "forward primer".
_HEADING_TAIL = re.compile(r"(?i)primers?|seq(uence)?s?|\(.*\)|5.*3.?")
_WANTED = "Each row needs a forward and a reverse primer, and may have a name."


class _Cells(NamedTuple):
    """A row of the table, with the number of its line."""

    line: int
    cells: list[str]

    @property
    def primers(self) -> int:
        return sum(map(resembles_primer, self.cells))

    @property
    def shown(self) -> str:
        return printable(" ".join(filter(None, self.cells))[:_SHOWN])


def read_pairs(
    path: str, options: InputOptions, warn: Warn, stop: Event | None = None
) -> Generator[PatternBlock]:
    """The pairs of a file, "-" or a URL. A pattern is a forward primer, a tab and a reverse one.

    A row that is no pair raises `InputError`, as does a read that waits once `stop` is set.
    """
    reading = Reading(options, warn, stop=stop, alphabet="dna")
    with closing(documents_of(File(path, 0, 0, False), reading)) as documents:
        for document in documents:
            with closing(document):
                pairs = _pairs(document)
                while batch := list(islice(pairs, _BLOCK_ROWS)):
                    names, patterns = zip(*batch, strict=True)
                    yield PatternBlock(Strings.of(patterns), Strings.of(names))
    reading.report()


def _pairs(document: Document) -> Iterator[tuple[bytes, bytes]]:
    """The name and the pattern of each pair."""
    document.longest_entry = _LONGEST_ROW
    head = document.head(lambda head: len(head) > 512)
    if COLUMNAR_MARK.match(head):
        is_spaced, rows = False, _columnar_rows(document)
    else:
        refuse_foreign(document, head, "")
        if head.lstrip().startswith((b">", b"{")):
            raise document.error(None, f"this is FASTA or JSON, and not a table. {_WANTED}")
        delimiter, width = _delimiter(document)
        is_spaced, rows = delimiter == " ", _delimited_rows(document, delimiter, width)
    with closing(rows):
        header, body = _start(document, rows)
        if is_spaced:
            header = _spaced_header(header, body[0].cells)
        rest: Iterator[_Cells] = rows
        if is_spaced and not header:
            body, rest = list(map(_with_whole_name, body)), map(_with_whole_name, rows)
        columns = find_primer_columns(
            document, header, [row.cells for row in body if not _is_comment(row)]
        )
        for row in chain(body, rest):
            if _is_comment(row):
                _note_comment(document, row)
            elif fault := _fault(row, columns, is_spaced):
                raise document.error(row.line, fault)
            else:
                yield _pair(row.cells, columns)


def _start(document: Document, rows: Iterator[_Cells]) -> tuple[list[str], list[_Cells]]:
    """The header, which may be empty, and the first rows under it. Titles are passed over."""
    sample = list(islice(rows, _JUDGED_ROWS))
    data = [at for at, row in enumerate(sample) if row.primers and not _is_comment(row)]
    if not data or not any(row.primers > 1 or is_header(row.cells) for row in sample):
        line = sample[data[0]].line if data else None
        cause = "this row has only one primer" if data else "it holds no pair of primers"
        raise document.error(line, f"{cause}. {_WANTED}")
    above = sample[: data[0]]
    headers = [at for at, row in enumerate(above) if is_header(row.cells)]
    first = max(headers, key=lambda at: len(above[at].cells)) + 1 if headers else data[0]
    for row in sample[:first]:
        if _is_comment(row):
            _note_comment(document, row)
    if headers:
        return sample[first - 1].cells, sample[first:]
    titles = [row for row in above if not _is_comment(row)]
    if titles:
        document.reading.count(
            "rows without primers that are taken for titles or a header",
            lambda: f"{document.place(titles[0].line)}: '{titles[0].shown}'.",
            len(titles),
        )
    return titles[-1].cells if titles else [], sample[first:]


def _is_comment(row: _Cells) -> bool:
    return row.cells[0].startswith("#")


def _note_comment(document: Document, row: _Cells) -> None:
    if row.primers > 1:
        kind = "pairs that are left out because their rows start with '#'"
        document.reading.count(kind, lambda: f"{document.place(row.line)}.")


def _fault(row: _Cells, columns: PrimerColumns, is_spaced: bool) -> str | None:
    """Why the row is no pair of primers, if it is not."""
    unknown = ["" if place in columns.known else cell for place, cell in enumerate(row.cells)]
    for side, place in ("forward", columns.forward), ("reverse", columns.reverse):
        if not (cell := "".join(row.cells[place : place + 1])):
            return f"the row '{row.shown}' has no {side} primer. {_WANTED}"
        if not is_primer(cell):
            return (
                f"'{printable(cell[:_SHOWN])}' in column {place + 1} is no {side} primer. "
                "Write it in bases and ambiguity codes, without dyes or other marks."
            )
        if is_spaced and is_cut(unknown, place, "dna"):
            return (
                "spaces separate the columns, and a primer seems to have one in it. "
                "Remove it, or separate the columns with tabs."
            )
    for place, cell in enumerate(unknown):
        if is_primer(cell):
            return f"the row has a third sequence, in column {place + 1}. Add a header."
    return None


def _pair(cells: list[str], columns: PrimerColumns) -> tuple[bytes, bytes]:
    primers = [tidy(cells[place].encode(), "dna") for place in (columns.forward, columns.reverse)]
    name = "" if columns.name is None else "".join(cells[columns.name : columns.name + 1])
    return name.encode("utf-8", "surrogateescape") or b"/".join(primers), b"\t".join(primers)


def _delimiter(document: Document) -> tuple[str, int]:
    """The delimiter that separates two primers in the most rows, and the widest row's width."""
    lines = [line.decode(errors="replace") for line in document.first_lines()[:_JUDGED_ROWS]]
    scores = {}
    for delimiter in "\t,; ":
        rows: list[list[str]] = []
        with suppress(csv.Error):
            text = (line.replace("\t", " ") if delimiter == " " else line for line in lines)
            rows += csv.reader(text, delimiter=delimiter, skipinitialspace=True)
        counts = [sum(resembles_primer(cell.strip()) for cell in row) for row in rows]
        wide = sum(count > 0 and len(row) > 1 for count, row in zip(counts, rows, strict=True))
        scores[delimiter] = sum(count > 1 for count in counts), wide, max(map(len, [[], *rows]))
    best = max(scores, key=lambda delimiter: scores[delimiter][:2])
    return best, scores[best][2]


def _delimited_rows(document: Document, delimiter: str, width: int) -> Generator[_Cells]:
    if delimiter == " ":
        document.filter(lambda chunks: (chunk.replace(b"\t", b" ") for chunk in chunks))
    places = {str(place): place for place in range(width + _SPARE_COLUMNS)}
    batches = delimited.table_rows(document, Columns(delimiter, 0, places, padded=True))
    for line, cells in _rows(document, batches):
        if delimiter == " ":
            cells = [cell for cell in cells if not END_MARK.fullmatch(cell)]
        if cells:
            yield _Cells(line, cells)


def _columnar_rows(document: Document) -> Generator[_Cells]:
    with closing(columnar.all_rows(document)) as batches:
        yield _Cells(0, next(batches))
        yield from _rows(document, batches)


def _rows(document: Document, batches: Iterator[list[Row]]) -> Iterator[_Cells]:
    """The rows that are not empty, each up to its last cell that is not."""
    for line, entry, _ in chain.from_iterable(batches):
        if isinstance(entry, Malformed):
            raise document.error(line, entry.reason)
        cells = [kept_text(entry, key).decode("utf-8", "surrogateescape") for key in entry]
        cells = [cell.strip().strip('"') for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield _Cells(line, cells)


def _spaced_header(header: list[str], first: list[str]) -> list[str]:
    """The headings of a table whose columns are separated by spaces.

    A heading may have spaces too, as in "forward primer". Its later words are then dropped.
    """
    header = header[1:] if header[:1] == ["#"] else header
    if len(header) <= len(first):
        return header
    return [word for at, word in enumerate(header) if not (at and _HEADING_TAIL.fullmatch(word))]


def _with_whole_name(row: _Cells) -> _Cells:
    """Joins the words before the first primer, if no header says that they are columns."""
    start = next((at for at, cell in enumerate(row.cells) if resembles_primer(cell)), 0)
    if start < 2 or is_cut(row.cells[: start + 1], start, "dna"):
        return row
    return _Cells(row.line, [" ".join(row.cells[:start]), *row.cells[start:]])
