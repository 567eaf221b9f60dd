"""Integers below 2**56, bit-packed in groups of 32, each group as wide as its largest value.

    | one byte per group: its width | 4 * width bytes per group, low bits first |

Reading and writing go by whole words, and may touch the eight bytes after the last group: a
checksum stands there in a piece, and `capacity` leaves room for them.

Where values are few, each is a *varint* instead: seven bits to a byte, the lowest first.
"""

from __future__ import annotations

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, leading_zeros, load_word, shift_right, store_word, unsigned

GROUP = 32
VARINT_BYTES = 7  #: the longest varint; it holds any row or position


def capacity(count: int) -> int:
    """Room enough to pack this many values."""
    return (count + GROUP) * 8


@inline
def pack(values: Ints, first: int, count: int, out: Bytes, at: int) -> int:
    """Packs `values[first:first + count]` at `out[at:]`, and returns where they end."""
    groups = (count + GROUP - 1) // GROUP
    cursor = at + groups
    for group in range(groups):
        start = first + group * GROUP
        size = min(GROUP, first + count - start)
        union = 0
        for i in range(size):
            union |= values[unsigned(start + i)]
        width = 64 - leading_zeros(union)
        out[at + group] = width
        pending = bits = 0
        for i in range(GROUP if width else 0):
            if i < size:
                pending |= values[unsigned(start + i)] << bits
            store_word(out, cursor, pending)
            bits += width
            cursor += bits >> 3
            pending = shift_right(pending, bits & ~7)
            bits &= 7
    return cursor


@inline
def packed_end(data: Bytes, at: int, end: int, count: int, widest: int) -> int:
    """Where this many packed values end, or -1 if that is past `end` or a group is too wide."""
    groups = (count + GROUP - 1) // GROUP
    if at + groups > end:
        return -1
    total = excess = 0
    for group in range(at, at + groups):
        total += data[unsigned(group)]
        excess |= widest - int(data[unsigned(group)])
    cursor = at + groups + 4 * total
    return cursor if cursor <= end and excess >= 0 else -1


@inline
def write_varint(out: Bytes, at: int, value: int) -> int:
    """Writes a varint at `out[at:]`, and returns where it ends."""
    while value >= 128:
        out[at] = (value & 127) | 128
        at, value = at + 1, value >> 7
    out[at] = value
    return at + 1


@inline
def read_varint(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The value, or -1 if it is too long or runs past `end`; and where it ends."""
    value = 0
    for i in range(min(VARINT_BYTES, end - at)):
        byte = int(data[unsigned(at + i)])
        value |= (byte & 127) << (7 * i)
        if byte < 128:
            return value, at + i + 1
    return -1, end


@inline
def unpack(data: Bytes, at: int, count: int, out: Ints, first: int, total: int) -> int:
    """Unpacks into `out[first:]`, filling whole groups, and returns where the packed ones end.

    If `total` is not negative, the values are differences: it gives their running sum from there.
    It checks nothing, so ask `packed_end` first.
    """
    groups = (count + GROUP - 1) // GROUP
    cursor = at + groups
    summing = total >= 0
    for group in range(groups):
        width = int(data[unsigned(at + group)])
        start = first + group * GROUP
        if width == 0:  # most groups of a table of text
            for i in range(GROUP):
                out[unsigned(start + i)] = total if summing else 0
            continue
        mask = (1 << width) - 1
        for i in range(GROUP):
            bit = i * width
            value = shift_right(load_word(data, cursor + (bit >> 3)), bit & 7) & mask
            total += value
            out[unsigned(start + i)] = total if summing else value
        cursor += 4 * width
    return cursor
