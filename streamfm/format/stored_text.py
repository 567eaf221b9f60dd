"""The codec of the stored text: a byte per position, and a zstd frame per piece."""

from __future__ import annotations

from streamfm.arrays import Bytes
from streamfm.format import frames
from streamfm.format.pieces import Chunk
from streamfm.format.sections import CHECKSUM_BYTES, Section


def decoded_bytes(section: Section) -> int:
    """The size of one decoded piece."""
    return 1 << section.shift


def decode(section: Section, chunk: Chunk) -> Bytes:
    """A chunk's pieces, end to end. The last piece of the section is padded with zeros."""
    listed = frames.none_for(chunk)
    listed[:, frames.START] = chunk.offsets[:-1]
    listed[:, frames.END] = chunk.offsets[1:] - CHECKSUM_BYTES
    listed[:, frames.SIZE] = 1 << section.shift
    return frames.expand(section, chunk, listed)
