"""One open input: read, decompressed and decoded, the same way for every format."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from threading import Event

from streamfm.errors import InputError, StreamFMError, UsageError, printable
from streamfm.inputs.chunks import Chunks, peek, place, read_chunks
from streamfm.inputs.decode import UTF8, convert, find_encoding, watch_utf8
from streamfm.inputs.decompress import decompress

Warn = Callable[[str], None]
ALPHABETS = ("dna", "protein", "bytes")
BLOCK_SIZE = 1 << 20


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
    warned: set[str] = field(default_factory=set)

    def warn_once(self, kind: str, message: str) -> None:
        """Gives the warning, unless one of its kind was given before."""
        if kind not in self.warned:
            self.warned.add(kind)
            self.warn(message)


class Document:
    """A file's content in UTF-8, to be read once. Nothing is read until it is asked for."""

    def __init__(self, path: str, reading: Reading, *, verbatim: bool = False) -> None:
        """With `verbatim`, what looks like a byte-order mark is content."""
        self.path = path
        self.reading = reading
        self.encoding = UTF8
        self._raw = read_chunks(path, reading.block_size, reading.stop)
        self._chunks = self._decode(verbatim)
        self._peeked = 0

    def _decode(self, verbatim: bool) -> Chunks:
        with closing(self._raw):
            chunks = decompress(self._raw, self.path, self.reading.block_size)
            if not verbatim:
                self.encoding, chunks = find_encoding(chunks, self.reading.encoding)
            yield from (
                chunks if self.encoding == UTF8 else convert(chunks, self.encoding, self.path)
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
        return watch_utf8(self._chunks, self._not_utf8)

    def _not_utf8(self) -> None:
        self.encoding = "bytes"
        self.reading.warn_once(
            "encoding",
            f"{place(self.path)} is not UTF-8, and is taken as bytes. "
            "If it is text, --encoding (such as cp1252) converts it.",
        )

    def line_chunks(self) -> Chunks:
        """The content, cut anywhere but inside a CRLF, and with a line end after the last line."""
        held, ended = b"", True
        for chunk in self.chunks():
            chunk = held + chunk
            ended = chunk.endswith((b"\n", b"\r"))
            chunk, held = (chunk[:-1], b"\r") if chunk.endswith(b"\r") else (chunk, b"")
            if chunk:
                yield chunk
        if held or not ended:
            yield held or b"\n"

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
