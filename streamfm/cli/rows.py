"""Formats columns of numbers and strings as rows, with one kernel for every kind of output.

A row is literals and fields in turn. Whatever the bytes of a string, its escaped form is valid
UTF-8 with no control character, and the bytes can be had back from it.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamfm.arrays import SCALE, Bytes, Column, Fractions, Ints, Picked, Strings
from streamfm.jit import inline, lean_kernel, load_word, store_word, trailing_zeros, unsigned
from streamfm.session.results import FIELD

INTEGER, FRACTION, RAW, TSV, JSON = range(5)

_SLICE_ROWS = 1 << 14
_SLICE_BYTES = 1 << 20
_WIDEST_NUMBER = 21
_WIDEST_ESCAPE = 6
_NO_TEXT = np.empty(0, np.uint8)
_ONES = 0x0101010101010101
_HIGH_BITS = 0x8080808080808080 - (1 << 64)
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)
_TAB, _LINE_FEED, _RETURN, _SPACE, _QUOTE, _BACKSLASH, _DELETE = b'\t\n\r "\\\x7f'
_T, _N, _R, _U, _X, _ZERO, _POINT = b"tnrux0."


def table(columns: Mapping[str, Column], as_json: bool) -> Iterator[memoryview]:
    """Tab-separated rows, or JSON Lines with these keys. See `render` for the slices."""
    if not as_json:
        return render(["", *["\t"] * (len(columns) - 1), "\n"], list(columns.values()), TSV)
    literals, nested = ["{"], False
    for key, column in columns.items():
        literals[-1] += ", " * (len(literals) > 1)
        if key.startswith(FIELD) and not nested:  # the fields come last
            literals[-1], nested = literals[-1] + '"fields": {', True
        quote = '"' if isinstance(column, Strings | Picked) else ""
        literals[-1] += f"{json.dumps(key.removeprefix(FIELD))}: {quote}"
        literals.append(quote)
    literals[-1] += "}" * nested + "}\n"
    return render(literals, list(columns.values()), JSON)


def render(literals: Sequence[str], columns: Sequence[Column], style: int) -> Iterator[memoryview]:
    """Whole rows, about a megabyte at a time. A slice is valid until the next is asked for.

    There is one more literal than columns. Strings are escaped in `style`: RAW, TSV or JSON.
    """
    packed = Strings.of([*(literal.encode() for literal in literals), bytes(8)])
    kinds, texts = np.full(len(columns), style, np.int64), [_NO_TEXT] * len(columns)
    for field, column in enumerate(columns):
        if isinstance(column, Strings | Picked):
            texts[field] = (column if isinstance(column, Strings) else column.strings).data
        else:
            kinds[field] = FRACTION if isinstance(column, Fractions) else INTEGER
    leader, out = columns[0], _NO_TEXT
    count = len(leader[-1] if isinstance(leader, Picked | Fractions) else leader)
    for first in range(0, count, _SLICE_ROWS):
        cells = _cells(columns, first, min(first + _SLICE_ROWS, count))
        longest = int((cells[:, 1] - cells[:, 0]).max(axis=1).sum())
        text = _joined(texts, cells)
        widest = len(packed.data) + len(columns) * _WIDEST_NUMBER + longest * _WIDEST_ESCAPE
        if len(out) < _SLICE_BYTES + widest:
            out = np.empty(_SLICE_BYTES + widest, np.uint8)
        row = 0
        while row < cells.shape[2]:
            row, size = _fill(out, row, packed.data, packed.offsets, kinds, cells, text)
            yield out[:size].data


def _joined(texts: Sequence[Bytes], cells: Ints) -> Bytes:
    """What these cells use of each field's text, end to end. Moves the cells to match."""
    parts, size = [], 0
    for text, own in zip(texts, cells, strict=True):
        if text is not _NO_TEXT:
            start, end = own[0].min(), own[1].max()
            own += size - start
            parts.append(text[start:end])
            size += end - start
    return parts[0] if len(parts) == 1 else np.concatenate([_NO_TEXT, *parts])


def _cells(columns: Sequence[Column], first: int, last: int) -> Ints:
    """By field, a row of starts in its text and a row of ends. A number stands in both."""
    cells = np.empty((len(columns), 2, last - first), np.int64)
    for own, column in zip(cells, columns, strict=True):
        if isinstance(column, Strings):
            own[0], own[1] = column.offsets[first:last], column.offsets[first + 1 : last + 1]
        elif isinstance(column, Picked):
            which, offsets = column.which[first:last], column.strings.offsets
            own[0], own[1] = offsets[which], offsets[which + 1]
        else:
            own[:] = (column.scaled if isinstance(column, Fractions) else column)[first:last]
    return cells


