"""Pattern files and arguments, as blocks of whole patterns in their order."""

from __future__ import annotations

import os
import string
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from threading import Event

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.errors import MemoryBudgetError, printable
from streamfm.inputs import scan
from streamfm.inputs.checks import among
from streamfm.inputs.chunks import place
from streamfm.inputs.document import (
    ALPHABETS,
    BLOCK_SIZE,
    Document,
    Reading,
    Warn,
    check_choice,
    ignore,
    known_encoding,
)
from streamfm.inputs.formats import JSON_LINES, PATTERN_FORMATS, PATTERN_PARSERS
from streamfm.inputs.jsonl import parse_jsonl
from streamfm.inputs.parse import Parsed, parse
from streamfm.inputs.sniff import sniff_patterns

#: An entry may take this many bytes for each of its pattern's, as a JSON escape does.
_BYTES_PER_SYMBOL = 6
_SHOWN = 40


@dataclass(frozen=True, slots=True)
class PatternBlock:
    """Patterns, their names (perhaps the same object) and, if kept, their entries' own bytes."""

    patterns: Strings
    names: Strings
    entries: Strings | None = None

    def __len__(self) -> int:
        return len(self.patterns)

    @property
    def nbytes(self) -> int:
        """The memory that the block takes."""
        names = 0 if self.names is self.patterns else self.names.nbytes
        return self.patterns.nbytes + names + (0 if self.entries is None else self.entries.nbytes)

    def slice(self, start: int, stop: int) -> PatternBlock:
        """Patterns `start` to `stop`, sharing their bytes with these."""
        patterns = self.patterns.slice(start, stop)
        names = patterns if self.names is self.patterns else self.names.slice(start, stop)
        entries = None if self.entries is None else self.entries.slice(start, stop)
        return PatternBlock(patterns, names, entries)

    @classmethod
    def join(cls, blocks: Sequence[PatternBlock]) -> PatternBlock:
        """The patterns of all the blocks, in order. Entries are kept if every block has them."""
        names = patterns = Strings.join([block.patterns for block in blocks])
        if any(block.names is not block.patterns for block in blocks):
            names = Strings.join([block.names for block in blocks])
        kept = [block.entries for block in blocks if block.entries is not None]
        return cls(patterns, names, Strings.join(kept) if len(kept) == len(blocks) > 0 else None)


def read_patterns(
    source: str | os.PathLike[str],
    *,
    alphabet: str,
    format: str = "auto",
    field: str | None = None,
    encoding: str | None = None,
    longest: int,
    keep_entries: bool = False,
    warn: Warn = ignore,
    block_size: int = BLOCK_SIZE,
    stop: Event | None = None,
) -> Generator[PatternBlock]:
    """The patterns of a file, a pipe or "-", for an index of this alphabet. No block is empty.

    A pattern of over `longest` bytes raises `MemoryBudgetError` before it is read whole.
    Setting `stop` makes a read that waits on a pipe raise `InputError`.
    """
    check_choice("--pattern-format", format, PATTERN_FORMATS)
    check_choice("alphabet", alphabet, ALPHABETS)
    path, reading = os.fspath(source), Reading(known_encoding(encoding), warn, block_size, stop)
    reading.warned["gaps"] = ""  # the warning about unmatchable patterns covers them
    unmatchable = _Unmatchable(alphabet)
    with closing(Document(path, reading)) as document:
        format = sniff_patterns(document, format, field, alphabet)
        trim = alphabet != "bytes" or format in ("fasta", "fastq")
        if PATTERN_PARSERS[format] == JSON_LINES:
            stretches = parse_jsonl(
                document,
                [field] if field else ["pattern", "text"],
                trim=trim,
                numbered=False,
                keep=keep_entries,
                longest=_longest_entry(longest),
                too_long=partial(_too_long, path, longest),
            )
        else:
            stretches = parse(document, PATTERN_PARSERS[format], trim=trim, keep=keep_entries)
        for block, lines in _whole_patterns(stretches, path, longest):
            unmatchable.add(block.patterns, lines)
            names = block.patterns if format == "lines" else block.names
            yield PatternBlock(block.patterns, names, block.entries if keep_entries else None)
    unmatchable.report(warn, f"{place(path)}, line")


