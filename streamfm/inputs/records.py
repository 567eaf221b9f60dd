"""The records of a build's inputs, as one stream of blocks.

One file is open at a time. A record may span any number of blocks, so memory does not grow with it.
"""

from __future__ import annotations

import hashlib
import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import Event
from typing import NamedTuple, Self

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings, offsets_of
from streamfm.errors import InputError, printable
from streamfm.inputs.checks import SeenNames, Strangers
from streamfm.inputs.chunks import place
from streamfm.inputs.document import (
    ALPHABETS,
    BLOCK_SIZE,
    UTF8,
    Document,
    Reading,
    Warn,
    check_choice,
    ignore,
    known_encoding,
)
from streamfm.inputs.files import Share, content_size, list_files
from streamfm.inputs.formats import JSON_LINES, RECORD_FORMATS, RECORD_PARSERS, WHOLE_FILE
from streamfm.inputs.jsonl import parse_jsonl
from streamfm.inputs.parse import Parsed, parse
from streamfm.inputs.sniff import sniff_alphabet, sniff_records

_KINDS = {"dna": "DNA", "protein": "protein", "bytes": "text"}
_NAME_WIDTH = 100


@dataclass(frozen=True, slots=True)
class RecordBlock:
    """Records' content without separators. Text before `starts[0]` continues the record before."""

    text: Bytes
    starts: Ints
    names: Strings

    @property
    def nbytes(self) -> int:
        """The memory that the block takes."""
        return self.text.nbytes + self.starts.nbytes + self.names.nbytes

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
        )


class _Sniffed(NamedTuple):
    """An open file and what it was taken for; None where it holds too little to tell."""

    document: Document
    format: str | None
    alphabet: str | None


