"""Writes the stored text, while the input is read."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from zstandard import ZstdCompressor

from streamfm.arrays import Bytes
from streamfm.format import codecs, packed_text
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header, codecs_for
from streamfm.format.pieces import Chunk
from streamfm.format.sections import Codec, Kind
from streamfm.indexer.layout import Layout
from streamfm.indexer.write.sections import Spool

#: Higher levels of zstd gain a tenth on text. On sequences they gain little, and take far longer.
_TEXT_LEVEL, _SEQUENCE_LEVEL = 9, 3


class TextWriter:
    """Encodes the text a piece at a time, into a spool at `path`."""

    def __init__(self, layout: Layout, alphabet: Alphabet, path: Path) -> None:
        self._spool, self._size = Spool(path), 1 << layout.text_shift
        self._compressor = ZstdCompressor(
            _TEXT_LEVEL if alphabet.kind == "bytes" else _SEQUENCE_LEVEL
        )
        self._codec = codecs_for(Kind.TEXT, alphabet)[0]
        self._pending = bytearray()

    def continue_from(self, old: Header, chunks: Iterable[Chunk]) -> None:
        """Takes an old index's text, in pieces of the same size. Most are copied as they are."""
        section = old[Kind.TEXT]
        for chunk in chunks:
            for place, payload in enumerate(chunk.payloads()):
                left = old.extent - int(chunk.numbers[place]) * self._size
                if left >= self._size and section.codec == self._codec:
                    self._spool.add(bytes(payload))
                else:
                    self.add(codecs.decode(section, chunk.slice(place, place + 1))[:left])

    def add(self, text: Bytes) -> None:
        """Takes the bytes of the next positions."""
        self._pending += text.data
        while len(self._pending) >= self._size:
            piece, compress = self._pending[: self._size], self._compressor.compress
            if self._codec == Codec.PACKED_TEXT:
                self._spool.add(packed_text.encode(np.frombuffer(piece, np.uint8), compress))
            else:
                self._spool.add(compress(piece))
            del self._pending[: self._size]

    def finish(self) -> None:
        """Pads the last piece, and leaves them all in the file."""
        self.add(np.zeros(self._size - len(self._pending), np.uint8))
        self._spool.flush()