def patterns_from_arguments(
    values: Sequence[bytes], *, alphabet: str, warn: Warn = ignore
) -> PatternBlock:
    """Patterns given one by one. Unlike an empty line, an empty value is a pattern."""
    patterns = Strings.of(values if alphabet == "bytes" else map(bytes.strip, values))
    unmatchable = _Unmatchable(alphabet)
    unmatchable.add(patterns, np.arange(1, len(patterns) + 1))
    unmatchable.report(warn, "pattern")
    return PatternBlock(patterns, patterns)


def _longest_entry(longest: int) -> int:
    return _BYTES_PER_SYMBOL * longest + 2 * scan.LONGEST_HEADER


def _too_long(path: str, longest: int, line: int) -> MemoryBudgetError:
    return MemoryBudgetError(
        f"{place(path, line)}: the pattern is too long for the memory budget, "
        f"which allows {longest:,} bytes. Raise --memory, or split the pattern."
    )


def _whole_patterns(
    stretches: Iterator[Parsed], path: str, longest: int
) -> Iterator[tuple[PatternBlock, Ints]]:
    """Keeps back each stretch's unfinished entry. Yields the others, with their line numbers."""
    texts, entries = _Seam(), _Seam()
    name, line = Strings.of([]), np.empty(0, np.int64)  # of the entry kept back, if there is one
    for parsed in stretches:
        names, lines = Strings.join([name, parsed.names]), np.concatenate([line, parsed.lines])
        count = len(lines) - parsed.unfinished
        offsets = texts.add(parsed.text, parsed.starts, len(line))
        entry_offsets = entries.add(parsed.entries, parsed.entry_starts, len(line))
        over = (np.diff(offsets) > longest) | (np.diff(entry_offsets) > _longest_entry(longest))
        if over.any():
            raise _too_long(path, longest, lines[over.argmax()])
        name, line = names.slice(count, len(lines)), lines[count:]
        if count:
            patterns, kept = (
                texts.cut(offsets[: count + 1]),
                entries.cut(entry_offsets[: count + 1]),
            )
            yield PatternBlock(patterns, names.slice(0, count), kept), lines[:count]


class _Seam:
    """The bytes of unfinished strings. They are joined only once, when a string is finished."""

    def __init__(self) -> None:
        self._parts: list[Bytes] = []
        self._size = 0

    def add(self, data: Bytes, starts: Ints, carried: int) -> Ints:
        """Appends the data. Returns the offsets of `carried` strings (0 or 1) and the new ones."""
        offsets = np.zeros(carried + len(starts) + 1, np.int64)
        np.add(starts, self._size, out=offsets[carried:-1])
        if len(data) or not self._parts:
            self._parts.append(data)
        offsets[-1] = self._size = self._size + len(data)
        return offsets

    def cut(self, offsets: Ints) -> Strings:
        """Removes the first strings."""
        data = np.concatenate(self._parts)
        self._parts = [data[offsets[-1] :].copy()]
        self._size = len(self._parts[0])
        return Strings(data[: offsets[-1]], offsets)


class _Unmatchable:
    """Counts the patterns that have a character which no sequence can match."""

    def __init__(self, alphabet: str) -> None:
        self._alphabet = alphabet
        self._count = self._line = 0
        self._example = b""

    def add(self, patterns: Strings, lines: Ints) -> None:
        if self._alphabet == "bytes":
            return
        if self._alphabet == "dna":
            fine = among(patterns.data, b"ACGTU")
        else:
            fine = among(patterns.data, string.ascii_letters.encode()) | (patterns.data == ord("*"))
        if fine.all():
            return
        filled = np.flatnonzero(patterns.lengths)
        faulty = filled[~np.logical_and.reduceat(fine, patterns.offsets[filled])]
        if not self._count:
            self._line, self._example = lines[faulty[0]], patterns[faulty[0]][: _SHOWN + 1]
        self._count += len(faulty)

    def report(self, warn: Warn, where: str) -> None:
        if not self._count:
            return
        subject = "1 pattern has" if self._count == 1 else f"{self._count:,} patterns have"
        kind = "DNA" if self._alphabet == "dna" else "protein"
        example = printable(self._example[:_SHOWN]) + "..." * (len(self._example) > _SHOWN)
        warn(
            f"{subject} characters that a {kind} index cannot match (ambiguity codes, a title, "
            f"a second column?). The first is {where} {self._line}: '{example}'."
        )
