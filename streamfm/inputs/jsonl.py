"""JSON Lines: one object to a line, of which one string and the id are taken."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from streamfm.arrays import Strings
from streamfm.errors import InputError, StreamFMError, printable
from streamfm.inputs.document import Document
from streamfm.inputs.parse import Parsed

LONGEST_LINE = 64 << 20
_KEYS_SHOWN, _KEY_WIDTH = 12, 40
#: Numbers stay the bytes that were written, so an id such as 1.50 or 1e3 is not respelled.
_DECODER = json.JSONDecoder(parse_int=str.encode, parse_float=str.encode)


def has_field(line: bytes, fields: Sequence[str]) -> bool:
    """Whether the line is a JSON object with a string under one of the fields."""
    try:
        entry = _load(line)
    except (ValueError, RecursionError):
        return False
    return isinstance(entry, dict) and any(isinstance(entry.get(key), str) for key in fields)


def parse_jsonl(
    document: Document,
    fields: Sequence[str],
    *,
    trim: bool,
    numbered: bool,
    keep: bool = False,
    longest: int = LONGEST_LINE,
    too_long: Callable[[int], StreamFMError] | None = None,
) -> Iterator[Parsed]:
    """The string under the first of the fields that each line has.

    An entry without an id is named `path:number` if `numbered`, and otherwise by its string.
    A line of over `longest` bytes raises `too_long(number)`, if that is below our own limit.
    """

    def over_limit(number: int) -> InputError:
        limit = f"{LONGEST_LINE >> 20} MiB"
        return document.error(number, f"the JSON line is over the limit of {limit}. Split it up.")

    if too_long is None or longest >= LONGEST_LINE:
        longest, too_long = LONGEST_LINE, over_limit
    path = os.fsencode(document.path)
    for lines in document.lines(longest, too_long):
        texts, names = [], []
        for number, line in lines:
            try:
                text, name = _text_and_id(line, fields)
            except (ValueError, RecursionError) as error:
                raise document.error(number, _explain(error)) from None
            texts.append(text.strip() if trim else text)
            names.append(name or (b"%s:%d" % (path, number) if numbered else texts[-1]))
        packed, entries = Strings.of(texts), Strings.of(line * keep for _, line in lines)
        numbers = np.array([number for number, _ in lines], np.int64)
        yield Parsed(
            *(packed.data, packed.offsets[:-1], Strings.of(names), numbers),
            *(entries.data, entries.offsets[:-1]),
            unfinished=False,
        )


def _load(line: bytes) -> Any:
    return _DECODER.decode(line.decode("utf-8", "surrogateescape"))


def _text_and_id(line: bytes, fields: Sequence[str]) -> tuple[bytes, bytes | None]:
    entry = _load(line)
    if not isinstance(entry, dict):
        raise ValueError("the JSON line is not an object. Write one {...} to a line.")
    for key in fields:
        if key in entry:
            break
    else:
        wanted = " or ".join(f"'{printable(key)}'" for key in fields)
        keys = ", ".join(printable(key[:_KEY_WIDTH]) for key in islice(entry, _KEYS_SHOWN))
        more = ", ..." if len(entry) > _KEYS_SHOWN else ""
        raise ValueError(
            f"there is no field {wanted}. The keys are: {keys or 'none'}{more}. "
            "Choose one with --field."
        )
    text, name = entry[key], entry.get("id")
    if not isinstance(text, str):
        raise ValueError(f"the field '{printable(key)}' is not a string. Mend it, or use --field.")
    if not isinstance(name, str | bytes | None):
        name = json.dumps(name, ensure_ascii=False, default=json.loads)
    return _encode(text), _encode(name) if isinstance(name, str) else name


def _encode(text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # half a surrogate pair, as left by cutting text short
        return text.encode("utf-8", "surrogatepass")


def _explain(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        if error.doc.lstrip().startswith("["):
            return "this starts a JSON array, not JSON Lines. Convert it with `jq -c '.[]'`."
        if re.search("[\udc80-\udcff]", error.doc):
            return "the line is neither UTF-8 nor valid JSON. Give the file's --encoding."
        cause = f"{error.msg.removesuffix(' at')} at column {error.pos + 1}"
        return f"malformed JSON ({cause}). Write one whole object to a line."
    if isinstance(error, RecursionError):
        return "the JSON is nested too deeply. Flatten it."
    return str(error)
