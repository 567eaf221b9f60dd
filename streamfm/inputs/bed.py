"""Regions from a BED file: 0-based and half-open."""

from __future__ import annotations

import os
import re
from collections.abc import Generator
from contextlib import closing
from threading import Event
from typing import NamedTuple

from streamfm.errors import printable
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.detect.guess import refuse_foreign
from streamfm.inputs.options import InputOptions, Reading

_BLOCK_SIZE, _LONGEST_LINE = 1 << 16, 1 << 20
_NOT_A_REGION = re.compile(rb"\s*#|(track|browser)(\s*$|\s+[^\s\d])")
_POSITION = re.compile(rb"\s*\d{1,18}\s*")
_SHOWN = 60


class BedRow(NamedTuple):
    """A region, with its own name and its strand if they were asked for."""

    record: bytes
    start: int
    end: int
    name: bytes | None
    is_reverse: bool


def read_bed_rows(
    source: str | os.PathLike[str],
    *,
    names: bool = False,
    stranded: bool = False,
    stop: Event | None = None,
) -> Generator[list[BedRow]]:
    """Lists of regions, with the fourth column if `names` and the sixth if `stranded`.

    Setting `stop` makes a wait on a pipe raise `InputError`.
    """
    reading = Reading(InputOptions(), block_size=_BLOCK_SIZE, stop=stop)
    with closing(Document(os.fspath(source), reading)) as document:
        document.longest_entry = _LONGEST_LINE
        refuse_foreign(document, document.head(lambda head: len(head) > 8 or b"\n" in head), "")
        for lines in document.lines("BED line"):
            if rows := [
                _row(document, number, line.rstrip(), names, stranded)
                for number, line in lines
                if not _NOT_A_REGION.match(line)
            ]:
                yield rows


def _row(document: Document, number: int, line: bytes, names: bool, stranded: bool) -> BedRow:
    columns = line.split(b"\t" if b"\t" in line else None, 6)
    if len(columns) < 3 or not all(map(_POSITION.fullmatch, columns[1:3])):
        raise document.error(
            number,
            f"'{printable(line[:_SHOWN])}' is not a region. Give a name, a start and an end, "
            "separated by tabs, or start the line with '#'.",
        )
    start, end = int(columns[1]), int(columns[2])
    if start > end:
        raise document.error(number, f"the start, {start}, is past the end, {end}. Swap them.")
    name, strand = b"".join(columns[3:4]).strip(), b"".join(columns[5:6]).strip()
    if names and not name:
        raise document.error(number, "--names needs a name in the fourth column. Add one.")
    if stranded and strand not in (b"+", b"-", b"."):
        raise document.error(number, "--stranded needs '+', '-' or '.' in the sixth column.")
    return BedRow(columns[0], start, end, name if names else None, stranded and strand == b"-")
