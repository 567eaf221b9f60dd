"""Decompresses many zstd frames with one call, straight into the place where they are wanted."""

from __future__ import annotations

import threading

import numpy as np
from zstandard import ZstdDecompressor, ZstdError

from streamfm.arrays import Bytes, Ints
from streamfm.format.pieces import Chunk, bad_piece
from streamfm.format.sections import MAX_SHIFT, Section
from streamfm.jit import inline, lean_kernel, load_word, unsigned

#: The columns of a list of frames, which has a row per piece. A size of 0 stands for no frame.
START, END, SIZE = range(3)

_MAGIC = 0xFD2FB528
_LEAST_FRAME = 9  # its header and that of one block
_local = threading.local()


def none_for(chunk: Chunk) -> Ints:
    """A list with a row for each piece and no frame yet, for a kernel to fill with `note`."""
    return np.zeros((len(chunk), 3), np.int64)


@inline
def note(frames: Ints, piece: int, start: int, end: int, size: int) -> None:
    """Lists a piece's frame. At least eight bytes must follow its end."""
    frames[piece, START], frames[piece, END], frames[piece, SIZE] = start, end, size


def expand(section: Section, chunk: Chunk, frames: Ints, out: Bytes | None = None) -> Bytes:
    """The contents of the frames, end to end, at the start of `out` if that is given."""
    joined = np.empty(chunk.offsets[-1] - chunk.offsets[0], np.uint8)
    length, size, fault = _join(chunk.data, frames, joined)
    out = np.empty(size, np.uint8) if out is None else out[:size]
    if fault >= 0:
        raise bad_piece(section, chunk.numbers[fault], "has a zstd frame of the wrong size")
    if size and not _fills(joined[:length], out):
        for piece in range(len(chunk) if len(chunk) > 1 else 0):  # to name the one at fault
            expand(section, chunk.slice(piece, piece + 1), frames[piece : piece + 1])
        raise bad_piece(section, chunk.numbers[0], "has a broken zstd frame")
    return out


def _fills(frames: Bytes, out: Bytes) -> bool:
    """Whether the frames fill `out` exactly. zstd itself checks the size that each one states."""
    try:
        decompressor: ZstdDecompressor = _local.decompressor
    except AttributeError:
        decompressor = _local.decompressor = ZstdDecompressor(max_window_size=1 << MAX_SHIFT)
    try:
        reader = decompressor.stream_reader(frames.data, len(frames), read_across_frames=True)
        return reader.readinto(out.data) == len(out) and not reader.read(1)
    except ZstdError:
        return False


@inline
def _stated_size(data: Bytes, start: int, end: int) -> int:
    """The size of the content by the frame's header (RFC 8878, 3.1.1.1), or -1."""
    if end - start < _LEAST_FRAME or load_word(data, start) & 0xFFFFFFFF != _MAGIC:
        return -1
    descriptor = int(data[start + 4])
    width, single_segment, dictionary = 1 << (descriptor >> 6), descriptor >> 5 & 1, descriptor & 3
    if dictionary or (width == 1 and not single_segment):
        return -1
    word = load_word(data, start + 6 - single_segment)
    return word if width == 8 else (word & ((1 << (8 * width)) - 1)) + 256 * (width == 2)


@lean_kernel
def _join(data: Bytes, frames: Ints, joined: Bytes) -> tuple[int, int, int]:
    """Lays the frames end to end. Returns their length, their contents' and one at fault or -1."""
    length = size = 0
    for piece in range(len(frames)):
        if frames[piece, SIZE]:
            start, end = frames[piece, START], frames[piece, END]
            if _stated_size(data, start, end) != frames[piece, SIZE]:
                return 0, 0, piece
            for at in range(end - start):
                joined[unsigned(length + at)] = data[unsigned(start + at)]
            length, size = length + end - start, size + frames[piece, SIZE]
    return length, size, -1
