"""JSON as rows: one object to a line, or the items of an array of any length."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from streamfm.inputs.bytes.document import Document
from streamfm.inputs.formats.rows import JsonNumber, Malformed, Row, keys_of

_DECODER = json.JSONDecoder(
    parse_int=JsonNumber, parse_float=JsonNumber, parse_constant=lambda _: None
)
_TOKEN = re.compile("[^ \t\r\n\ufeff]")
#: A fault this near the end of the text may be only a word, a number or an escape cut in two.
_LONGEST_TOKEN = 12
_CUT_SHORT = "the file is cut short inside the JSON. Fetch it again."
_TOO_DEEP = "the JSON is nested too deeply. Flatten it."

# What may come next.
_TOP, _FIRST_ITEM, _ITEM, _COMMA = range(4)


def first_object(text: bytes) -> dict[str, Any] | None:
    """The object that the text starts with, if it is whole."""
    try:
        entry = _DECODER.raw_decode(_decode(text))[0]
    except (ValueError, RecursionError):
        return None
    return entry if isinstance(entry, dict) else None


def first_keys(text: bytes) -> list[str]:
    """The keys of the first object, as far as the text shows them."""
    if entry := first_object(text.lstrip(b"[ \t\r\n")):
        return list(keys_of(entry))
    return list(dict.fromkeys(re.findall(r'[{,]\s*"([^"\\]{1,40})"\s*:', _decode(text))))


def line_rows(document: Document) -> Iterator[list[Row]]:
    """The objects of JSON Lines."""
    for lines in document.lines("JSON line"):
        yield [(number, _object(document, line), line) for number, line in lines]


def _object(document: Document, line: bytes) -> Any:
    try:
        entry = _DECODER.decode(_decode(line).rstrip("\r\n"))
    except RecursionError:
        return Malformed(_TOO_DEEP)
    except json.JSONDecodeError as error:
        is_open = line.lstrip().startswith(b"{") and not line.rstrip().endswith(b'"}')
        if document.lacks_line_end and is_open and _may_go_on(error):
            return Malformed(_CUT_SHORT)
        if not line.lstrip().startswith(b"["):
            advice = "Write one whole object to a line."
            return Malformed(_explain(error, f"column {error.pos + 1}", advice))
        entry = []
    if isinstance(entry, list):
        option = document.format_option
        return Malformed(f"this is not an object. For a JSON array, give {option} json.")
    if not isinstance(entry, dict):
        return Malformed("the JSON line is not an object. Write one {...} to a line.")
    return entry


def value_rows(document: Document) -> Iterator[list[Row]]:
    """The items of arrays, and objects that stand alone, however they are spread over lines."""
    document.unit = "entry"
    limit, keep = document.longest_entry, document.reading.keep_entries
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    parts: list[str] = []
    size = wanted = number = 0
    due, line, in_array = _TOP, 1, False
    for chunk in chain(document.chunks(), [b""]):
        parts.append(decoder.decode(chunk, not chunk))
        size += len(parts[-1])
        if chunk and size < wanted:  # so that a long entry is parsed only a few times over
            continue
        text, at = "".join(parts), 0
        rows: list[Row] = []
        try:
            while token := _TOKEN.search(text, at):
                at, mark = token.start(), token[0]
                if due == _TOP and mark == "[":
                    if not (in_array or number):
                        in_array = True
                        for writer in document.reading.writers:
                            writer.frame(b"[\n", b",\n", b"\n]\n")
                    due, at = _FIRST_ITEM, at + 1
                elif due in (_FIRST_ITEM, _COMMA) and mark == "]":
                    due, at = _TOP, at + 1
                elif due == _COMMA:
                    if mark != ",":
                        raise json.JSONDecodeError("Expecting ',' or ']'", text, at)
                    due, at = _ITEM, at + 1
                else:
                    entry, end = _DECODER.raw_decode(text, at)
                    if chunk and isinstance(entry, JsonNumber) and end + _LONGEST_TOKEN > len(text):
                        break
                    number += 1
                    if end - at > limit:
                        raise document.too_long(number, "JSON entry")
                    raw = text[at:end] + "\n" * (not in_array) if keep else ""
                    rows.append((number, entry, raw.encode("utf-8", "surrogateescape")))
                    due, at = _TOP if due == _TOP else _COMMA, end
            else:
                at = len(text)
        except RecursionError:
            raise document.error(number + 1, _TOO_DEEP) from None
        except json.JSONDecodeError as error:
            if not (chunk and _may_go_on(error)):
                ended = error.msg.startswith("Unterminated") or error.pos >= len(text.rstrip())
                where = f"line {line + error.lineno - 1}"
                reason = _CUT_SHORT if ended else _explain(error, where, "Mend the file.")
                raise document.error(number + 1, reason) from None
        line += text.count("\n", 0, at)
        parts, size = [text[at:]], len(text) - at
        wanted = min(2 * size, limit + 1)
        if size > limit:
            raise document.too_long(number + 1, "JSON entry")
        if not chunk and due != _TOP:
            raise document.error(None, _CUT_SHORT)
        if rows:
            yield rows


def _decode(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def _may_go_on(error: json.JSONDecodeError) -> bool:
    return error.msg.startswith("Unterminated") or error.pos + _LONGEST_TOKEN > len(error.doc)


def _explain(error: json.JSONDecodeError, where: str, advice: str) -> str:
    if re.search("[\udc80-\udcff]", error.doc):
        return "this is neither UTF-8 nor valid JSON. Give the file's --encoding."
    return f"malformed JSON ({error.msg.removesuffix(' at')} at {where}). {advice}"
