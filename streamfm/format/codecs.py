"""The decoder of each codec. `header.CODECS` says which codecs a section may have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from streamfm.format import bwt, records, samples, tables
from streamfm.format.header import Codec, Section
from streamfm.format.pieces import Chunk


class Decoder(NamedTuple):
    """How the pieces of one codec are read."""

    decoded_bytes: Callable[[Section], int]  #: about the size of one decoded piece
    decode: Callable[[Section, Chunk], Any]  #: a verified chunk, as the searches take it


def _into_new(module: Any) -> Decoder:
    def decode_chunk(section: Section, chunk: Chunk) -> Any:
        decoded = module.allocate(section, len(chunk))
        module.decode(section, chunk, decoded)
        return decoded

    return Decoder(module.decoded_bytes, decode_chunk)


DECODERS: dict[int, Decoder] = {
    Codec.DIFFERENCES: _into_new(tables),
    Codec.TWO_BIT: _into_new(bwt),
    Codec.ZSTD: _into_new(bwt),
    Codec.SAMPLES: Decoder(samples.decoded_bytes, samples.decode),
    Codec.RECORDS: Decoder(records.decoded_bytes, partial(records.decode, repeats=True)),
}


def decode(section: Section, chunk: Chunk) -> Any:
    """A verified chunk of any section, decoded."""
    return DECODERS[section.codec].decode(section, chunk)


def pieces_within(section: Section, size: int) -> int:
    """How many decoded pieces fit in `size` bytes, but at least one."""
    return max(1, size // DECODERS[section.codec].decoded_bytes(section))
