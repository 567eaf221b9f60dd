"""The records of a build's inputs, as one stream of blocks.

One file is open at a time. A record may span any number of blocks, so memory does not grow with it.
"""

from __future__ import annotations

import hashlib
import os
import re
from asyncio import AbstractEventLoop
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from threading import Event
from typing import NamedTuple, Self

import numpy as np

from streamfm.arrays import Strings
from streamfm.errors import InputError, UsageError, printable
from streamfm.inputs.blocks import Parsed, RecordBlock
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.checks import MixedAlphabets, SeenNames, check_case
from streamfm.inputs.detect.guess import sniff_alphabet, sniff_records
from streamfm.inputs.fields import RecordFields
from streamfm.inputs.files import File, FileShare, Input, list_files
from streamfm.inputs.files.archives import documents_of
from streamfm.inputs.files.sizes import content_size
from streamfm.inputs.formats import COLUMNAR_FORMATS, RECORD_FORMATS, format_by_name
from streamfm.inputs.formats.dispatch import parse_entries
from streamfm.inputs.formats.rows import parse_rows
from streamfm.inputs.messages import first_few, place
from streamfm.inputs.normalize import normalize_records
from streamfm.inputs.options import BLOCK_SIZE, InputOptions, Reading, Warn, check_choice, ignore
from streamfm.inputs.texts import Texts, text_rows
from streamfm.storage import display_name, is_url

_KINDS = {"dna": "DNA", "protein": "protein", "bytes": "text"}
_NAME_WIDTH = 100
#: Files that are empty on purpose, as marks for other programs.
_MARKER_FILE = re.compile(r"(^|/)(__init__\.pyi?|py\.typed|\.[^/]*|_SUCCESS)$")


class _Sniffed(NamedTuple):
    """An open file and what it was taken for; None where it holds too little to tell."""

    document: Document
    format: str | None
    alphabet: str | None
    texts: Texts | None = None


def no_symbols(inputs: Sequence[Input], options: InputOptions) -> InputError:
    """The error for a build whose inputs held nothing. It names them, and the column."""
    paths = [given.path if isinstance(given, File) else given for given in inputs]
    where = first_few(
        ["the texts" if isinstance(path, Texts) else display_name(path) for path in paths]
    )
    if options.fields:
        where = f"the field {first_few(list(options.fields))} of {where}"
    return InputError(f"there are no symbols to index in {where or 'no input'}")


