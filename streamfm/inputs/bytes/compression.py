"""Undoes gzip, bzip2, xz and zstd, which are known by their first bytes.

Every member of a file is read, the last one must be complete, and memory does not grow with the
ratio of compression. The libraries' incremental decompressors are used because their file objects
wait on a paused pipe, and zstandard's takes a truncated frame for a whole one.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from streamfm.errors import InputError, MemoryBudgetError
from streamfm.inputs.bytes.chunks import Chunks, peek, peek_mark
from streamfm.inputs.messages import place
from streamfm.inputs.options import Reading

_CODECS = {
    b"\x1f\x8b\x08": "gzip",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{bytes([0x50 + n]) + b"\x2a\x4d\x18": "zstd" for n in range(16)},  # a skippable frame
    **{
        b"BZh%d%s" % (level, first): "bzip2"
        for level in range(1, 10)
        for first in (b"1AY&SY", b"\x17rE8P\x90")  # a block, or the end of an empty file
    },
}
MARKS = tuple(_CODECS)
_SUFFIXES = {"gzip": ".gz", "bzip2": ".bz2", "xz": ".xz", "zstd": ".zst"}
_DEEPEST = 4
#: Bytes fed at a time. zstd's output cannot be limited, and 512 bytes may unpack to 16 MiB.
_FEED = {"gzip": 1 << 15, "bzip2": 1 << 15, "xz": 1 << 15, "zstd": 512}
_BGZIP_FIELD = b"BC\x02\0"
#: The first bytes of a member, which state its window.
_HEAD = 64
#: In xz, the stream's header and the first block's, as far as the size of LZMA2's dictionary.
_XZ_WINDOW = re.compile(rb"(?s).{14,}?\x21\x01([\x00-\x28])")
_ZSTD_LARGEST_WINDOW = 1 << 31


class WindowError(MemoryBudgetError):
    """A decompressor's window or a spreadsheet needs `needed` bytes, which is over the limit."""

    def __init__(self, message: str, needed: int) -> None:
        super().__init__(message, needed)  # both, so that it can be pickled
        self.needed = needed

    def __str__(self) -> str:
        return str(self.args[0])


def packing_of(mark: bytes, chunks: Chunks) -> tuple[str, Chunks]:
    """The usual suffix of the compression that starts with this mark, and all the chunks again."""
    head, chunks = peek(chunks, lambda head: len(head) >= 16)
    is_bgzip = _CODECS[mark] == "gzip" and head[12:16] == _BGZIP_FIELD
    return ".bgz" if is_bgzip else _SUFFIXES[_CODECS[mark]], chunks


def decompress(chunks: Chunks, path: str, reading: Reading) -> Chunks:
    """The content of a file that is plain, or compressed up to four times over."""
    for _ in range(_DEEPEST + 1):
        mark, chunks = peek_mark(chunks, MARKS)
        if mark is None:
            return chunks
        chunks = _gather(_members(chunks, _CODECS[mark], path, reading), reading.block_size)
    raise InputError(f"{place(path)}: compressed more than {_DEEPEST} times over. Unpack it first.")


class _Member:
    """One gzip member, bzip2 or xz stream, or zstd frame."""

    def __init__(self, codec: str, is_limited: bool) -> None:
        self.codec = codec
        self.engine, self.damage = _engine(codec, is_limited)
        self.head = b""
        self.made = 0

    def feed(self, data: bytes, size: int) -> Iterator[bytes]:
        self.head += data[: _HEAD - len(self.head)]
        if self.codec == "zstd":
            content = self.engine.decompress(data)
            yield from (content[at : at + size] for at in range(0, len(content), size))
            return
        while not self.engine.eof and (content := self.engine.decompress(data, size)):
            yield content
            data = self.engine.unconsumed_tail if self.codec == "gzip" else b""

    @cached_property
    def window(self) -> int:
        """The most content that the decompressor keeps. It is known once there is some output."""
        if self.codec == "zstd":
            import zstandard

            return int(zstandard.get_frame_parameters(self.head).window_size)
        match = _XZ_WINDOW.match(self.head) if self.codec == "xz" else None
        return (2 | (match[1][0] & 1)) << (match[1][0] // 2 + 11) if match else 0

    @property
    def may_be_last(self) -> bool:
        """Whether a whole file can end here. bgzip closes its files with an empty member."""
        is_bgzip = self.codec == "gzip" and self.head[12:16] == _BGZIP_FIELD
        return bool(self.engine.eof) and not (self.made and is_bgzip)


def _engine(codec: str, is_limited: bool) -> tuple[Any, type[Exception]]:
    """A fresh decompressor, and what it raises on damage."""
    if codec == "gzip":
        import zlib

        return zlib.decompressobj(16 + zlib.MAX_WBITS), zlib.error
    if codec == "bzip2":
        import bz2

        return bz2.BZ2Decompressor(), OSError
    if codec == "xz":
        import lzma

        return lzma.LZMADecompressor(lzma.FORMAT_XZ), lzma.LZMAError
    import zstandard

    largest = _ZSTD_LARGEST_WINDOW if is_limited else 0  # zero leaves the library its own limit
    return zstandard.ZstdDecompressor(max_window_size=largest).decompressobj(), zstandard.ZstdError


def _members(chunks: Chunks, codec: str, path: str, reading: Reading) -> Iterator[bytes]:
    """The content of all the members, in parts.

    An empty part comes before each read, which may block, so that `_gather` passes on what it has.
    """
    limit = reading.options.window_limit
    member, step = _Member(codec, limit is not None), _FEED[codec]
    try:
        for chunk in chunks:
            for at in range(0, len(chunk), step):
                data = chunk[at : at + step]
                while data := data.lstrip(b"\0") if member.engine.eof else data:  # padding
                    if member.engine.eof:
                        member = _Member(codec, limit is not None)
                    for content in member.feed(data, reading.block_size):
                        member.made += len(content)
                        reading.window = max(reading.window, member.window)
                        # A window takes memory only as it fills, so a small file always fits.
                        if limit is not None and min(member.made, member.window) > limit:
                            what = f"its {codec} window"
                            raise too_large(path, what, member.window, limit, "Unpack it first")
                        yield content
                    data = member.engine.unused_data if member.engine.eof else b""
            yield b""
    except member.damage as error:
        raise InputError(
            f"{place(path)}: the {codec} data is damaged or unsupported ({error}). "
            f"Test it with `{codec} -t`, and fetch it again or unpack it first."
        ) from error
    if not member.may_be_last:
        raise InputError(f"{place(path)}: the {codec} data is truncated. Fetch the file again.")


def too_large(path: str, what: str, needed: int, limit: int, advice: str) -> WindowError:
    """The error for `what` needing more memory than `window_limit` allows."""
    return WindowError(
        f"{place(path)}: {what} takes {needed / (1 << 20):,.0f} MiB, but the memory "
        f"budget leaves {limit / (1 << 20):,.0f} MiB for it. {advice}, or allow more.",
        needed,
    )


def _gather(parts: Iterator[bytes], size: int) -> Chunks:
    """Joins parts into chunks of at most `size`. An empty part ends a chunk early."""
    waiting: list[bytes] = []
    gathered = 0
    for part in parts:
        if gathered and (not part or gathered + len(part) > size):
            yield b"".join(waiting)
            waiting, gathered = [], 0
        if part:
            waiting.append(part)
            gathered += len(part)