@lean_kernel
def _fill(
    out: Bytes,
    row: int,
    literals: Bytes,
    cuts: Ints,
    kinds: Ints,
    cells: Ints,
    text: Bytes,
) -> tuple[int, int]:
    """Writes rows until a slice is full. Returns the next row, and the bytes written."""
    at = 0
    while row < cells.shape[2] and at < _SLICE_BYTES:
        for field in range(len(kinds)):
            at = _put_literal(out, at, literals, cuts[field], cuts[field + 1])
            at = _put_field(out, at, kinds[field], text, field, cells, row)
        at = _put_literal(out, at, literals, cuts[len(kinds)], cuts[len(kinds) + 1])
        row += 1
    return row, at


@inline
def _put_literal(out: Bytes, at: int, literals: Bytes, start: int, end: int) -> int:
    """Copies whole words, so both arrays have eight bytes to spare."""
    while end - start > 8:
        store_word(out, at, load_word(literals, start))
        at, start = at + 8, start + 8
    store_word(out, at, load_word(literals, start))
    return at + end - start


@inline
def _put_field(
    out: Bytes, at: int, kind: int, text: Bytes, field: int, cells: Ints, row: int
) -> int:
    value = cells[field, 0, row]
    if kind == INTEGER:
        return _put_number(out, at, value, 1)
    if kind == FRACTION:
        at = _put_number(out, at, value // SCALE, 1)
        out[at] = _POINT
        return _put_number(out, at + 1, value % SCALE, 4)
    return _put_string(out, at, text, value, cells[field, 1, row], kind)


@inline
def _put_number(out: Bytes, at: int, value: int, least_digits: int) -> int:
    digits, rest = 1, value
    while rest >= 10:
        digits, rest = digits + 1, rest // 10
    end = place = at + max(digits, least_digits)
    while place > at:
        place -= 1
        out[unsigned(place)] = _ZERO + value % 10
        value //= 10
    return end


@inline
def _put_string(out: Bytes, at: int, text: Bytes, start: int, end: int, style: int) -> int:
    while start < end:
        if start + 8 <= len(text):  # eight ordinary bytes at a time
            word = load_word(text, start)
            store_word(out, at, word)
            if style == RAW or not _special_bytes(word):
                at, start = at + min(8, end - start), start + 8
                continue
            plain = min(trailing_zeros(_special_bytes(word)) >> 3, end - start)
            at, start = at + plain, start + plain
            if start == end:
                break
        length = 1 if style == RAW else _character_length(text, start, end)
        if style != RAW and _needs_escape(text, start, length, style):
            if style == JSON and length == 2:  # a C1 control, whose code is its second byte
                start += 1
            at = _put_escape(out, at, text[start], style, length > 0)
            start += 1
        else:
            for i in range(length):
                out[at + i] = text[start + i]
            at, start = at + length, start + length
    return at


@inline
def _special_bytes(word: int) -> int:
    """Flags bytes that are not printable ASCII, or are `"` or `\\`. The lowest flag is exact."""
    outside = (word - _SPACE * _ONES) | (word + _ONES) | word
    quoting = ((word ^ _QUOTE * _ONES) - _ONES) | ((word ^ _BACKSLASH * _ONES) - _ONES)
    return (outside | quoting) & _HIGH_BITS


@inline
def _character_length(text: Bytes, start: int, end: int) -> int:
    """The length of the UTF-8 character that starts here, or 0 if none does."""
    lead = text[start]
    if lead < 0x80:
        return 1
    length = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    if not 0xC2 <= lead <= 0xF4 or start + length > end:
        return 0
    # The second byte rules out overlong forms, surrogates and codes past U+10FFFF.
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    for i in range(start + 1, start + length):
        if not low <= text[i] <= high:
            return 0
        low, high = 0x80, 0xBF
    return length


@inline
def _needs_escape(text: Bytes, start: int, length: int, style: int) -> bool:
    byte = int(text[start])
    if length == 1:
        return byte < _SPACE or byte in (_DELETE, _BACKSLASH) or (byte == _QUOTE and style == JSON)
    return length == 0 or (byte == 0xC2 and text[start + 1] < 0xA0)


@inline
def _put_escape(out: Bytes, at: int, byte: int, style: int, is_character: bool) -> int:
    out[at] = _BACKSLASH
    letter = _T if byte == _TAB else _N if byte == _LINE_FEED else _R if byte == _RETURN else byte
    if _SPACE <= letter < _DELETE:
        out[at + 1] = letter
        return at + 2
    out[at + 1], digits = (_U, 4) if style == JSON else (_X, 2)
    code = byte if is_character else 0xDC00 + byte
    for digit in range(digits):
        out[at + 2 + digit] = _HEX[code >> 4 * (digits - 1 - digit) & 15]
    return at + 2 + digits
