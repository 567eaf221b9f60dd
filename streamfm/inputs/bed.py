"""Regions from a BED file: the first three columns, 0-based and half-open."""

from __future__ import annotations

import os
import re
from collections.abc import Generator
from contextlib import closing
from threading import Event

from streamfm.errors import InputError, printable
from streamfm.inputs.document import Document, Reading, known_encoding
from streamfm.inputs.scan import LONGEST_HEADER
from streamfm.inputs.sniff import refuse_foreign

_BLOCK_SIZE = 1 << 16
_NOT_A_REGION = re.compile(rb"\s*#|(track|browser)(\s*$|\s+[^\s\d])")
_POSITION = re.compile(rb"\s*\d{1,18}\s*")
_SHOWN = 60


def read_bed(
    source: str | os.PathLike[str], *, encoding: str | None = None, stop: Event | None = None
) -> Generator[list[tuple[bytes, int, int]]]:
    """Lists of (name, start, end). Setting `stop` makes a wait on a pipe raise `InputError`."""
    reading = Reading(known_encoding(encoding), block_size=_BLOCK_SIZE, stop=stop)

    def too_long(number: int) -> InputError:
        limit = f"{LONGEST_HEADER >> 20} MiB"
        return document.error(number, f"the line is over the limit of {limit}. Is this BED?")

    with closing(Document(os.fspath(source), reading)) as document:
        refuse_foreign(document, document.head(lambda head: len(head) > 8 or b"\n" in head), "")
        for lines in document.lines(LONGEST_HEADER, too_long):
            if regions := [
                _region(document, number, line.rstrip())
                for number, line in lines
                if not _NOT_A_REGION.match(line)
            ]:
                yield regions


def _region(document: Document, number: int, line: bytes) -> tuple[bytes, int, int]:
    columns = line.split(b"\t" if b"\t" in line else None, 3)
    if len(columns) < 3 or not all(map(_POSITION.fullmatch, columns[1:3])):
        raise document.error(
            number,
            f"'{printable(line[:_SHOWN])}' is not a region. Give a name, a start and an end, "
            "separated by tabs, or start the line with '#'.",
        )
    start, end = int(columns[1]), int(columns[2])
    if start > end:
        raise document.error(number, f"the start, {start}, is past the end, {end}. Swap them.")
    return columns[0], start, end
