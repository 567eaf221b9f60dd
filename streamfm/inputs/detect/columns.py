"""Finds the separator, the header and the wanted columns of a table, from its first rows."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple

from streamfm.inputs.bytes.document import Document
from streamfm.inputs.detect.primers import is_labelled, is_sequence
from streamfm.inputs.formats import suffix_of
from streamfm.inputs.formats.rows import no_such_field, wanted_fields
from streamfm.inputs.messages import listed

#: The header is looked for in this many rows, and columns of sequences are judged by this many.
_TITLE_ROWS, _JUDGED_ROWS = 20, 200
#: How R's `write.table` starts a file by default: quoted names with spaces between them.
_R_DEFAULT = re.compile(r'"[^"]*"( "[^"]*")*\r?\n"[^"]*" \S')


class Columns(NamedTuple):
    """Where a table's fields are."""

    delimiter: str
    skip: int  # how many lines the titles and the header take
    places: dict[str, int]
    width: int | None = None  # the most cells in a row, where more would mean a stray delimiter
    padded: bool = False  # whether a space follows each delimiter
    has_row_names: bool = False  # whether the header lacks a cell for the first column, as in R
    doubt: str = ""  # a warning to give if the table is read so
    guessed_names: bool = False  # whether the column that names the rows was only guessed
    spaced_alphabet: str = ""  # the sequences' alphabet, if spaces separate the columns


class _SampleRow(NamedTuple):
    """A row near the start of the file."""

    before: int  # how many lines precede the row
    after: int  # the same, with the row's lines
    cells: list[str]
    padded: bool = False
    line: str = ""  # the row's first line

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def named(self, name: str) -> list[int]:
        """The places of the cells with this name, or failing that, with it in another case.

        A name that is a small number is taken for a column's position, and so matches no cell. The
        exception is a header that counts upwards, as in 0,1,2.
        """
        if name.isdecimal() and len(name) < 9 and 0 < int(name) <= len(self.cells):
            pairs = (str(int(name) - 1), name), (name, str(int(name) + 1))
            if not set(pairs) & set(pairwise(self.cells)):
                return []
        alike = [n for n, cell in enumerate(self.cells) if cell.casefold() == name.casefold()]
        return [place for place in alike if self.cells[place] == name] or alike

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def _samples(document: Document) -> Iterator[tuple[str, list[_SampleRow]]]:
    """For each delimiter that the table may have, its first rows that are not empty."""
    lines = _first_lines(document)
    delimiters = "\t,;" if suffix_of(document.name) == "tsv" else ",\t;"
    for delimiter in " " if _R_DEFAULT.match("".join(lines[:2])) else delimiters:
        yield delimiter, _cut(lines, delimiter)


def _first_lines(document: Document) -> list[str]:
    return [line.decode("utf-8", "surrogateescape") for line in document.first_lines()]


def _cut(lines: list[str], delimiter: str) -> list[_SampleRow]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter == " ")
    rows: list[_SampleRow] = []
    before = 0
    with suppress(csv.Error):
        for cells in islice(reader, _JUDGED_ROWS):
            padded = len(cells) > 1 and all(cell.startswith(" ") for cell in cells[1:])
            cells = [cell.strip().strip('"') for cell in cells]
            if any(cells):
                rows.append(_SampleRow(before, reader.line_num, cells, padded, lines[before]))
            before = reader.line_num
    return rows


def _under(
    header: _SampleRow, rows: list[_SampleRow], delimiter: str
) -> tuple[_SampleRow, Columns]:
    """Describes the table under a header. Returns the completed header, and `Columns`.

    Their `places` are still empty. R writes no heading above its row names, so the header is then
    one cell short. Stray commas without quotes look the same. With commas the names must therefore
    be quoted, or else there is a warning.
    """
    width, body = len(header.cells), [row for row in rows if row.before >= header.after]
    columns = Columns(delimiter, header.after, {}, width, header.padded)
    whole, names = body[:-1] or body, {row.cells[0] for row in body}  # the last may be cut short
    if any(len(row.cells) != width + 1 for row in whole) or len(names - {""}) != len(body):
        return header, columns
    is_sure = delimiter in "\t " or all(row.line.startswith('"') for row in [header, *body])
    is_likely = width > 1 and len(body) > 1 and not any(f"{delimiter} " in r.line for r in body)
    if not any(row.cells[-1] for row in whole) or not (is_sure or is_likely):
        return header, columns
    doubt = (
        "each row has one cell more than the header, so the first is taken for its name, as R "
        "writes it. If that is wrong, put quotes around each cell that holds a separator."
    )
    header = header._replace(cells=["" if header.named("id") else "id", *header.cells])
    return header, columns._replace(
        width=width + 1, has_row_names=True, doubt=doubt * (not is_sure)
    )


def column_names(document: Document) -> list[str]:
    """The cells of what is most likely the header."""
    best: list[str] = []
    for _, rows in _samples(document):
        row = next((row for row in rows[:_TITLE_ROWS] if row.filled > 1), None)
        if row and row.filled > len(best) and (not best or 2 * _count_wide(rows) > len(rows)):
            best = [cell for cell in row.cells if cell]
    return best or [line.decode(errors="replace").strip() for line in document.first_lines()[:1]]


