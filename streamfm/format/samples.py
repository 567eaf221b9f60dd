"""The codec of both kinds of samples: a sparse map from ascending keys to values.

Suffix samples map rows to positions, which are mostly multiples of the spacing. Inverse samples
map positions, mostly one spacing apart, to rows. What is regular packs to nothing:

    | count | gaps between keys, XOR the usual gap | values // unit | values % unit |
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.packing import GROUP, capacity, pack, packed_end, unpack
from streamfm.format.pieces import Chunk, check
from streamfm.format.sections import CHECKSUM_BYTES, MAX_ROWS, USUAL_SAMPLE_SPACING, Kind, Section
from streamfm.jit import kernel, load_word, store_word, unsigned

_FIELDS = 3
_WIDEST = MAX_ROWS.bit_length() - 1  # so that no sum or product overflows


def decoded_bytes(section: Section) -> int:
    """About the memory that one piece takes when it is decoded and used.

    Text with many short segments has more samples, which only `stated_bytes` can tell.
    """
    return (USUAL_SAMPLE_SPACING << section.shift) // min(section.spacing, USUAL_SAMPLE_SPACING)


def stated_bytes(section: Section, chunk: Chunk) -> Ints:
    """The memory that decoding each piece takes, going by the count that it states."""
    counts = [int.from_bytes(payload[:8], "little") for payload in chunk.payloads()]
    return np.array([8 * _FIELDS * min(count, 1 << section.shift) for count in counts], np.int64)


def decode(section: Section, chunk: Chunk) -> tuple[Ints, Ints]:
    """The keys and values of a chunk's pieces. Keys ascend, and lie inside their piece."""
    regular = _regular(section.kind, section.spacing)
    first_keys = chunk.numbers << section.shift
    keys, values, fault = _decode(chunk.data, chunk.offsets, first_keys, section.shift, *regular)
    check(section, chunk, fault, "has impossible samples")
    return keys, values


def encode(kind: Kind, spacing: int, keys: Ints, values: Ints) -> bytes:
    """One piece. The keys count from its first."""
    usual_gap, unit = _regular(kind, spacing)
    fields = np.concatenate([np.diff(keys, prepend=0) ^ usual_gap, *np.divmod(values, unit)])
    out = np.empty(8 + _FIELDS * capacity(len(keys)), np.uint8)
    return out[: _encode(fields, len(keys), out)].tobytes()


def _regular(kind: int, spacing: int) -> tuple[int, int]:
    return (0, spacing) if kind == Kind.SUFFIX_SAMPLES else (spacing, 1)


@kernel
def _encode(fields: Ints, count: int, out: Bytes) -> int:
    store_word(out, 0, count)
    at = 8
    for field in range(_FIELDS):
        at = pack(fields, field * count, count, out, at)
    return at


@kernel
def _decode(
    data: Bytes, offsets: Ints, first_keys: Ints, shift: int, usual_gap: int, unit: int
) -> tuple[Ints, Ints, int]:
    """The keys, the values, and the piece at fault or else -1."""
    total = 0
    for piece in range(len(first_keys)):
        at, end = offsets[piece] + 8, offsets[piece + 1] - CHECKSUM_BYTES
        count = load_word(data, offsets[piece]) if at <= end else -1
        for _ in range(_FIELDS):
            at = packed_end(data, at, end, count, _WIDEST) if 0 <= count <= 1 << shift else -1
            if at < 0:
                return first_keys[:0], first_keys[:0], piece
        total += count
    stride = total + GROUP
    fields = np.empty(_FIELDS * stride, np.int64)
    keys, values, remainders = fields[:total], fields[stride : stride + total], fields[2 * stride :]
    first = 0
    for piece in range(len(first_keys)):
        count, at = load_word(data, offsets[piece]), offsets[piece] + 8
        for field in range(_FIELDS):
            at = unpack(data, at, count, fields, field * stride + first, -1)
        key = least = first_keys[piece]
        last, excess = key + (1 << shift) - 1, 0  # negative once anything is out of its range
        for i in range(first, first + count):
            key += keys[unsigned(i)] ^ usual_gap
            value = values[unsigned(i)] * unit + remainders[unsigned(i)]
            excess |= (key - least) | (last - key) | (MAX_ROWS - 1 - value)
            keys[unsigned(i)], values[unsigned(i)], least = key, value, key + 1
        if excess < 0:
            return keys, values, piece
        first += count
    return keys, values, -1
