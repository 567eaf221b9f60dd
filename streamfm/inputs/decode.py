"""Turns a file's encoding into UTF-8.

A byte-order mark wins over the `encoding` option. With neither, bytes pass unchanged, and the
caller is told if they are not UTF-8.
"""

from __future__ import annotations

import codecs
from collections.abc import Callable
from itertools import chain

from streamfm.errors import InputError, UsageError, printable
from streamfm.inputs.chunks import Chunks, peek_mark, place

UTF8 = "utf-8"
_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: UTF8,
}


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


def find_encoding(chunks: Chunks, asked: str | None) -> tuple[str, Chunks]:
    """The encoding to read the chunks in, and the chunks again."""
    mark, chunks = peek_mark(chunks, tuple(_MARKS))
    return _MARKS[mark] if mark else asked or UTF8, chunks


def convert(chunks: Chunks, encoding: str, path: str) -> Chunks:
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


def watch_utf8(chunks: Chunks, report: Callable[[], None]) -> Chunks:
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
