"""One open input: read, decompressed and decoded, the same way for every format.

A byte-order mark wins over the `encoding` option. With neither, bytes pass unchanged, and a warning
is given if they are not UTF-8.
"""

from __future__ import annotations

import codecs
import os
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from threading import Event

from streamfm.errors import InputError, StreamFMError, UsageError, printable
from streamfm.inputs.chunks import Chunks, decompress, peek, peek_mark, place, read_chunks

Warn = Callable[[str], None]
ALPHABETS = ("dna", "protein", "bytes")
BLOCK_SIZE = 1 << 20
UTF8 = "utf-8"
_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: UTF8,
}


def ignore(message: str) -> None:
    """Drops a warning."""


def check_choice(option: str, value: str, choices: Collection[str]) -> None:
    """Refuses a value that is not among an option's choices."""
    if value not in choices:
        raise UsageError(f"{option}: '{printable(value)}' is unknown. Use {', '.join(choices)}.")


@dataclass
class Reading:
    """What the documents of one reader share."""

    encoding: str | None = None
    warn: Warn = ignore
    block_size: int = BLOCK_SIZE
    stop: Event | None = None
    origin: str = ""  # the folder that relative paths start from
    warned: dict[str, str] = field(default_factory=dict)

    def warn_once(self, kind: str, message: str) -> None:
        """Gives the warning, unless one of its kind was given before."""
        if kind not in self.warned:
            self.warned[kind] = message
            self.warn(message)


class Document:
    """A file's content in UTF-8, to be read once. Nothing is read until it is asked for."""

    def __init__(self, path: str, reading: Reading, *, verbatim: bool = False) -> None:
        """With `verbatim`, what looks like a byte-order mark is content."""
        self.path = path
        self.reading = reading
        self.encoding = UTF8
        self._raw = read_chunks(
            os.path.join(reading.origin, path), reading.block_size, reading.stop
        )
        self._chunks = self._decode(verbatim)
        self._peeked = 0

    def _decode(self, verbatim: bool) -> Chunks:
        with closing(self._raw):
            chunks = decompress(self._raw, self.path, self.reading.block_size)
            if not verbatim:
                self.encoding, chunks = _find_encoding(chunks, self.reading.encoding)
            yield from (
                chunks if self.encoding == UTF8 else _convert(chunks, self.encoding, self.path)
            )

    def close(self) -> None:
        """Closes the file."""
        self._raw.close()

    def head(self, enough: Callable[[bytearray], bool]) -> bytes:
        """The first bytes, without a UTF-8 mark: `enough`, and no fewer than the last time.

        They are not used up.
        """
        head, self._chunks = peek(self._chunks, lambda h: len(h) >= self._peeked and enough(h))
        self._peeked = len(head)
        return head.removeprefix(codecs.BOM_UTF8)

    def chunks(self) -> Chunks:
        """The content, exactly."""
        return _watch_utf8(self._chunks, self._not_utf8)

    def _not_utf8(self) -> None:
        self.encoding = "bytes"
        self.reading.warn_once(
            "encoding",
            f"{place(self.path)} is not UTF-8, and is taken as bytes. "
            "If it is text, --encoding (such as cp1252) converts it.",
        )

    def line_chunks(self) -> Chunks:
        """The content, cut anywhere but inside a CRLF, and with a line end after the last line."""
        pending, ended = b"", True
        for chunk in self.chunks():
            chunk = pending + chunk
            ended = chunk.endswith((b"\n", b"\r"))
            chunk, pending = (chunk[:-1], b"\r") if chunk.endswith(b"\r") else (chunk, b"")
            if chunk:
                yield chunk
        if pending or not ended:
            yield pending or b"\n"

    def lines(
        self, longest: int, too_long: Callable[[int], StreamFMError]
    ) -> Iterator[list[tuple[int, bytes]]]:
        """Lists of the lines that are not blank, each with its number and its line end."""
        partial, number = bytearray(), 1
        for chunk in self.line_chunks():
            *lines, last = (chunk + b".").splitlines(keepends=True)
            if lines:
                lines[0] = b"".join([partial, lines[0]])
                partial.clear()
            partial += last[:-1]
            numbered = []
            for line in lines:
                if len(line) > longest and len(line.rstrip(b"\r\n")) > longest:
                    raise too_long(number)
                if not (line := line.removeprefix(codecs.BOM_UTF8)).isspace():
                    numbered.append((number, line))
                number += 1
            if len(partial) > longest:
                raise too_long(number)
            if numbered:
                yield numbered

    def error(self, line: int | None, message: str) -> InputError:
        """An error that names this file and the line."""
        return InputError(f"{place(self.path, line)}: {message}")


def known_encoding(name: str | None) -> str | None:
    """The usual name of the encoding that the user asked for."""
    if name is None:
        return None
    try:
        "".encode(name)  # refuses codecs that are not for text, such as base64
        return codecs.lookup(name).name.removesuffix("-sig")
    except (LookupError, ValueError):
        raise UsageError(
            f"--encoding: '{printable(name)}' is unknown. Try utf-8, latin-1, cp1252 or utf-16-le."
        ) from None


def _find_encoding(chunks: Chunks, asked: str | None) -> tuple[str, Chunks]:
    """The encoding to read the chunks in, and the chunks again."""
    mark, chunks = peek_mark(chunks, tuple(_MARKS))
    return _MARKS[mark] if mark else asked or UTF8, chunks


def _convert(chunks: Chunks, encoding: str, path: str) -> Chunks:
    """The chunks in UTF-8."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    for chunk in chain(chunks, [b""]):
        try:
            converted = decoder.decode(chunk, not chunk).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].count(b"\n")
            raise InputError(
                f"{place(path, line)}: not valid {encoding}. Give the right --encoding; "
                "to index a binary file, give --format text --encoding utf-8."
            ) from error
        line += converted.count(b"\n")
        if converted:
            yield converted


def _watch_utf8(chunks: Chunks, report: Callable[[], None]) -> Chunks:
    """The chunks unchanged. Calls `report` once if they are not UTF-8."""
    decoder = codecs.getincrementaldecoder(UTF8)()
    chunk = b""
    try:
        for chunk in chunks:
            if not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk)
            yield chunk
        chunk = b""
        decoder.decode(chunk, True)
    except UnicodeDecodeError:
        report()
        if chunk:
            yield chunk
        yield from chunks
