"""The codec of both kinds of samples: a sparse map from ascending keys to values.

Suffix samples map rows to positions, which are mostly multiples of the spacing. Inverse samples
map positions, mostly one spacing apart, to rows. What is regular packs to nothing:

    | count | gaps between keys, XOR the usual gap | values // unit | values % unit |
"""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Bytes, Ints
from streamfm.format.header import Kind, Section
from streamfm.format.packing import GROUP, capacity, pack, unpack
from streamfm.format.pieces import Chunk
from streamfm.jit import kernel, load_word, store_word


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece, and of what is made from it, at the usual spacing."""
    return 1 << section.shift


def decode(section: Section, chunk: Chunk) -> tuple[Ints, Ints]:
    """The keys and values of a chunk's pieces."""
    regular = _regular(section.kind, section.spacing)
    return _decode(chunk.data, chunk.offsets, chunk.numbers << section.shift, *regular)


def encode(kind: Kind, spacing: int, keys: Ints, values: Ints) -> bytes:
    """One piece. The keys count from its first."""
    usual_gap, unit = _regular(kind, spacing)
    fields = np.concatenate([np.diff(keys, prepend=0) ^ usual_gap, *np.divmod(values, unit)])
    out = np.empty(8 + 3 * capacity(len(keys)), np.uint8)
    return out[: _encode(fields, len(keys), out)].tobytes()


def _regular(kind: int, spacing: int) -> tuple[int, int]:
    return (0, spacing) if kind == Kind.SUFFIX_SAMPLES else (spacing, 1)


@kernel
def _encode(fields: Ints, count: int, out: Bytes) -> int:
    store_word(out, 0, count)
    at = 8
    for field in range(3):
        at = pack(fields, field * count, count, out, at)
    return at


@kernel
def _decode(
    data: Bytes, offsets: Ints, first_keys: Ints, usual_gap: int, unit: int
) -> tuple[Ints, Ints]:
    total = 0
    for piece in range(len(first_keys)):
        total += load_word(data, offsets[piece])
    stride = total + GROUP
    fields = np.empty(3 * stride, np.int64)
    keys, values, remainders = fields[:total], fields[stride : stride + total], fields[2 * stride :]
    first = 0
    for piece in range(len(first_keys)):
        count, at = load_word(data, offsets[piece]), offsets[piece] + 8
        for field in range(3):
            at = unpack(data, at, count, fields, field * stride + first, -1)
        key = first_keys[piece]
        for i in range(first, first + count):
            key += keys[i] ^ usual_gap
            keys[i] = key
            values[i] = values[i] * unit + remainders[i]
        first += count
    return keys, values
