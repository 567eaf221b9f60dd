"""Pattern files and arguments, as blocks of whole patterns in their order."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from threading import Event

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.errors import UsageError
from streamfm.inputs.blocks import Parsed, PatternBlock
from streamfm.inputs.bytes.chunks import STANDARD_INPUT
from streamfm.inputs.bytes.document import Document, entry_allowance
from streamfm.inputs.bytes.escapes import stripped
from streamfm.inputs.detect.guess import sniff_pattern_alphabet, sniff_patterns
from streamfm.inputs.detect.primers import PatternCheck
from streamfm.inputs.files import File
from streamfm.inputs.files.archives import documents_of
from streamfm.inputs.formats import PATTERN_FORMATS
from streamfm.inputs.formats.copies import EntryWriter
from streamfm.inputs.formats.dispatch import parse_entries
from streamfm.inputs.messages import place
from streamfm.inputs.options import BLOCK_SIZE, InputOptions, Reading, Warn, check_choice, ignore

NO_ARCHIVE_COPY = "an archive cannot be copied to a folder in its own format. Unpack it first."


def parse_patterns(
    source: str | os.PathLike[str],
    options: InputOptions,
    *,
    longest: int,
    writers: Sequence[EntryWriter] = (),
    allow_codes: bool = False,
    warn: Warn = ignore,
    block_size: int = BLOCK_SIZE,
    stop: Event | None = None,
) -> Generator[PatternBlock]:
    """Yields the patterns of a file, an archive, a pipe, "-" or a URL. No block is empty.

    `options.alphabet` should be that of the index. With `writers`, the blocks also carry their
    entries. With `allow_codes`, N and the other ambiguity codes bring no warning. A pattern of over
    `longest` bytes raises `MemoryBudgetError` before it is read whole. Setting `stop` makes a read
    that waits raise `InputError`.
    """
    _check_options(options)
    reading = Reading(options, warn, block_size, stop, options.alphabet, longest)
    yield from _parse_file(os.fspath(source), reading, writers, allow_codes)
    reading.report()


def parse_pattern_files(
    files: Iterable[tuple[str, Sequence[EntryWriter]]],
    options: InputOptions,
    *,
    longest: int,
    allow_codes: bool,
    warn: Warn,
    stop: Event | None,
) -> Generator[PatternBlock]:
    """As `parse_patterns` for each path and its writers, with an empty block after each file.

    One file is open at a time, and they share their warnings.
    """
    _check_options(options)
    reading = Reading(options, warn, BLOCK_SIZE, stop, options.alphabet, longest)
    for path, writers in files:
        yield from _parse_file(path, reading, writers, allow_codes, is_alone=False)
        yield PatternBlock.join([])
    reading.report()


def _parse_file(
    path: str,
    reading: Reading,
    writers: Sequence[EntryWriter],
    allow_codes: bool,
    *,
    is_alone: bool = True,
) -> Generator[PatternBlock]:
    reading.writers, reading.keep_entries = writers, reading.keep_entries or bool(writers)
    reading.warned["gaps"] = ""  # the warning about unmatchable patterns covers them
    with closing(documents_of(File(path, _size(path), 0, False), reading)) as found:
        for number, document in enumerate(found):
            with closing(document):
                if number and writers:
                    raise UsageError(
                        f"{place(path)}: the entries of an archive's several members "
                        "cannot be copied to one file. Unpack it first."
                    )
                if document.path != path and any(writer.queued for writer in writers):
                    raise UsageError(f"{place(path)}: {NO_ARCHIVE_COPY}")
                yield from _parse(document, allow_codes, is_alone)


def _size(path: str) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _parse(document: Document, allow_codes: bool, is_alone: bool) -> Iterator[PatternBlock]:
    reading, longest = document.reading, document.reading.longest or 0
    if reading.options.alphabet == "auto":
        reading.alphabet = sniff_pattern_alphabet(document)
    format, check = sniff_patterns(document), PatternCheck(reading, allow_codes)
    for writer in reading.writers:
        writer.format, writer.packing = format, document.packing
    block = None
    for block, lines in _whole_patterns(parse_entries(document, format), document, longest):
        names = block.patterns if format == "lines" else block.names
        patterns = check.apply(block.patterns, lines, document.place, tidy=format != "fastq")
        yield PatternBlock(
            patterns, names, block.entries if reading.keep_entries else None, block.last
        )
    if block is None and not is_alone:
        reading.count("files that hold no patterns", lambda: f"{document.place()}.")
    elif block is None and document.path != STANDARD_INPUT:
        reading.warn(f"{document.place()} holds no patterns.")
    check.report()


def patterns_from_arguments(
    values: Sequence[bytes],
    options: InputOptions,
    *,
    allow_codes: bool = False,
    warn: Warn = ignore,
) -> PatternBlock:
    """Patterns given one by one. Unlike an empty line, an empty value is a pattern."""
    _check_options(options)
    check_choice("alphabet", options.alphabet, ("dna", "protein", "bytes"))
    if options.id_field or options.skip_bad or options.newline != "any":
        raise UsageError("--id-field, --skip-bad and --newline are for a pattern file, not for -e.")
    if options.fields or options.encoding or options.format != "auto":
        warn(
            "--field, --pattern-format and --encoding are for a pattern file, and -e ignores them."
        )
    values = list(map(stripped, values)) if options.strip_escapes else values
    names = Strings.of(values if options.alphabet == "bytes" else map(bytes.strip, values))
    check = PatternCheck(Reading(options, warn, alphabet=options.alphabet), allow_codes)
    patterns = check.apply(names, np.arange(1, len(names) + 1), "pattern {}".format)
    check.report()
    return PatternBlock(patterns, names)


def _check_options(options: InputOptions) -> None:
    check_choice("--pattern-format", options.format, PATTERN_FORMATS)
    if options.include or options.exclude:
        raise UsageError("--include and --exclude are for folders, not for a pattern file.")
    if options.keep or options.metadata:
        raise UsageError("--keep and --metadata are for files to index, not for a pattern file.")


def _whole_patterns(
    parts: Iterator[Parsed], document: Document, longest: int
) -> Iterator[tuple[PatternBlock, Ints]]:
    """Whole patterns with their line numbers. An unfinished one waits for the next part."""
    texts, entries = _Unfinished(), _Unfinished()
    name, line = Strings.of([]), np.empty(0, np.int64)  # of the entry kept back, if there is one
    for parsed in parts:
        names, lines = Strings.join([name, parsed.names]), np.concatenate([line, parsed.lines])
        count = len(lines) - parsed.unfinished
        offsets = texts.add(parsed.text, parsed.starts, len(line))
        entry_offsets = entries.add(parsed.entries, parsed.entry_starts, len(line))
        over = (np.diff(offsets) > longest) | (np.diff(entry_offsets) > entry_allowance(longest))
        if over.any():
            raise document.too_long(lines[over.argmax()])
        name, line = names.slice(count, len(lines)), lines[count:]
        if count:
            patterns = texts.cut(offsets[: count + 1])
            kept = entries.cut(entry_offsets[: count + 1])
            yield PatternBlock(patterns, names.slice(0, count), kept, parsed.last), lines[:count]


class _Unfinished:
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