class RecordReader:
    """Reads files, folders, pipes and "-" as blocks of records. It can be iterated once.

    `alphabet`, `model` (the file that settled it), `listed`, `files`, `size` and `fingerprint` hold
    from the start; `formats` and `encodings` after the last block.
    Setting `stop` makes a read that waits on a pipe raise `InputError`.
    """

    def __init__(
        self,
        inputs: Sequence[str | os.PathLike[str]] | Share,
        *,
        format: str = "auto",
        field: str | None = None,
        encoding: str | None = None,
        alphabet: str = "auto",
        output: Path | None = None,
        warn: Warn = ignore,
        block_size: int = BLOCK_SIZE,
        stop: Event | None = None,
    ) -> None:
        if isinstance(inputs, str | bytes | os.PathLike):
            raise TypeError("inputs must be a list of paths, not one path")
        check_choice("--format", format, RECORD_FORMATS)
        check_choice("--alphabet", alphabet, ("auto", *ALPHABETS))
        self._format, self._field, self._asked_alphabet = format, field, alphabet
        self._reading = Reading(known_encoding(encoding), warn, block_size, stop)
        self.warnings = self._reading.warned  #: those given so far, by kind
        if isinstance(inputs, Share):
            self.listed, self._reading.origin = inputs.files, inputs.origin
        else:
            self.listed = list_files([os.fspath(path) for path in inputs], output, self._reading)
        self.files = [file.path for file in self.listed]
        self.formats: tuple[str, ...] = ()
        self.encodings: tuple[str, ...] = ()
        self._unopened = iter(self.files)
        self._opened: deque[_Sniffed] = deque()
        self._seen_names = SeenNames()
        if isinstance(inputs, Share):
            self.model: str | None = inputs.model
            self.alphabet, self._has_qualities = inputs.alphabet, False
            return
        while self._open_next() and self._opened[-1].alphabet is None:
            pass
        last = self._opened[-1] if self._opened else None
        self.model = last.document.path if last else None
        self._has_qualities = last is not None and last.format == "fastq"
        formats = {sniffed.format for sniffed in self._opened}
        guess = (last and last.alphabet) or ("dna" if "fasta" in formats else "bytes")
        self.alphabet = guess if alphabet == "auto" else alphabet

    @cached_property
    def size(self) -> int | None:
        """About how many symbols there are in all, or None if an input is a pipe."""
        if any(file.is_pipe for file in self.listed):
            return None
        return content_size(self.listed) // (2 if self._has_qualities else 1)

    @cached_property
    def fingerprint(self) -> str | None:
        """Changes with the options, paths, sizes and times; None if an input is a pipe."""
        if any(file.is_pipe for file in self.listed):
            return None
        options = (self._format, self._field, self._reading.encoding, self._asked_alphabet)
        places = [os.path.abspath(path) for path in self.files]
        return hashlib.sha256(ascii((options, self.listed, places)).encode()).hexdigest()

    def __iter__(self) -> Iterator[RecordBlock]:
        blocks: list[RecordBlock] = []
        gathered = 0
        try:
            for block in self._blocks():
                if blocks and gathered + block.nbytes > self._reading.block_size:
                    yield RecordBlock.join(blocks)
                    blocks, gathered = [], 0
                blocks.append(block)
                gathered += block.nbytes
            if blocks:
                yield RecordBlock.join(blocks)
        finally:
            self.close()

    def close(self) -> None:
        """Closes the open file. No other thread may be reading: set `stop` and wait for it."""
        self._unopened = iter(())
        while self._opened:
            self._opened.pop().document.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _open_next(self) -> bool:
        path = next(self._unopened, None)
        if path is None:
            return False
        verbatim = self._format == "text" and self._reading.encoding == UTF8
        document = Document(path, self._reading, verbatim=verbatim)
        try:
            format = sniff_records(document, self._format, self._field, self._asked_alphabet)
            self._opened.append(_Sniffed(document, format, sniff_alphabet(document, format)))
        except BaseException:
            document.close()
            self.close()
            raise
        return True

    def _blocks(self) -> Iterator[RecordBlock]:
        while self._opened or self._open_next():
            document, format, alphabet = self._opened[0]
            if format is not None or self.alphabet == "bytes":
                yield from self._read(document, format or "text", alphabet)
            self._opened.popleft().document.close()

    def _read(self, document: Document, format: str, alphabet: str | None) -> Iterator[RecordBlock]:
        guessing = self._asked_alphabet == "auto"
        if guessing and alphabet not in (None, self.alphabet):
            raise self._mixed(document, None, str(alphabet))
        strangers = Strangers(self.alphabet) if guessing and self.alphabet != "bytes" else None
        for parsed in self._parse(document, format):
            if strangers and (line := strangers.first_line(parsed)):
                raise self._mixed(document, line, "protein" if self.alphabet == "dna" else "dna")
            self._check_names(document, parsed)
            if len(parsed.text) or len(parsed.starts):
                yield RecordBlock(parsed.text, parsed.starts, parsed.names)
        self.formats = tuple(sorted({*self.formats, format}))
        self.encodings = tuple(sorted({*self.encodings, document.encoding}))

    def _parse(self, document: Document, format: str) -> Iterator[Parsed]:
        trim, parser = self.alphabet != "bytes", RECORD_PARSERS[format]
        if parser == WHOLE_FILE:
            return _whole_file(document)
        if parser == JSON_LINES:
            return parse_jsonl(document, [self._field or "text"], trim=trim, numbered=True)
        return parse(document, parser, trim=trim or format != "lines")

    def _check_names(self, document: Document, parsed: Parsed) -> None:
        if "names" in self._reading.warned:
            return
        if (number := self._seen_names.first_repeat(parsed.names)) is not None:
            self._reading.warn_once(
                "names",
                f"{place(document.path, parsed.lines[number])}: duplicate record name "
                f"'{printable(parsed.names[number][:_NAME_WIDTH])}'. All records are indexed, "
                "but one whose name is not unique cannot be extracted by name.",
            )

    def _mixed(self, document: Document, line: int | None, alphabet: str) -> InputError:
        model = self.model or document.path
        return document.error(
            line,
            f"this looks like {_KINDS[alphabet]}, but {place(model)} was taken for "
            f"{_KINDS[self.alphabet]}. Index them apart, or choose with --alphabet or --format.",
        )


def _whole_file(document: Document) -> Iterator[Parsed]:
    """A file as one record, named by its path."""
    no_bytes, no_ints, zero = np.empty(0, np.uint8), np.empty(0, np.int64), np.zeros(1, np.int64)
    name, no_names = Strings.of([os.fsencode(document.path)]), Strings.of([])
    yield Parsed(no_bytes, zero, name, zero + 1, no_bytes, zero, unfinished=True)
    for chunk in document.chunks():
        text = np.frombuffer(bytearray(chunk), np.uint8)
        yield Parsed(text, no_ints, no_names, no_ints, no_bytes, no_ints, unfinished=True)
