"""Compares the values of fields, many at a time.

Text is ordered by its bytes. A *number* is a decimal with an optional sign, point and exponent of
up to nine digits, such as `-1.5e3`. Numbers are compared exactly, however many digits they have.
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings
from streamfm.jit import inline, lean_kernel, load_word, unsigned

_NO_NUMBER = 2  # in place of a sign
_PLUS, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b"+-.09eE"
_EXPONENT_DIGITS = 9
#: Its sign, its power of ten, and where its digits start and end, without leading zeros.
_Number = tuple[int, int, int, int]


def run_starts(values: Strings) -> Ints:
    """The places of the values that differ from the one before."""
    changes: Flags = np.ones(len(values), np.bool_)
    _mark_changes(values.data, values.offsets, changes)
    return np.flatnonzero(changes)


def compare(values: Strings, other: bytes) -> Ints:
    """-1, 0 or 1 for each value against the other: as numbers if both are, and else as text."""
    signs = np.empty(len(values), np.int64)
    _compare(values.data, values.offsets, Strings.of([other]).data, signs)
    return signs


def extremes(values: Strings) -> list[bytes]:
    """Up to seven of the values, which bound all of them in every order that a test uses.

    They are the least and greatest of the numbers, both as numbers and as text, the least and
    greatest of the other text, and the empty value if there is one.
    """
    places = np.full(6, -1)
    _find_extremes(values.data, values.offsets, places)
    found = {values[place] for place in places[places >= 0].tolist()}
    return sorted(found if values.lengths.all() else {b"", *found})


@inline
def _as_text(a: Bytes, at: int, end: int, b: Bytes, other: int, other_end: int) -> int:
    while at + 8 <= end and other + 8 <= other_end and load_word(a, at) == load_word(b, other):
        at, other = at + 8, other + 8
    while at < end and other < other_end:
        if a[unsigned(at)] != b[unsigned(other)]:
            return 1 if a[unsigned(at)] > b[unsigned(other)] else -1
        at, other = at + 1, other + 1
    return int(at < end) - int(other < other_end)


@inline
def _signed(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The sign that stands here, or 1, and where it ends."""
    if at < end and (data[at] == _PLUS or data[at] == _MINUS):
        return 1 if data[at] == _PLUS else -1, at + 1
    return 1, at


@inline
def _number(data: Bytes, at: int, end: int) -> _Number:
    sign, at = _signed(data, at, end)
    first, power, has_digit, has_point = -1, 0, False, False
    while at < end and (_ZERO <= data[at] <= _NINE or (data[at] == _POINT and not has_point)):
        if data[at] == _POINT:
            has_point = True
        else:
            has_digit, first = True, at if first < 0 and data[at] != _ZERO else first
            power += int(first >= 0 and not has_point) - int(first < 0 and has_point)
        at += 1
    last = at
    if at < end and (data[at] == _LOWER_E or data[at] == _UPPER_E):
        direction, digits = _signed(data, at + 1, end)
        at, exponent = digits, 0
        while at < min(end, digits + _EXPONENT_DIGITS) and _ZERO <= data[at] <= _NINE:
            at, exponent = at + 1, 10 * exponent + data[at] - _ZERO
        has_digit, power = has_digit and at > digits, power + direction * exponent
    if at < end or not has_digit:
        return _NO_NUMBER, 0, 0, 0
    return (sign, power, first, last) if first >= 0 else (0, 0, 0, 0)


@inline
def _as_numbers(a: Bytes, one: _Number, b: Bytes, two: _Number) -> int:
    (sign, power, at, end), (other_sign, other_power, other, other_end) = one, two
    if sign != other_sign:
        return 1 if sign > other_sign else -1
    if power != other_power:
        return sign if power > other_power else -sign
    while at < end or other < other_end:
        at += at < end and a[at] == _POINT
        other += other < other_end and b[other] == _POINT
        digit = a[at] if at < end else _ZERO
        other_digit = b[other] if other < other_end else _ZERO
        if digit != other_digit:
            return sign if digit > other_digit else -sign
        at, other = at + 1, other + 1
    return 0


@lean_kernel
def _mark_changes(data: Bytes, offsets: Ints, changes: Flags) -> None:
    for i in range(1, len(changes)):
        before, start, end = offsets[i - 1], offsets[i], offsets[i + 1]
        if start - before == end - start:
            changes[i] = _as_text(data, before, start, data, start, end) != 0


@lean_kernel
def _compare(data: Bytes, offsets: Ints, other: Bytes, signs: Ints) -> None:
    other_number = _number(other, 0, len(other))
    for i in range(len(signs)):
        start, end = offsets[i], offsets[i + 1]
        number = other_number if other_number[0] == _NO_NUMBER else _number(data, start, end)
        if number[0] == _NO_NUMBER:
            signs[i] = _as_text(data, start, end, other, 0, len(other))
        else:
            signs[i] = _as_numbers(data, number, other, other_number)


@lean_kernel
def _find_extremes(data: Bytes, offsets: Ints, places: Ints) -> None:
    """`places` gets three pairs of least and greatest: text, numbers as text, and numbers."""
    for i in range(len(offsets) - 1):
        start, end = offsets[i], offsets[i + 1]
        number = _number(data, start, end)
        first, last = (0, 2 * (start < end)) if number[0] == _NO_NUMBER else (2, 6)
        for slot in range(first, last):
            best = i if places[slot] < 0 else places[slot]
            if slot < 4:
                sign = _as_text(data, start, end, data, offsets[best], offsets[best + 1])
            else:
                sign = _as_numbers(
                    data, number, data, _number(data, offsets[best], offsets[best + 1])
                )
            places[slot] = i if sign == 2 * (slot & 1) - 1 else best