def all_columns(document: Document) -> Columns:
    """Every column of a table. Its header is the first row that is as wide as most are."""
    delimiter, rows = max(_samples(document), key=lambda sample: _count_wide(sample[1]))
    widths = [max(place + 1 for place, cell in enumerate(row.cells) if cell) for row in rows]
    for row, width in zip(rows[:_TITLE_ROWS], widths, strict=False):
        header, columns = _under(row, rows, delimiter)
        is_r = columns.has_row_names and row is rows[0] and (width > 1 or row.line[0] == '"')
        if is_r or width >= max(2, sorted(widths)[(len(widths) - 1) // 2]):
            break
    else:
        return Columns(delimiter, 0, {})
    places: dict[str, int] = {}
    for place, name in enumerate(header.cells):
        if name in places and name:
            message = f"two columns are named '{listed([name])}'. Rename one."
            raise document.error(header.before + 1, message)
        if name or not place:
            places[name] = place
    return columns._replace(places=places)


def _count_wide(rows: list[_SampleRow]) -> int:
    """How many of the rows have more than one cell filled."""
    return sum(row.filled > 1 for row in rows)


def _has_primers(document: Document) -> bool:
    """Whether the file holds patterns for a DNA or protein index."""
    return document.reading.for_patterns and document.reading.alphabet != "bytes"


def find_columns(document: Document, *, is_table: bool) -> Columns | None:
    """The columns to read, or None if they cannot be found.

    Unless the file is known to be a table, it must have two columns to be taken for one.
    """
    reading = document.reading
    has_primers = _has_primers(document)
    samples = list(_samples(document))
    if reading.options.fields or (is_table and not has_primers):
        found = [_by_header(document, *sample) for sample in samples]
        best = max(filter(None, found), key=lambda columns: columns.width or 0, default=None)
        if best and (is_table or best.width != 1 or best.skip == 1):  # not a word in some prose
            return best
        if not all(name.isdecimal() and name.strip("0") for name in reading.options.fields):
            return None
    if not (has_primers or reading.options.fields):
        return None
    samples.sort(key=lambda sample: -_count_wide(sample[1]))
    if not (is_table or _count_wide(samples[0][1])):
        return _between_spaces(document) if has_primers else None
    if not has_primers:
        return _by_number(document, *samples[0], 0)
    for delimiter, rows in samples:
        places = _sequence_places(rows, reading.alphabet)
        if places and (is_table or 2 * _count_wide(rows) >= min(len(rows), _TITLE_ROWS)):
            return _of_primers(document, delimiter, rows, places)
    return _between_spaces(document)


def _between_spaces(document: Document) -> Columns | None:
    """The columns of primers that are separated by spaces, as in `GGCGAC 3 name`."""
    alphabet, rows = document.reading.alphabet, _cut(_first_lines(document), " ")
    places = _sequence_places(rows, alphabet)
    if len(places) != 1 or document.reading.options.fields not in ((), (str(places[0] + 1),)):
        return None
    body = list(dropwhile(lambda row: not any(is_sequence(c, alphabet) for c in row.cells), rows))
    if 2 * _count_wide(body) < len(body) or any(
        is_cut(row.cells, places[0], alphabet) or not _is_primer(row.cell(places[0]), alphabet)
        for row in body
    ):
        return None
    columns = _of_primers(document, " ", rows, places)
    return columns and columns._replace(spaced_alphabet=alphabet, width=None, has_row_names=False)


def is_cut(cells: list[str], place: int, alphabet: str) -> bool:
    """Whether a cell beside the sequence may be a part of it, in a row that was cut at spaces."""
    beside = cells[max(0, place - 1) : place] + cells[place + 1 : place + 2]
    return any(
        is_sequence(cell, alphabet, loosely=True) or re.fullmatch("[acgtu]{2,}", cell)
        for cell in beside
    )


def _is_primer(cell: str, alphabet: str) -> bool:
    return is_sequence(cell, alphabet, loosely=True) or is_labelled(cell)


def _by_header(document: Document, delimiter: str, rows: list[_SampleRow]) -> Columns | None:
    """The columns, if a row near the top names every field and only titles precede it."""
    fields, widest = wanted_fields(document.reading), 1
    for row in rows[:_TITLE_ROWS]:
        names = [next((name for name in names if row.named(name)), None) for names in fields]
        if all(names) and (row is rows[0] or row.filled > widest or widest == 1):
            header, columns = _under(row, rows, delimiter)
            places = {name: header.named(name)[0] for name in names if name}
            if repeated := [name for name in places if len(row.named(name)) > 1]:
                message = f"two columns are named '{listed(repeated[:1])}'. Rename one."
                raise document.error(row.before + 1, message)
            return _with_names(document, columns._replace(places=places), header, rows)
        widest = max(widest, row.filled)
    return None


def _by_number(
    document: Document, delimiter: str, rows: list[_SampleRow], skip: int
) -> Columns | None:
    """Columns that are asked for by their numbers, from 1."""
    places = {name: int(name) - 1 for name in document.reading.options.fields}
    width = max((len(row.cells) for row in rows), default=0)
    if max(places.values()) >= width:
        return None
    columns = Columns(
        delimiter, skip, places, None if _has_primers(document) else len(rows[0].cells)
    )
    return _with_names(document, columns, _numbered(rows), rows)


def _numbered(rows: list[_SampleRow]) -> _SampleRow:
    """A header for a table that has none."""
    return _SampleRow(0, 0, [str(n + 1) for n in range(max(len(row.cells) for row in rows))])


def _with_names(
    document: Document, columns: Columns, header: _SampleRow, rows: list[_SampleRow]
) -> Columns:
    """Adds to `columns` those of `--keep`, and the one that names the rows.

    That one is `id` or the `--id-field`. In a table of primers it may also be the fourth column of
    BED, or else the first column that is not searched.
    """
    reading, places = document.reading, dict(columns.places)
    asked = reading.options.id_field
    places |= {name: found[0] for name in reading.options.keep if (found := header.named(name))}
    reading.keepable = reading.keepable or dict.fromkeys(filter(None, header.cells))
    if found := header.named(asked or "id"):
        return columns._replace(places=places | {asked or "id": found[0]})
    if asked:
        raise no_such_field(document, (asked,), "columns", header.cells)
    others = [at for at, name in enumerate(header.cells) if name and at not in places.values()]
    body = [row for row in rows if row.before >= columns.skip and not row.line.startswith("#")]
    if 3 in others and 2 * sum(_is_bed(row, document.name) for row in body) > len(body):
        others = [3]
    elif columns.delimiter == " ":  # as in `SEQUENCE 3 name`, where 3 is a number of mismatches
        others = [at for at in others if any(re.search(r"\D", row.cell(at)) for row in body)]
    if others and _has_primers(document):
        return columns._replace(places=places | {"id": others[0]}, guessed_names=True)
    return columns._replace(places=places)


def _is_bed(row: _SampleRow, name: str) -> bool:
    is_region = (
        all(re.fullmatch(r"\d[\d.eE+]*", row.cell(at)) for at in (1, 2)) and row.cell(3) != ""
    )
    return is_region and (row.cell(5) in ("+", "-", ".") or suffix_of(name) == "bed")


def _sequence_places(rows: list[_SampleRow], alphabet: str) -> list[int]:
    """The columns in which most cells are sequences, not counting a title and a header."""
    places = []
    for place in range(max((len(row.cells) for row in rows), default=0)):
        cells = filter(None, (row.cell(place) for row in rows))
        marks = [is_sequence(cell, alphabet) for cell in cells if not is_labelled(cell)]
        if any(marks[:_TITLE_ROWS]) and 2 * sum(marks) > len(marks) - min(marks.index(True), 2):
            places.append(place)
    return places


def _may_be_a_primer(
    header: _SampleRow, above: list[_SampleRow], first: _SampleRow, place: int
) -> bool:
    """Whether the header looks like a row of data, with a mistake where its sequence should be."""
    is_second = sum(row.filled >= max(2, first.filled) for row in above) > 1
    is_second = is_second and not re.search(r"(?i)seq|primer|oligo|peptide", header.cell(place))
    return is_second or bool(re.search(r"(?i)[ACGTU]{10}", header.cell(place)))


def _of_primers(
    document: Document, delimiter: str, rows: list[_SampleRow], places: list[int]
) -> Columns | None:
    """The one column of sequences among `places`. If there are several, the user must choose."""
    reading, place = document.reading, places[0]
    first = next(n for n, row in enumerate(rows) if _is_primer(row.cell(place), reading.alphabet))
    least = min(2, rows[first].filled)
    above = [row for row in rows[:first] if row.cell(place) and row.filled >= least]
    header = max(reversed(above), key=lambda row: row.filled, default=None)
    if not header and first and place and _under(rows[first - 1], rows, delimiter)[1].has_row_names:
        header = rows[first - 1]
    skip = header.after if header else rows[first].before
    if header and _may_be_a_primer(header, above, rows[first], place):
        reading.warn_once(
            "primer as header",
            f"{document.place(header.before + 1)}: '{listed([header.cell(place)])}' is not a "
            "sequence, so its row is taken for a header, and is not searched. Check it.",
        )
    if reading.options.fields:
        return _by_number(document, delimiter, rows, skip)
    names = _under(header, rows, delimiter)[0] if header and place else header or _numbered(rows)
    if len(places) > 1:
        columns = listed(names.cell(place) or str(place + 1) for place in places)
        message = f"the columns {columns} all hold sequences. Choose with --field, once for each."
        if reading.options.format == "csv":
            raise document.error(None, message)
        reading.warn_once("columns", f"{document.place()}: whole lines are searched, as {message}")
        return None
    return _with_names(document, Columns(delimiter, skip, {"text": place}), names, rows)
