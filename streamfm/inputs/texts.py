"""Texts from memory, as the records of a build or as named patterns."""

from __future__ import annotations

import asyncio
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Iterable,
    Iterator,
    Mapping,
)
from contextlib import closing
from typing import Any

from streamfm.arrays import Strings
from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.formats.rows import Row, encode
from streamfm.inputs.options import InputOptions, Reading
from streamfm.threads import Bridge

#: What a text costs beside its characters, so that a batch of empty ones is bounded too.
_OVERHEAD = 200
_PATTERN_BLOCK = 1 << 18  # small, because these blocks are made on the event loop


class Texts:
    """Records for `build_index`, or patterns for any query: texts, or pairs of (name, text).

    They come from an iterable or an async iterable, and a mapping gives its items. A text is `str`
    or `bytes`; None and NaN stand for an empty one. A record without a name is called `texts:1`,
    `texts:2` and so on, and a pattern without one is named by itself.
    """

    def __init__(self, items: Iterable[Any] | AsyncIterable[Any]) -> None:
        if isinstance(items, str | bytes | bytearray):
            raise TypeError("Texts takes a list of texts, not one text")
        if hasattr(items, "columns"):
            raise TypeError("Texts takes one column of a table; pick it, as in table['text']")
        if not isinstance(items, Iterable | AsyncIterable):
            raise TypeError(f"Texts takes an iterable of texts, not {type(items).__name__}")
        self.items = items.items() if isinstance(items, Mapping) else items

    async def __aiter__(self) -> AsyncGenerator[PatternBlock]:
        """The texts as blocks of patterns."""
        batch = _GatheredTexts(
            Document("texts", Reading(InputOptions(), block_size=_PATTERN_BLOCK))
        )
        if isinstance(self.items, AsyncIterable):
            items = aiter(self.items)
            while await batch.fill(items):
                yield _as_patterns(batch.take())
        else:
            for item in self.items:
                if batch.add(item):
                    yield _as_patterns(batch.take())
                    await asyncio.sleep(0)
        if rows := batch.take():
            yield _as_patterns(rows)


def _as_patterns(rows: list[Row]) -> PatternBlock:
    texts = [encode(entry["text"] or b"") for _, entry, _ in rows]
    names = (encode(row[1]["id"] or text) for row, text in zip(rows, texts, strict=True))
    return PatternBlock(Strings.of(texts), Strings.of(names))


def text_rows(
    document: Document, texts: Texts, loop: asyncio.AbstractEventLoop | None
) -> Iterator[list[Row]]:
    """The texts in batches. An async iterable is run on `loop`, or else on a loop of its own."""
    document.unit = "item"
    batch = _GatheredTexts(document)
    if isinstance(texts.items, AsyncIterable):
        items = aiter(texts.items)
        with closing(Bridge(document.check_stop, loop)) as bridge:
            while bridge.run(batch.fill(items)):
                yield batch.take()
    else:
        for item in texts.items:
            if batch.add(item):
                yield batch.take()
    yield batch.take()


class _GatheredTexts:
    """Gathers texts as rows, until they fill a block."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._rows: list[Row] = []
        self._count = self._size = 0

    def add(self, item: Any) -> bool:
        """Adds an item, and tells whether the batch is full."""
        self._document.check_stop()
        self._count += 1
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        name, text = map(_plain, item if is_pair else (None, item))
        if not (text is None or isinstance(text, str | bytes)):
            raise TypeError(
                f"Texts: item {self._count} is {type(text).__name__}, "
                "but must be str, bytes or (name, text)"
            )
        name = name if name is None or isinstance(name, bytes) else str(name)
        self._rows.append((self._count, {"id": name, "text": text}, b""))
        self._size += len(text or "") + _OVERHEAD
        return self._size >= self._document.reading.block_size

    async def fill(self, items: AsyncIterator[Any]) -> bool:
        """Adds items until the batch is full, and tells whether there may be more."""
        while True:
            try:
                item = await anext(items)
            except StopAsyncIteration:
                return False
            if self.add(item):
                return True

    def take(self) -> list[Row]:
        rows, self._rows, self._size = self._rows, [], 0
        return rows


def _plain(value: Any) -> Any:
    """A value from Arrow, numpy or pandas as a plain Python value. A missing one becomes None."""
    value = value.as_py() if hasattr(value, "as_py") else value
    if isinstance(value, str):
        return str.__str__(value) if type(value) is not str else value
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    is_missing = type(value).__name__ == "NAType" or (isinstance(value, float) and value != value)
    return None if is_missing else value
