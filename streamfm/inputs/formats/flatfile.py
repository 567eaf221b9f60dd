"""GenBank and EMBL: each entry's name and sequence, without its annotation."""

from __future__ import annotations

import re
import string
from collections.abc import Iterator

import numpy as np

from streamfm.arrays import Strings
from streamfm.errors import InputError, printable
from streamfm.inputs.blocks import Parsed
from streamfm.inputs.bytes.document import Document

#: What is no part of a sequence that is laid out for people to read.
LAYOUT = (string.whitespace + string.digits).encode()
_SYMBOLS = (string.ascii_letters + "*-.").encode()
_FIRST = re.compile(rb"(?:LOCUS|ID)(?:\s|$)")
_LENGTH = re.compile(rb"(?i)\s(\d{1,15}) +(?:bp|aa)\b")
_EMBL_VERSION = re.compile(rb"; *SV (\d+);")
_VERSION = re.compile(rb"(?:VERSION|SV) +(\w\S*)")
_LONGEST_DESCRIPTION = 1 << 16

_OUTSIDE, _ANNOTATION, _SEQUENCE = range(3)


def parse_flat_file(document: Document) -> Iterator[Parsed]:
    """The entries of either format. Memory does not grow with a sequence."""
    parser = _Parser(document)
    document.reading.keepable["description"] = None
    for lines in document.lines("line", blank=document.reading.keep_entries):
        for number, line in lines:
            parser.take(number, line)
        yield parser.collect()
    parser.finish()
    yield parser.collect()


class _Parser:
    """Takes a file line by line. `collect` gives what has been parsed since its last call."""

    def __init__(self, document: Document) -> None:
        self._document, self._keep = document, document.reading.keep_entries
        self._part = _OUTSIDE
        self._line = self._length = self._stray = 0  # `_stray`: a line before the first entry
        self._name = self._description = b""
        self._is_describing = False  # whether an indented line would continue the description
        self._stated: int | None = None
        self._annotation = bytearray()
        self._text, self._entries = bytearray(), bytearray()
        self._begun: list[tuple[bytes, int, int, int, bytes]] = []

    def take(self, number: int, line: bytes) -> None:
        if self._part == _OUTSIDE:
            self._look_for_entry(number, line)
        elif line.startswith(b"//"):
            self._end_entry(line)
        elif self._part == _SEQUENCE:
            symbols = line.translate(None, LAYOUT)
            if not symbols.isalpha() or line[0] not in LAYOUT:
                self._check_sequence(number, line, symbols)
            self._text += symbols
            self._length += len(symbols)
            if self._keep:
                self._entries += line
        else:
            self._annotate(line)

    def _look_for_entry(self, number: int, line: bytes) -> None:
        if _FIRST.match(line):
            words = line.split()
            self._name = words[1].rstrip(b";") if len(words) > 1 else b""
            if version := _EMBL_VERSION.search(line):
                self._name += b"." + version[1]
            stated = _LENGTH.search(line)
            self._stated = int(stated[1]) if stated else None
            self._part, self._line, self._length = _ANNOTATION, number, 0
            self._annotation, self._description = bytearray(line * self._keep), b""
        elif line.strip():
            if self._line or line.startswith(b">"):
                raise self._no_entry(number)
            self._stray = self._stray or number  # a release starts with a page about itself
            if line.startswith((b"ORIGIN", b"SQ ", b"//")):
                raise self._no_entry(self._stray)

    def _annotate(self, line: bytes) -> None:
        if self._keep:
            self._annotation += line
            if len(self._annotation) > self._document.longest_entry:
                raise self._document.too_long(self._line, "annotation")
        continues = self._is_describing and line.startswith(b" ")
        self._is_describing = continues or line.startswith((b"DEFINITION", b"DE "))
        if self._is_describing:
            if len(self._description) < _LONGEST_DESCRIPTION:
                words = line.split()[0 if continues else 1 :]
                self._description = b" ".join([self._description, *words]).lstrip()
        elif line.startswith((b"ORIGIN", b"SQ ")) or line.rstrip() == b"SQ":
            sizes = len(self._text), len(self._entries)
            self._begun.append((self._name, self._line, *sizes, self._description))
            self._entries += self._annotation
            self._part = _SEQUENCE
        elif version := _VERSION.match(line):
            self._name = version[1]
        elif _FIRST.match(line):
            raise self._cut_short()

    def _check_sequence(self, number: int, line: bytes, symbols: bytes) -> None:
        if _FIRST.match(line):
            raise self._cut_short()
        if symbols.translate(None, _SYMBOLS):
            message = "this is no line of sequence. Remove it, or end the entry with '//'."
            raise self._document.error(number, message)

    def _end_entry(self, line: bytes) -> None:
        name = printable(self._name[:100])
        if self._part == _ANNOTATION:
            self._document.skip(
                self._line, f"the entry '{name}' has no sequence. Fetch it with its sequence."
            )
        else:
            self._entries += line * self._keep
            if self._stated not in (None, self._length):
                self._document.reading.warn_once(
                    "length",
                    f"{self._document.place(self._line)}: '{name}' states a length of "
                    f"{self._stated:,}, but has {self._length:,} symbols. Check that it is whole.",
                )
        self._part = _OUTSIDE

    def finish(self) -> None:
        if self._part == _SEQUENCE and self._length == self._stated:
            self._end_entry(b"//\n")
        if self._part != _OUTSIDE:
            raise self._cut_short()
        if self._stray and not self._line:
            raise self._no_entry(self._stray)

    def collect(self) -> Parsed:
        lines, starts, entry_starts = (
            np.array([begun[column] for begun in self._begun], np.int64) for column in (1, 2, 3)
        )
        names = Strings.of(begun[0] for begun in self._begun)
        kept = {"description": Strings.of(begun[4] for begun in self._begun)}
        text, entries = (np.frombuffer(data, np.uint8) for data in (self._text, self._entries))
        self._text, self._entries, self._begun = bytearray(), bytearray(), []
        unfinished = self._part == _SEQUENCE
        return Parsed(text, starts, names, lines, entries, entry_starts, unfinished, kept=kept)

    def _no_entry(self, number: int) -> InputError:
        message = "a LOCUS or ID line was expected. Mend the file, or name its true format."
        return self._document.error(number, message)

    def _cut_short(self) -> InputError:
        message = "the entry is cut short: it does not end with '//'. Fetch the file again."
        return self._document.error(self._line, message)