class RecordReader:
    """Reads files, folders, archives, pipes, "-", URLs and `Texts` as blocks of records, once.

    `alphabet`, `model` (the file that it was guessed from), `field_names`, `listed`, `files`,
    `size` and `fingerprint` are known at once; `formats` and `encodings` after the last block.
    Setting `stop` makes a read that waits raise `InputError`.
    """

    def __init__(
        self,
        inputs: Sequence[Input] | FileShare,
        options: InputOptions,
        *,
        output: str | Path | None = None,
        warn: Warn = ignore,
        block_size: int = BLOCK_SIZE,
        stop: Event | None = None,
        loop: AbstractEventLoop | None = None,
    ) -> None:
        """Lists the inputs and looks at the first of them, and so blocks.

        Async `Texts` are run on `loop`, which must be running in another thread than the reader.
        """
        if isinstance(inputs, str | bytes | os.PathLike | Texts):
            raise TypeError("inputs must be a list of paths, not one path")
        self._options = options
        check_choice("--format", options.format, RECORD_FORMATS)
        self._reading, self._loop = Reading(options, warn, block_size, stop), loop
        self.warnings = self._reading.warned  #: those given so far, by kind
        if isinstance(inputs, FileShare):
            self.listed, self._reading.origin = inputs.files, inputs.origin
        else:
            self.listed = list_files(inputs, output, self._reading)
        asks_for_files = options.fields or options.id_field or options.format != "auto"
        if asks_for_files and self.listed and all(file.texts for file in self.listed):
            raise UsageError("format, field and id_field do not apply to Texts. Leave them out.")
        self._fields = RecordFields(self._reading)
        self.field_names = self._fields.names  #: the keys of every block's `fields`
        #: Whether the files may be shared among readers. Unused metadata shows only to one reader.
        self.is_divisible = options.metadata is None
        self._is_share = isinstance(inputs, FileShare)
        self.files = [file.path for file in self.listed]
        self.formats: tuple[str, ...] = ()
        self.encodings: tuple[str, ...] = ()
        self._unopened = self._open_each()
        self._empty: list[str] = []  # the first few files that held nothing
        self._empty_count = 0
        self._opened: deque[_Sniffed] = deque()
        self._seen_names = SeenNames()
        self._old_names: SeenNames | None = None
        self.model: str | None = None
        self._has_qualities = False
        if isinstance(inputs, FileShare):
            self.model, self.alphabet = inputs.model, inputs.alphabet
        else:
            guess = self._guess_alphabet()
            self.alphabet = guess if options.alphabet == "auto" else options.alphabet
        self._reading.alphabet = self.alphabet
        known = {*map(format_by_name, self.files), *(sniffed.format for sniffed in self._opened)}
        known.add(format_by_name(options.metadata or ""))
        self.needs_pyarrow = not known.isdisjoint(COLUMNAR_FORMATS)  #: judged before reading
        if options.normalize and self.alphabet != "bytes":
            self.close()
            raise UsageError(
                f"--normalize is for text, but the input is taken for {_KINDS[self.alphabet]}. "
                "Give it an index without that option, or give --alphabet bytes."
            )

    def _guess_alphabet(self) -> str:
        while self._open_next() and self._opened[-1].alphabet is None:
            document = self._opened[-1].document
            if document.is_member and not document.is_read:
                break  # an archive cannot go on to its next member and come back
        if not self._opened:
            return "bytes"
        last = self._opened[-1]
        self.model, self._has_qualities = last.document.name, last.format == "fastq"
        has_fasta = any(sniffed.format == "fasta" for sniffed in self._opened)
        return last.alphabet or ("dna" if has_fasta else "bytes")

    @cached_property
    def size(self) -> int | None:
        """About how many symbols there are in all, or None if an input does not tell its size."""
        if any(file.is_pipe for file in self.listed):
            return None
        return content_size(self.listed, self._reading) // (2 if self._has_qualities else 1)

    @property
    def window(self) -> int:
        """The most memory that xz, zstd or an archive has taken so far, within `window_limit`."""
        needed, limit = self._reading.window, self._options.window_limit
        return needed if limit is None else min(needed, limit)

    @cached_property
    def fingerprint(self) -> str | None:
        """Changes with the options, paths, sizes and times; None unless all inputs are files."""
        if any(file.is_pipe or is_url(file.path) for file in self.listed):
            return None
        options = replace(self._options, window_limit=None, scratch=None)
        places = [os.path.abspath(path) for path in self.files]
        if options.metadata is not None:
            if is_url(options.metadata):
                return None
            status = os.stat(options.metadata)
            places.append(f"{status.st_size} {status.st_mtime_ns}")
        return hashlib.sha256(ascii((options, self.listed, places)).encode()).hexdigest()

    def add_old_names(self, names: Strings) -> None:
        """Before an append: takes names that the index has, to warn if the input repeats one.

        Once there are very many, only those that end in `:1` are kept. They are the first lines of
        files, and so still reveal a file that is indexed again.
        """
        self._old_names = self._old_names or SeenNames()
        if self._old_names.is_half_full:
            ends = names.offsets[1:][(long := np.flatnonzero(names.lengths >= 2))]
            is_first = (names.data[ends - 2] == ord(":")) & (names.data[ends - 1] == ord("1"))
            names = names.take(long[is_first])
        self._old_names.first_repeat(names)

    def check_old_names(self, names: Strings, where: Callable[[int], str]) -> None:
        """Warns of the first name that the index has already. `where(i)` is name i's place."""
        if not self._old_names or "old names" in self.warnings:
            return
        if (number := self._old_names.first_known(names)) is not None:
            self._reading.warn_once(
                "old names",
                f"{where(number)}: the index already has a record named "
                f"'{printable(names[number][:_NAME_WIDTH])}'. If this file was indexed before, its "
                "old part now counts twice; build the index anew with --force.",
            )

    def __iter__(self) -> Iterator[RecordBlock]:
        return normalize_records(self._joined()) if self._options.normalize else self._joined()

    def _joined(self) -> Iterator[RecordBlock]:
        blocks: list[RecordBlock] = []
        gathered = 0
        try:
            for block in self._blocks():
                size = block.nbytes
                if blocks and gathered + size > self._reading.block_size:
                    yield RecordBlock.join(blocks)
                    blocks, gathered = [], 0
                blocks.append(block)
                gathered += size
            self._reading.report()
            self._report_empty()
            if not self._is_share:
                self._fields.report()
            if blocks:
                yield RecordBlock.join(blocks)
        finally:
            self.close()

    def close(self) -> None:
        """Closes the open file. No other thread may be reading: set `stop` and wait for it."""
        while self._opened:
            self._opened.pop().document.close()
        self._unopened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open_each(self) -> Generator[_Sniffed]:
        for file in self.listed:
            if file.texts is not None:
                yield _Sniffed(Document(file.path, self._reading), "text", "bytes", file.texts)
                continue
            with closing(documents_of(file, self._reading)) as documents:
                for document in documents:
                    with ExitStack() as unless_sniffed:
                        unless_sniffed.callback(document.close)
                        format = sniff_records(document)
                        alphabet = sniff_alphabet(document, format)
                        unless_sniffed.pop_all()
                    yield _Sniffed(document, format, alphabet)

    def _open_next(self) -> bool:
        try:
            sniffed = next(self._unopened, None)
        except BaseException:
            self.close()
            raise
        self._opened += filter(None, [sniffed])
        return sniffed is not None

    def _blocks(self) -> Iterator[RecordBlock]:
        while self._opened or self._open_next():
            if self._opened[0].format is not None or self.alphabet == "bytes":
                yield from self._read(self._opened[0])
            else:
                self._note_empty(self._opened[0].document)
            self._opened.popleft().document.close()

    def _read(self, sniffed: _Sniffed) -> Iterator[RecordBlock]:
        document, format = sniffed.document, sniffed.format or "text"
        guessing = self._options.alphabet == "auto"
        if guessing and sniffed.alphabet not in (None, self.alphabet):
            raise self._mixed(document, None, str(sniffed.alphabet))
        mixing = MixedAlphabets(self.alphabet) if guessing and self.alphabet != "bytes" else None
        if sniffed.texts is None:
            parts = parse_entries(document, format)
        else:
            rows = text_rows(document, sniffed.texts, self._loop)
            parts = parse_rows(document, rows, plain=True)
        size = 0
        for parsed in parts:
            size += len(parsed.text)
            if mixing and (line := mixing.first_line(parsed)):
                raise self._mixed(document, line, "protein" if self.alphabet == "dna" else "dna")
            self._check_names(document, parsed)
            if self.alphabet == "bytes" and self._options.ignore_case:
                check_case(self._reading, parsed.text, document.place())
            if len(parsed.text) or len(parsed.starts):
                yield from self._fields.blocks(parsed, document.name)
        if sniffed.texts is None and (not size or sniffed.format is None):
            self._note_empty(document)
        self.formats = tuple(sorted({*self.formats, format}))
        self.encodings = tuple(sorted({*self.encodings, document.encoding}))

    def _note_empty(self, document: Document) -> None:
        if not _MARKER_FILE.search(document.name):
            self._empty_count += 1
            self._empty = [*self._empty, display_name(document.path)][:10]

    def _report_empty(self) -> None:
        if self._empty:
            self._reading.warn_once(
                "empty",
                f"files that hold nothing to index ({self._empty_count:,}): "
                f"{first_few(self._empty)}. If one should, fetch or write it again.",
            )

    def _check_names(self, document: Document, parsed: Parsed) -> None:
        def where(number: int) -> str:
            return document.place(parsed.lines[number])

        names = parsed.names
        self.check_old_names(names, where)
        if "names" in self.warnings or (number := self._seen_names.first_repeat(names)) is None:
            return
        self._reading.warn_once(
            "names",
            f"{where(number)}: duplicate record name '{printable(names[number][:_NAME_WIDTH])}'. "
            "All records are indexed, "
            "but one whose name is not unique cannot be extracted by name.",
        )

    def _mixed(self, document: Document, line: int | None, alphabet: str) -> InputError:
        return document.error(
            line,
            f"this looks like {_KINDS[alphabet]}, but {place(self.model or document.path)} was "
            f"taken for {_KINDS[self.alphabet]}. Leave one out (of a folder, with --exclude), "
            "or choose with --alphabet or --format.",
        )
