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
from streamfm.jit import lean_kernel, load_word, store_word, unsigned

_FIELDS = 3
_FAULT = "has impossible samples"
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
    total, fault = _count(chunk.data, chunk.offsets, section.shift)
    check(section, chunk, fault, _FAULT)
    fields = np.empty(_FIELDS * (total + GROUP), np.int64)
    fault = _decode(chunk.data, chunk.offsets, first_keys, section.shift, *regular, fields)
    check(section, chunk, fault, _FAULT)
    keys, values, _ = fields.reshape(_FIELDS, -1)[:, :total]
    return keys, values


def encode(kind: Kind, spacing: int, keys: Ints, values: Ints) -> bytes:
    """One piece. The keys count from its first."""
    usual_gap, unit = _regular(kind, spacing)
    fields = np.concatenate([np.diff(keys, prepend=0) ^ usual_gap, *np.divmod(values, unit)])
    out = np.empty(8 + _FIELDS * capacity(len(keys)), np.uint8)
    return out[: _encode(fields, len(keys), out)].tobytes()


def _regular(kind: int, spacing: int) -> tuple[int, int]:
    return (0, spacing) if kind == Kind.SUFFIX_SAMPLES else (spacing, 1)


@lean_kernel
def _encode(fields: Ints, count: int, out: Bytes) -> int:
    store_word(out, 0, count)
    at = 8
    for field in range(_FIELDS):
        at = pack(fields, field * count, count, out, at)
    return at


@lean_kernel
def _count(data: Bytes, offsets: Ints, shift: int) -> tuple[int, int]:
    """How many samples the pieces have, and the piece at fault or else -1."""
    total = 0
    for piece in range(len(offsets) - 1):
        at, end = offsets[piece] + 8, offsets[piece + 1] - CHECKSUM_BYTES
        count = load_word(data, offsets[piece]) if at <= end else -1
        for _ in range(_FIELDS):
            at = packed_end(data, at, end, count, _WIDEST) if 0 <= count <= 1 << shift else -1
            if at < 0:
                return total, piece
        total += count
    return total, -1


@lean_kernel
def _decode(
    data: Bytes, offsets: Ints, first_keys: Ints, shift: int, usual_gap: int, unit: int, out: Ints
) -> int:
    """Leaves the keys in the first third of `out`, and the values in the second.

    Returns the piece at fault, or else -1.
    """
    stride, first = len(out) // _FIELDS, 0
    for piece in range(len(first_keys)):
        count, at = load_word(data, offsets[piece]), offsets[piece] + 8
        for field in range(_FIELDS):
            at = unpack(data, at, count, out, field * stride + first, -1)
        key = least = first_keys[piece]
        last, excess = key + (1 << shift) - 1, 0  # negative once anything is out of its range
        for i in range(first, first + count):
            key += out[unsigned(i)] ^ usual_gap
            value = out[unsigned(stride + i)] * unit + out[unsigned(2 * stride + i)]
            excess |= (key - least) | (last - key) | (MAX_ROWS - 1 - value)
            out[unsigned(i)], out[unsigned(stride + i)], least = key, value, key + 1
        if excess < 0:
            return piece
        first += count
    return -1
