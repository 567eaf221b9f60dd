"""Writes the sections of the records and of their fields, while the input is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from zstandard import ZstdCompressor

from streamfm.arrays import Ints, Strings, offsets_of
from streamfm.errors import InputError, printable
from streamfm.format import fields, records
from streamfm.format.fields import FieldRuns
from streamfm.format.ordering import run_starts
from streamfm.format.records import Records
from streamfm.format.sections import MAX_FIELD_NAME_BYTES, MAX_FIELDS, RECORD, Codec, Kind
from streamfm.indexer.layout import Layout
from streamfm.indexer.write.sections import Draft, Spool

_SMALL_PART = 1 << 12  # records; smaller parts are joined, so that there are few


class RecordWriter:
    """Takes the records in order, and spools the pieces of the records and of each field.

    A field may first appear with any record, and is empty for the records that lack it.
    """

    def __init__(self, layout: Layout, folder: Path) -> None:
        self._shift, self._folder = layout.record_shift, folder
        self._spool = Spool(folder / "records")
        self._compressor = ZstdCompressor(3)
        self._pending: list[Records] = []  # those that the next piece may list
        self._spans: list[tuple[int, int]] = []  # the records that each written piece lists
        self._fields: dict[str, tuple[Spool, FieldRuns]] = {}  # with the pending records' values
        self.records = 0
        self.extent = 0  #: the position at which the next record starts

    def add(self, names: Strings, lengths: Ints, values: Mapping[str, Strings]) -> None:
        """Takes the next records, and the values of their fields."""
        first, end = self.records, self.records + len(lengths)
        for name in values:
            if name not in self._fields:
                self._start_field(name)
        for name, (spool, runs) in self._fields.items():
            new = runs_of(values[name], first) if name in values else FieldRuns.blank(first, end)
            self._fields[name] = spool, _merged(FieldRuns.join([runs, new]))
        starts = self.extent + offsets_of(lengths + 1)
        if len(lengths):
            self._pending.append(Records(np.arange(first, end), starts[:-1], lengths, names))
        if len(self._pending) > 1 and sum(map(len, self._pending[-2:])) < _SMALL_PART:
            self._pending[-2:] = [Records.join(self._pending[-2:])]
        self.records, self.extent = end, int(starts[-1])
        self._flush(self.extent >> self._shift)

    def finish(self) -> list[str]:
        """Writes the last pieces, and returns the names of the fields for `drafts`."""
        self._flush((self.extent >> self._shift) + 1)
        for spool in self._spool, *(spool for spool, _ in self._fields.values()):
            spool.flush()
        return list(self._fields)

    @staticmethod
    def paths(folder: Path, names: Sequence[str]) -> list[Path]:
        """The files that a finished writer has left: the records', and then each field's."""
        return [folder / "records", *(folder / f"field-{n}" for n in range(len(names)))]

    @staticmethod
    def drafts(layout: Layout, folder: Path, names: Sequence[str]) -> list[Draft]:
        """The sections that a finished writer has left, perhaps in another process."""
        listed, *others = map(Spool.reopen, RecordWriter.paths(folder, names))
        shift, kept = layout.record_shift, layout.kept_fields
        return [Draft(Kind.RECORDS, shift, 1, [listed], Codec.RECORDS)] + [
            Draft(Kind.FIELD, shift, 1, [spool], Codec.FIELD, field=name, kept=name in kept)
            for name, spool in zip(names, others, strict=True)
        ]

    def _start_field(self, name: str) -> None:
        if len(self._fields) >= MAX_FIELDS:
            raise InputError(
                f"an index has at most {MAX_FIELDS - 2} fields of your own; keep fewer"
            )
        try:
            fits = len(name.encode()) <= MAX_FIELD_NAME_BYTES
        except UnicodeError:
            fits = False
        if name == RECORD or not fits:
            raise InputError(
                f"a field cannot be called '{printable(name[:100])}'; its name must be Unicode of "
                f"at most {MAX_FIELD_NAME_BYTES} bytes, and not '{RECORD}'"
            )
        spool = Spool(self.paths(self._folder, [*self._fields, name])[-1])
        for span in self._spans:
            spool.add(fields.encode(name, FieldRuns.blank(*span), self._compressor))
        self._fields[name] = spool, FieldRuns.blank(self._first_pending, self.records)

    @property
    def _first_pending(self) -> int:
        return self.records - sum(map(len, self._pending))

    def _flush(self, pieces: int) -> None:
        """Writes pieces until there are this many."""
        for piece in range(self._spool.count, pieces):
            first, edge = self._first_pending, piece + 1 << self._shift
            parts = [part.slice(0, int(part.starts.searchsorted(edge))) for part in self._pending]
            self._spool.add(records.encode(parts, self._compressor))
            self._spans.append(span := (first, first + sum(map(len, parts))))
            ended = [int((p.starts + p.lengths).searchsorted(edge)) for p in self._pending]
            rests = zip(self._pending, ended, strict=True)
            self._pending = [part.slice(n, len(part)) for part, n in rests if n < len(part)]
            for name, (spool, runs) in self._fields.items():
                spool.add(fields.encode(name, runs.between(*span), self._compressor))
                self._fields[name] = spool, runs.between(self._first_pending, self.records)


def runs_of(values: Strings, first: int) -> FieldRuns:
    """The values of the records from number `first` on, as runs."""
    return _merged(FieldRuns(first + np.arange(len(values)), np.ones(len(values), int), values))


def _merged(runs: FieldRuns) -> FieldRuns:
    """The same values, with no two neighbouring runs equal."""
    starts = run_starts(runs.values)
    if len(starts) == len(runs.values):
        return runs
    firsts = runs.firsts[starts]
    return FieldRuns(firsts, np.diff(firsts, append=runs.span[1]), runs.values.take(starts))
