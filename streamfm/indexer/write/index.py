"""Writes an index from streams: B, the suffix samples and the inverse samples, each in its order.

The writers hold about one piece in memory, and spool the rest until `IndexWriter.finish`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from streamfm.arrays import Ints
from streamfm.format import bwt, samples
from streamfm.format.alphabet import Alphabet, Symbols
from streamfm.format.header import Header, codecs_for
from streamfm.format.sections import Codec, Kind
from streamfm.indexer.layout import Layout
from streamfm.indexer.write.sections import BUFFER, Draft, Spool, assemble
from streamfm.indexer.write.tables import LevelWriter, encoder_for, write_lookup


class SampleWriter:
    """A section of suffix samples, or of inverse samples."""

    def __init__(self, kind: Kind, spacing: int, shift: int, scratch: Path) -> None:
        self._draft = Draft(
            kind, shift, spacing, [Spool(scratch / kind.name.lower())], Codec.SAMPLES
        )
        self._keys = self._values = np.empty(0, np.int64)

    def add(self, keys: Ints, values: Ints) -> None:
        """Takes the next samples, by ascending key."""
        self._keys = np.concatenate([self._keys, keys])
        self._values = np.concatenate([self._values, values])
        if len(keys):
            self._flush(int(keys[-1]) >> self._draft.shift)

    def finish(self, facts: Header) -> Draft:
        """Writes the remaining pieces."""
        draft = self._draft
        self._flush(facts.pieces_in(draft.kind, draft.shift, draft.spacing))
        return draft

    def _flush(self, pieces: int) -> None:
        draft, first = self._draft, 0
        for piece in range(draft.spools[0].count, pieces):
            last = int(np.searchsorted(self._keys, piece + 1 << draft.shift))
            keys, values = self._keys[first:last] - (piece << draft.shift), self._values[first:last]
            draft.spools[0].add(samples.encode(draft.kind, draft.spacing, keys, values))
            first = last
        self._keys, self._values = self._keys[first:], self._values[first:]


def writer_bytes(layout: Layout, alphabet: Alphabet, columns: int, rows: int) -> int:
    """The memory that an `IndexWriter` holds: counts and spools per column, and the lookup."""
    spacings = layout.spacings_for(alphabet, columns, rows)
    pieces = sum(4 << layout.table_shift_for(rows // spacing) for spacing in spacings)
    entries: int = columns ** layout.lookup_length_for(columns, rows)
    return (columns + 1) * (pieces + len(spacings) * BUFFER) + 24 * entries


class IndexWriter:
    """Writes a whole index. `facts` is its header, without the lookup length and the sections.

    Given a `helper` thread, it counts the rows for the tables there, while it encodes them here.
    """

    def __init__(
        self, facts: Header, layout: Layout, scratch: Path, helper: Executor | None = None
    ) -> None:
        self._helper = helper
        self._counting: Future[None] | None = None
        columns, rows = len(facts.columns), facts.rows
        self._facts = replace(facts, lookup_length=layout.lookup_length_for(columns, rows))
        self._layout, self._scratch = layout, scratch
        self._levels: list[LevelWriter] = []
        self._steps = encoder_for(facts, layout.compact_share)
        for spacing in layout.spacings_for(facts.alphabet, columns, rows):
            shift = layout.table_shift_for(rows // spacing)
            coarser = self._levels[-1] if self._levels else None
            self._levels.append(LevelWriter(facts, spacing, shift, scratch, coarser, self._steps))
        self._bwt = Draft(
            Kind.B,
            layout.bwt_shift_for(facts.alphabet),
            1,
            [Spool(scratch / "b")],
            codecs_for(Kind.B, facts.alphabet)[0],
            ranks=layout.sampling > 0,
        )
        tuning = self._bwt.shift, layout.zstd_level, layout.compact_share
        first_rows = facts.first_rows if self._bwt.ranks else None
        self._encoder = bwt.Encoder(facts.alphabet.is_dna, *tuning, first_rows)
        self._pending: Symbols = np.empty(0, np.int16)
        spacing, shift = layout.sampling, layout.sample_shift
        #: Row to position, at every multiple of the spacing and after every separator.
        self.suffix_samples = SampleWriter(Kind.SUFFIX_SAMPLES, spacing, shift, scratch)
        #: Position to row, after a symbol: at every second multiple, and before every separator.
        self.inverse_samples = SampleWriter(Kind.INVERSE_SAMPLES, 2 * spacing, shift, scratch)

    def add_rows(self, symbols: Symbols) -> None:
        """Takes the next rows of B, which must not change afterwards."""
        if self._helper:
            self._wait()
            self._counting = self._helper.submit(self._levels[-1].add_rows, symbols)
        else:
            self._levels[-1].add_rows(symbols)
        self._encode(np.concatenate([self._pending, symbols]))

    def finish(self, file: BinaryIO, ending: Sequence[Draft], check: Callable[[], None]) -> Header:
        """Writes the file, front to back. `check` is called now and then, and may raise.

        `ending` has the sections of the records, the fields and the text.
        """
        self._wait()
        facts = self._facts
        self._encode(np.pad(self._pending, (0, (1 << self._bwt.shift) - len(self._pending))))
        self._levels[-1].finish()
        shift = self._layout.table_shift_for(len(facts.columns) ** facts.lookup_length)
        spool = Spool(self._scratch / "lookup")
        lookup = write_lookup(facts, self._bwt, shift, spool, self._steps, check)
        drafts = [lookup, *(level.draft for level in self._levels), self._bwt]
        if self._layout.sampling:
            drafts.append(self.suffix_samples.finish(facts))
            if not self._layout.store_text:
                drafts.append(self.inverse_samples.finish(facts))
        return assemble(file, facts, [*drafts, *ending], check)

    def _wait(self) -> None:
        if self._counting:
            self._counting.result()

    def _encode(self, symbols: Symbols) -> None:
        shift = self._bwt.shift
        whole, self._pending = np.split(symbols, [len(symbols) >> shift << shift])
        if len(whole):
            for piece in self._encoder.pieces(whole):
                self._bwt.spools[0].add(piece)
