"""The blocks in which records and patterns travel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings, offsets_of


@dataclass(frozen=True, slots=True)
class Parsed:
    """What a parser made of some chunks. Text before `starts[0]` continues the entry before."""

    text: Bytes
    starts: Ints
    names: Strings
    lines: Ints  # where each entry starts in the file, for messages
    entries: Bytes  # the entries as the file has them, if they are to be copied
    entry_starts: Ints
    unfinished: bool  # whether the next part may continue the last entry
    last: Flags | None = None  # see `PatternBlock`; only if no entry is ever unfinished
    kept: dict[str, Strings] = field(default_factory=dict)  # the values of `--keep`


@dataclass(frozen=True, slots=True)
class RecordBlock:
    """Records' content without separators. Text before `starts[0]` continues the record before.

    `names`, and each of `fields`, have one string for each of `starts`.
    """

    text: Bytes
    starts: Ints
    names: Strings
    fields: dict[str, Strings] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        """The memory that the block takes."""
        fields = sum(values.nbytes for values in self.fields.values())
        return self.text.nbytes + self.starts.nbytes + self.names.nbytes + fields

    def slice(self, first: int, last: int) -> RecordBlock:
        """The records from `first` up to `last`.

        If `first` is 0, the text that continues the previous block's record is included.
        """
        start, end = (
            int(self.starts[at]) if at < len(self.starts) else len(self.text)
            for at in (first, last)
        )
        start = start if first else 0
        fields = {name: values.slice(first, last) for name, values in self.fields.items()}
        starts = self.starts[first:last] - start
        return RecordBlock(self.text[start:end], starts, self.names.slice(first, last), fields)

    @classmethod
    def join(cls, blocks: Sequence[RecordBlock]) -> RecordBlock:
        """Consecutive blocks as one."""
        if len(blocks) <= 1:
            empty = Strings.of([])
            return blocks[0] if blocks else cls(empty.data, empty.lengths, empty)
        shifts = offsets_of(np.array([len(block.text) for block in blocks], np.int64))
        return cls(
            np.concatenate([block.text for block in blocks]),
            np.concatenate([b.starts + shift for b, shift in zip(blocks, shifts, strict=False)]),
            Strings.join([block.names for block in blocks]),
            {name: Strings.join([b.fields[name] for b in blocks]) for name in blocks[0].fields},
        )


@dataclass(frozen=True, slots=True)
class PatternBlock:
    """Some patterns with their names, and if asked for, their entries as the file has them.

    `names` may be the same object as `patterns`. Where an entry of a table gives several patterns,
    `last` marks the last pattern of each entry, and the entry's bytes go with its first. If `last`
    is None, each pattern is an entry.
    """

    patterns: Strings
    names: Strings
    entries: Strings | None = None
    last: Flags | None = None

    def __len__(self) -> int:
        return len(self.patterns)

    @property
    def nbytes(self) -> int:
        """The memory that the block takes."""
        names = 0 if self.names is self.patterns else self.names.nbytes
        others = sum(part.nbytes for part in (self.entries, self.last) if part is not None)
        return self.patterns.nbytes + names + others

    def slice(self, start: int, stop: int) -> PatternBlock:
        """Patterns `start` to `stop`, sharing their bytes with these."""
        patterns = self.patterns.slice(start, stop)
        names = patterns if self.names is self.patterns else self.names.slice(start, stop)
        entries = None if self.entries is None else self.entries.slice(start, stop)
        last = None if self.last is None else self.last[start:stop]
        return PatternBlock(patterns, names, entries, last)

    def whole_entries(self) -> tuple[Ints, Strings]:
        """The bounds of the entries that end in this block, and their names without `/1`.

        The block must start with an entry's first pattern. Entry `i` has the patterns from
        `bounds[i]` to `bounds[i + 1]`, and those from `bounds[-1]` on belong to the next block.
        """
        if self.last is None:
            return np.arange(len(self) + 1), self.names
        bounds = np.append(0, np.flatnonzero(self.last) + 1)
        firsts, offsets = bounds[:-1], self.names.offsets
        ends = offsets[firsts + 1] - len(b"/1") * (np.diff(bounds) > 1)
        return bounds, self.names.cut(offsets[firsts], ends)

    @classmethod
    def join(cls, blocks: Sequence[PatternBlock]) -> PatternBlock:
        """The patterns of all the blocks, in order. Entries are kept if every block has them."""
        names = patterns = Strings.join([block.patterns for block in blocks])
        if any(block.names is not block.patterns for block in blocks):
            names = Strings.join([block.names for block in blocks])
        kept = [block.entries for block in blocks if block.entries is not None]
        entries = Strings.join(kept) if len(kept) == len(blocks) > 0 else None
        if all(block.last is None for block in blocks):
            return cls(patterns, names, entries)
        flags = [np.ones(len(b), np.bool_) if b.last is None else b.last for b in blocks]
        return cls(patterns, names, entries, np.concatenate(flags))
