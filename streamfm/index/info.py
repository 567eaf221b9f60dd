"""What an index says of itself. Imports no numba."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

import numpy as np

from streamfm.format import records
from streamfm.format.header import VERSION, Header, Kind
from streamfm.pipeline.producer import Producer


@dataclass(frozen=True)
class Info:
    """The facts in an index's header. For a collection, sizes are sums over its shards."""

    records: int
    symbols: int  #: the records' total length
    unmatchable: int  #: how many of those match nothing, such as N in DNA
    alphabet: str  #: "dna", "protein" or "bytes"
    ignore_case: bool
    count_only: bool
    format_version: int
    shards: int
    size: int  #: in bytes
    sections: dict[str, int]  #: the bytes of each, in file order

    @classmethod
    def of(cls, header: Header) -> Info:
        """The facts of one file."""
        sections = {section.name: section.length for section in header.sections}
        return cls(
            records=header.records,
            symbols=header.symbols,
            unmatchable=header.symbols - sum(header.counts),
            alphabet=header.alphabet.kind,
            ignore_case=header.alphabet.ignore_case,
            count_only=not (header.has(Kind.SUFFIX_SAMPLES) and header.has(Kind.INVERSE_SAMPLES)),
            format_version=VERSION,
            shards=1,
            size=header.size,
            sections={"header": header.sections[0].offset, **sections},
        )


@dataclass(frozen=True)
class Stats:
    """The work done since an index was opened."""

    patterns: int
    symbols: int  #: of the patterns
    passes: int  #: over the storage; those over resident sections do not count
    reads: int
    bytes_read: int


async def stream_records(producer: Producer) -> AsyncGenerator[records.Records]:
    """Every record, in order, a piece or a few at a time. Cancelling stops the reads."""
    section = producer.header[Kind.RECORDS]
    cuts = [*range(0, section.pieces, 2), section.pieces]
    async with aclosing(producer.chunks(section, np.arange(section.pieces), cuts)) as chunks:
        async for chunk in chunks:
            producer.verify(section, chunk)
            if len(block := records.decode(section, chunk, repeats=False)):
                yield block
