"""Undoes gzip, bzip2, xz and zstd, known by content.

Every member of a file is read, the last one must be complete, and memory does not grow with the
ratio of compression. The libraries' incremental decompressors are used because their file objects
wait on a paused pipe, and zstandard's takes a truncated frame for a whole one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from streamfm.errors import InputError
from streamfm.inputs.chunks import Chunks, peek_mark, place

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
_DEEPEST = 4
#: Bytes fed at a time. zstd cannot be told to stop early, and may make 16 MiB of its 512.
_FEED = {"gzip": 1 << 15, "bzip2": 1 << 15, "xz": 1 << 15, "zstd": 512}
_BGZIP_FIELD, _BGZIP_HEAD = b"BC\x02\0", 16


def decompress(chunks: Chunks, path: str, size: int) -> Chunks:
    """The content, in chunks of about `size`, of a file that is plain or compressed, even twice."""
    for _ in range(_DEEPEST + 1):
        mark, chunks = peek_mark(chunks, MARKS)
        if mark is None:
            return chunks
        chunks = _gather(_members(chunks, _CODECS[mark], path, size), size)
    raise InputError(f"{place(path)}: compressed more than {_DEEPEST} times over. Unpack it first.")


class _Member:
    """One gzip member, bzip2 or xz stream, or zstd frame."""

    def __init__(self, codec: str) -> None:
        self.codec = codec
        self.engine, self.damage = _engine(codec)
        self.head = b""
        self.empty = True

    def feed(self, data: bytes, size: int) -> Iterator[bytes]:
        self.head += data[: _BGZIP_HEAD - len(self.head)]
        if self.codec == "zstd":
            content = self.engine.decompress(data)
            yield from (content[at : at + size] for at in range(0, len(content), size))
            return
        while not self.engine.eof and (content := self.engine.decompress(data, size)):
            self.empty = False
            yield content
            data = self.engine.unconsumed_tail if self.codec == "gzip" else b""

    @property
    def may_be_last(self) -> bool:
        """Whether a whole file can end here. bgzip closes its files with an empty member."""
        is_bgzip = self.codec == "gzip" and self.head[12:] == _BGZIP_FIELD
        return bool(self.engine.eof) and (self.empty or not is_bgzip)


def _engine(codec: str) -> tuple[Any, type[Exception]]:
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

    return zstandard.ZstdDecompressor().decompressobj(), zstandard.ZstdError


def _members(chunks: Chunks, codec: str, path: str, size: int) -> Iterator[bytes]:
    """The content of all the members, with an empty piece wherever reading on might wait."""
    member, step = _Member(codec), _FEED[codec]
    try:
        for chunk in chunks:
            for at in range(0, len(chunk), step):
                data = chunk[at : at + step]
                while data := data.lstrip(b"\0") if member.engine.eof else data:  # padding
                    if member.engine.eof:
                        member = _Member(codec)
                    yield from member.feed(data, size)
                    data = member.engine.unused_data if member.engine.eof else b""
            yield b""
    except member.damage as error:
        raise InputError(
            f"{place(path)}: the {codec} data is damaged or unsupported ({error}). "
            f"Test it with `{codec} -t`, and fetch it again or unpack it first."
        ) from error
    if not member.may_be_last:
        raise InputError(f"{place(path)}: the {codec} data is truncated. Fetch the file again.")


def _gather(pieces: Iterator[bytes], size: int) -> Chunks:
    """Joins pieces into chunks of at most `size`. An empty piece ends a chunk early."""
    parts: list[bytes] = []
    held = 0
    for piece in pieces:
        if held and (not piece or held + len(piece) > size):
            yield b"".join(parts)
            parts, held = [], 0
        if piece:
            parts.append(piece)
            held += len(piece)
