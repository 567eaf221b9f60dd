"""Turns the patterns that a caller gives, one by one or in bulk, into blocks."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Iterable

from streamfm.arrays import Strings
from streamfm.inputs import PatternBlock

Pattern = str | bytes | bytearray | memoryview
#: The command line passes whole blocks, so that Python never sees its patterns one by one.
Patterns = Iterable[Pattern | PatternBlock] | AsyncIterable[Pattern | PatternBlock]
_BLOCK_BYTES = 1 << 18


async def blocks_of(patterns: Patterns) -> AsyncGenerator[PatternBlock]:
    if isinstance(patterns, Pattern):
        raise TypeError("expected a list of patterns, but got one pattern; put it in a list")
    packer = _Packer()
    if isinstance(patterns, AsyncIterable):
        async for pattern in patterns:
            for block in packer.add(pattern):
                yield block
    else:
        for pattern in patterns:
            for block in packer.add(pattern):
                yield block
                await asyncio.sleep(0)
    for block in packer.flush():
        yield block


class _Packer:
    """Packs single patterns into blocks."""

    def __init__(self) -> None:
        self._patterns: list[bytes] = []
        self._size = 0

    def add(self, pattern: Pattern | PatternBlock) -> list[PatternBlock]:
        if isinstance(pattern, PatternBlock):
            return [*self.flush(), pattern]
        self._patterns.append(data := as_bytes(pattern))
        self._size += len(data) + 40
        return self.flush() if self._size >= _BLOCK_BYTES else []

    def flush(self) -> list[PatternBlock]:
        packed = Strings.of(self._patterns)
        self._patterns, self._size = [], 0
        return [PatternBlock(packed, packed, None)] if len(packed) else []


def as_bytes(text: Pattern) -> bytes:
    """A pattern or a name as bytes. A `str` is encoded as UTF-8."""
    if isinstance(text, str):
        try:
            return text.encode(errors="surrogateescape")
        except UnicodeEncodeError:
            return text.encode(errors="surrogatepass")
    if isinstance(text, Pattern):
        return bytes(text)
    raise TypeError(f"expected str or bytes, not {type(text).__name__}")
