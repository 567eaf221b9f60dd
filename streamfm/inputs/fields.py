"""Gives each record its fields: its file, the values of `--keep`, and its row of `--metadata`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

import numpy as np

from streamfm.arrays import Strings, offsets_of, runs
from streamfm.errors import UsageError, printable
from streamfm.inputs.blocks import Parsed, RecordBlock
from streamfm.inputs.messages import listed
from streamfm.inputs.metadata import Metadata
from streamfm.inputs.options import InputOptions, Reading


def _checked_names(options: InputOptions, columns: Sequence[str]) -> tuple[str, ...]:
    names = ("record", "file", *options.keep, *columns)
    for at, name in enumerate(names):
        if name in names[:at]:
            source = "--keep" if at < 2 + len(options.keep) else "--metadata"
            raise UsageError(
                f"{source}: records have a field named '{printable(name)}' already. "
                "Rename that key or column, or leave it out."
            )
    return names[1:]


class RecordFields:
    """Makes blocks of records from what the parsers give, and notes the fields that stay empty."""

    def __init__(self, reading: Reading) -> None:
        options = reading.options
        self._reading = reading
        self._metadata = Metadata(reading) if options.metadata else None
        self.names = _checked_names(options, list(self._metadata.columns) if self._metadata else ())
        self._never_filled = dict.fromkeys(options.keep)
        self._copies = Strings.of([])

    def blocks(self, parsed: Parsed, file: str) -> Iterator[RecordBlock]:
        """The records with their fields, cut where those would outgrow the block size."""
        path, count = os.fsencode(file), len(parsed.starts)
        block = RecordBlock(parsed.text, parsed.starts, parsed.names, self._kept(parsed))
        most, metadata = self._reading.block_size, self._metadata
        if metadata is None:
            step = max(1, 2 * most // len(path))
            parts = [(first, min(first + step, count)) for first in range(0, count, step)]
        else:
            rows = metadata.rows_for(parsed.names, file)
            parts = list(runs(offsets_of(metadata.row_sizes[rows] + len(path)), most))
        for first, last in parts or [(0, 0)]:
            part = block.slice(first, last) if len(parts) > 1 else block
            fields = {"file": self._repeated(path, last - first), **part.fields}
            if metadata is not None:
                fields |= {name: c.take(rows[first:last]) for name, c in metadata.columns.items()}
            yield RecordBlock(part.text, part.starts, part.names, fields)

    def _kept(self, parsed: Parsed) -> dict[str, Strings]:
        kept = {}
        for name in self._reading.options.keep:
            if name in parsed.kept and len(parsed.kept[name].data):
                kept[name] = parsed.kept[name]
                self._never_filled.pop(name, None)
            else:
                kept[name] = Strings(parsed.text[:0].copy(), np.zeros(len(parsed.starts) + 1, int))
        return kept

    def _repeated(self, path: bytes, count: int) -> Strings:
        """The path, `count` times. The blocks of a file share these bytes, which saves copying."""
        if len(self._copies) <= count or self._copies[0] != path:
            room = count + count // 8 + 1
            data = np.frombuffer(bytearray(path) * room, np.uint8)
            self._copies = Strings(data, np.arange(room + 1) * len(path))
        return Strings(self._copies.data[: count * len(path)], self._copies.offsets[: count + 1])

    def report(self) -> None:
        """After the last record: warns of fields that stayed empty, and of unused metadata."""
        for name in self._never_filled:
            known = self._reading.keepable
            self._reading.warn_once(
                f"keep {name}",
                f"--keep {printable(name)}: no record has a value for it, so the field is empty. "
                + (f"The input offers: {listed(known)}." if known else "The input has no fields."),
            )
        if self._metadata is not None:
            self._metadata.report(self._reading)
            self._metadata = None  # the build needs its memory next
