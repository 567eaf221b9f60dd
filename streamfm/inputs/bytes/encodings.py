"""Converts text to UTF-8, and notices where a file is not in the encoding that it is read in.

Each function passes chunks on as they come. A `Doubt` takes a kind of warning, and the words that
follow the file's name in it.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable
from itertools import chain

from streamfm.errors import InputError
from streamfm.inputs.bytes.chunks import Chunks
from streamfm.inputs.messages import place

Doubt = Callable[[str, str], None]

UTF8 = "utf-8"
BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: UTF8,
}
#: UTF-16 that is also valid UTF-8: four characters of ASCII, a line end of Windows, or the end of a
#: word in a script whose high byte is a control character, such as Greek, Cyrillic or Arabic.
_UTF16 = re.compile(
    rb"(?s)(?:[\t-\r -~]\0){4}|\r\0\n\0|\0\r\0\n"
    rb"|([\x01-\x06\t\x0e\x10]).\1(?:.\0[\r\n -@]|[\r\n -@]\0)"
)
#: A first word in such a script, which may be all that the file holds.
_UTF16_START = re.compile(rb"(?s)[^\0]?([\x03-\x06\x0e\x10])(?:[^\0-\x06]\1){3}")
_OVERLAP = 8
#: A line of UTF-16 that follows a line end is judged by this many bytes.
_JUDGED = 512
_LINE_ENDS = {"utf-16-le": b"\n\0", "utf-16-be": b"\0\n"}
_PLAIN_TEXT = re.compile(r"(?=.{3})[^\0-\x08\x0b\x0c\x0e-\x1a\ufffd]*")
_SPLIT_IT = "If the file was appended to in another encoding, split it there."


def convert(chunks: Chunks, encoding: str, path: str, doubt: Doubt) -> Chunks:
    """The chunks in UTF-8. Raises `InputError` where they are not valid in `encoding`."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    if encoding.startswith("utf-16"):
        chunks = _watch_for_utf8(chunks, encoding, doubt)
    for chunk in chain(chunks, [b""]):
        try:
            converted = decoder.decode(chunk, not chunk).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].count(b"\n")
            raise InputError(
                f"{place(path, line)}: not valid {encoding}. Give the right --encoding; "
                f"to index a binary file, give --format text --encoding utf-8. {_SPLIT_IT}"
            ) from error
        line += converted.count(b"\n")
        if converted:
            yield converted


def _watch_for_utf8(chunks: Chunks, encoding: str, doubt: Doubt) -> Chunks:
    """Chunks of UTF-16, unchanged. Warns of lines of UTF-8, which would decode as Chinese."""
    text, offset = b"", 0  # what is yet to be judged, and where that starts in the file
    for chunk in chain(chunks, [b""]):
        text += chunk
        if encoding == "utf-16" and len(text) >= 2:
            encoding = "utf-16-be" if text.startswith(codecs.BOM_UTF16_BE) else "utf-16-le"
        judged = max(0, len(text) - _JUDGED - 4) if chunk else len(text)
        line_end = _LINE_ENDS.get(encoding, b"\n\0")
        for match in re.finditer(line_end + rb"(?=([\t\r -\xff]{3}[^\0]{1,%d}))" % _JUDGED, text):
            if match.start() < judged and _is_utf8(match, encoding):
                doubt(
                    "UTF-8 in UTF-16",
                    f"is UTF-16, but from byte {offset + match.end():,} on it looks like UTF-8, "
                    f"which cannot be searched as it is read. {_SPLIT_IT}",
                )
                yield from filter(None, chain([chunk], chunks))
                return
        text, offset = text[judged:], offset + judged
        if chunk:
            yield chunk


def _is_utf8(match: re.Match[bytes], encoding: str) -> bool:
    """Whether the bytes up to the next zero are lines of UTF-8, and not characters of UTF-16."""
    run = match[1].partition(codecs.BOM_UTF16_LE)[0]
    ends_in_zero = match.string[match.end() + len(run) :][:1] == b"\0"
    if ends_in_zero and encoding == "utf-16-le":
        run = run[:-1]  # the low byte of a character of ASCII
    if ends_in_zero:  # a short line of Chinese or Japanese may be all ASCII by chance
        has_lines = run.endswith(b"\n") and (len(run) > 40 or bool(re.search(rb"[a-z]{4}", run)))
    else:
        has_lines = bool(re.search(rb"\n|[ ].", run))
    text = codecs.getincrementaldecoder(UTF8)("replace").decode(run)
    return has_lines and bool(_PLAIN_TEXT.fullmatch(text))


def watch_utf8(chunks: Chunks, doubt: Doubt, *, for_utf16: bool) -> Chunks:
    """The chunks unchanged. Warns where they first are not UTF-8, or look like UTF-16."""
    decoder = codecs.getincrementaldecoder(UTF8)()
    offset, before = 0, b""
    for chunk in chain(chunks, [b""]):
        invalid = None
        try:
            if not chunk.isascii() or decoder.getstate()[0]:
                decoder.decode(chunk, not chunk)
        except UnicodeDecodeError as error:
            invalid = error.start - (len(error.object) - len(chunk))
        if for_utf16 and (offset <= _OVERLAP or b"\0" in chunk or b"\0" in before):
            text = before + chunk[: None if invalid is None else invalid + _JUDGED]
            match = _UTF16_START.match(text) if offset <= _OVERLAP else None
            if match := match or _UTF16.search(
                text, max(0, text.find(0) - _OVERLAP) if 0 in text else len(text)
            ):
                for_utf16 = False
                doubt(
                    "UTF-16 in UTF-8",
                    f"looks like UTF-16 from about byte {offset - len(before) + match.start():,} "
                    "on, which cannot be searched as it is read. If all of it is, give --encoding "
                    f"utf-16-le or utf-16-be. {_SPLIT_IT}",
                )
        if invalid is not None:
            doubt(
                "encoding",
                f"is not UTF-8 at byte {offset + invalid:,}, and is taken as bytes. "
                "If it is text, --encoding (such as cp1252) converts it.",
            )
            yield from filter(None, chain([chunk], chunks))
            return
        offset, before = offset + len(chunk), (before + chunk[-_OVERLAP:])[-_OVERLAP:]
        if chunk:
            yield chunk
