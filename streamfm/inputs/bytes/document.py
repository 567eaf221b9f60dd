"""One open input: read, decompressed and decoded, the same way for every format.

A byte-order mark wins over the `encoding` option. With neither, bytes pass unchanged, and a warning
is given if they are not UTF-8.
"""

from __future__ import annotations

import codecs
import os
import re
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from typing import IO

from streamfm.errors import InputError, MemoryBudgetError, StorageError, StreamFMError, printable
from streamfm.inputs.bytes import escapes
from streamfm.inputs.bytes.chunks import STANDARD_INPUT, Chunks, peek, peek_mark, read_chunks
from streamfm.inputs.bytes.compression import MARKS, decompress, packing_of
from streamfm.inputs.bytes.encodings import BYTE_ORDER_MARKS, UTF8, convert, watch_utf8
from streamfm.inputs.bytes.urls import UrlFile
from streamfm.inputs.formats import format_by_name
from streamfm.inputs.messages import check_stop, place, unreadable
from streamfm.inputs.options import Reading
from streamfm.scratch.space import default_folder
from streamfm.storage import display_name, is_url

#: The most bytes in a line or an entry that is parsed whole. It takes a few times that in memory.
LONGEST_ENTRY = 64 << 20
#: A pattern's entry may take six bytes a symbol, as JSON escapes do, and 2 MiB for other fields.
_BYTES_PER_SYMBOL, _BYTES_BESIDE = 6, 2 << 20
#: Guesses look at this many bytes.
SAMPLE = 1 << 16
#: How Parquet, an Arrow file and an Arrow stream start.
COLUMNAR_MARK = re.compile(rb"(?s)(PAR1\x15)|ARROW1\0\0|\xff{4}...\0[\x04-\x40]\0\0\0")
_COLUMNAR_STARTS = (b"PAR1\x15", b"ARROW1\0\0", b"\xff" * 4)
_ARCHIVE_MARK = re.compile(rb"(?P<zip>PK\x03\x04|PK\x05\x06)|(?P<tar>[^\r\n]{257}ustar(\0|  \0))")
_TAR_MARK_END = 265


def entry_allowance(longest: int) -> int:
    """The most bytes that a pattern's whole entry may have, if a pattern may have `longest`."""
    return _BYTES_PER_SYMBOL * longest + _BYTES_BESIDE


class Document:
    """A file's content in UTF-8, to be read once. Nothing is read until it is asked for."""

    def __init__(
        self,
        path: str,
        reading: Reading,
        source: Generator[bytes] | None = None,
        *,
        is_sheet: bool = False,
    ) -> None:
        """`source` gives the bytes of an archive's member, or of a sheet as CSV in UTF-8."""
        self.path, self.is_member, self._is_sheet = path, source is not None, is_sheet
        #: The path, without a URL's password or signature.
        self.name = display_name(path) if is_url(path) and (is_sheet or not source) else path
        #: The format that its name suggests, if any.
        self.named_format = "csv" if is_sheet else format_by_name(self.name)
        self.reading = reading
        self.encoding = UTF8
        self.unit = "line"  #: what the numbers in messages count
        self.first_number = 1  #: of the line that the content starts with
        self.is_read = False  #: whether the file has been read to its end, if only by `head`
        #: This is called with the size of each chunk that decompressing gives.
        self.on_unpacked: Callable[[int], None] = lambda size: None
        self.lacks_line_end = False  #: set when the last line is reached
        self.format_option = "--pattern-format" if reading.for_patterns else "--format"
        #: The most bytes in an entry, with all that surrounds its pattern.
        self.longest_entry = LONGEST_ENTRY
        if reading.longest is not None:
            self.longest_entry = min(LONGEST_ENTRY, entry_allowance(reading.longest))
        self._location = path if is_url(path) else os.path.join(reading.origin, path)
        self._raw = source or read_chunks(self._location, reading.block_size, reading.stop)
        self._chunks = self._decode()
        self.packing = ""  #: the usual suffix of its compression, known once `head` is called
        self._peeked = 0
        self._archive: str | None = None
        self._first_chunks: list[bytes] | None = []  # as the file has them, in case it is a tar

    def _decode(self) -> Chunks:
        options = self.reading.options
        with closing(self._raw):
            mark, chunks = peek_mark(map(self._remember, self._raw), MARKS)
            if mark is not None:
                self.packing, chunks = packing_of(mark, chunks)
                chunks = map(self._count, decompress(chunks, self.path, self.reading))
            head, chunks = peek(chunks, lambda h: len(h) >= _TAR_MARK_END or 10 in h or 13 in h)
            self._archive = archive.lastgroup if (archive := _ARCHIVE_MARK.match(head)) else None
            if self._archive != "tar" or options.format == "text" or self.is_rereadable():
                self._first_chunks = None
            if options.format == "text":
                is_binary = options.encoding == UTF8  # even if it starts like a byte-order mark
            else:
                is_binary = bool(archive) or head.startswith(_COLUMNAR_STARTS)
            if not (is_binary or self._is_sheet):
                mark, chunks = peek_mark(chunks, tuple(BYTE_ORDER_MARKS))
                self.encoding = BYTE_ORDER_MARKS[mark] if mark else options.encoding or UTF8
            if self.encoding != UTF8:
                chunks = convert(chunks, self.encoding, self.path, self._doubt)
            if options.strip_escapes and (options.format == "text" or not is_binary):
                chunks = escapes.strip_chunks(chunks)
            yield from chunks
        self.is_read = True

    def _remember(self, chunk: bytes) -> bytes:
        if self._first_chunks is not None:
            self._first_chunks.append(chunk)
        return chunk

    def _count(self, chunk: bytes) -> bytes:
        self.on_unpacked(len(chunk))
        return chunk

    def _doubt(self, kind: str, words: str) -> None:
        if kind == "encoding":
            self.encoding = "bytes"
        self.reading.warn_once(kind, f"{self.place()} {words}")

    def archive_kind(self) -> str | None:
        """Returns "zip" or "tar" if this is an archive whose members are to be read, else None.

        With `--format text` an archive is indexed as bytes, with a warning.
        """
        options = self.reading.options
        if options.format == "text" and options.encoding == UTF8:
            return None
        self.head(lambda _: True)
        if options.format != "text":
            return self._archive
        if self._archive:
            words = "is an archive, and --format text indexes its bytes. To read its members, "
            self._doubt("archive as text", f"{words}leave that option out.")
        return None

    def filter(self, change: Callable[[Chunks], Chunks]) -> None:
        """Replaces the content by what `change` makes of it."""
        self._chunks, self._peeked = change(self._chunks), 0

    def close(self) -> None:
        """Closes the file."""
        self._raw.close()

    def head(self, enough: Callable[[bytearray], bool]) -> bytes:
        """The first bytes of the content, without a UTF-8 mark. They are not consumed.

        It reads until `enough` is true of them, and gives no fewer than the last call did.
        """
        head, self._chunks = peek(self._chunks, lambda h: len(h) >= self._peeked and enough(h))
        self._peeked = len(head)
        return head.removeprefix(codecs.BOM_UTF8)

    def first_lines(self) -> list[bytes]:
        """The whole lines among the first `SAMPLE` bytes, with their ends. None is consumed."""
        head = self.head(lambda head: len(head) > SAMPLE + len(codecs.BOM_UTF8))
        lines = head[:SAMPLE].splitlines(keepends=True)
        return lines[:-1] or lines if len(head) > SAMPLE else lines

    def is_rereadable(self) -> bool:
        """Whether it can be opened again, which a pipe or an archive's member cannot."""
        if self.is_member or self.path == STANDARD_INPUT:
            return False
        return is_url(self.path) or os.path.isfile(self._location)

    def random_access(self) -> IO[bytes] | UrlFile:
        """The content as a file that can seek, copied to scratch if need be. Call `head` first."""
        if self.packing or not self.is_rereadable():
            return self._copy(self._chunks)
        if not is_url(self.path):
            try:
                return open(self._location, "rb")
            except OSError as error:
                raise unreadable(self.path, error) from error
        remote = UrlFile(self.path, self.reading.stop)
        if remote.seekable():
            self.close()
            return remote
        remote.close()
        return self._copy(self._chunks)

    def copy_unless_rereadable(self) -> IO[bytes] | None:
        """Copies a tar to scratch, still compressed, if it cannot be opened a second time."""
        if self.is_rereadable():
            return None
        return self._copy(chain(self._first_chunks or (), self._raw))

    def again(self, copy: IO[bytes] | None) -> Document:
        """The same archive from its start, given what `copy_unless_rereadable` returned."""
        if copy is None:
            return Document(self.path, self.reading)
        copy.seek(0)
        chunks = iter(partial(copy.read, self.reading.block_size), b"")
        return Document(self.name, self.reading, (chunk for chunk in chunks))

    def binary_chunks(self) -> Chunks:
        """The whole content of an archive."""
        self._first_chunks = None
        return self._chunks

    def _copy(self, chunks: Iterable[bytes]) -> IO[bytes]:
        folder = self.reading.options.scratch or default_folder()
        try:
            with ExitStack() as stack:
                copy = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                copy.writelines(chunks)
                copy.flush()
                stack.pop_all()
        except OSError as error:
            raise StorageError(
                f"{self.place()}: cannot copy it to {printable(str(folder))}: "
                f"{error.strerror}. Choose another --scratch, or give a plain file."
            ) from error
        return copy

    def chunks(self) -> Chunks:
        """The whole content. Warns once if it is not UTF-8, or is text with colour codes."""
        is_text = self.reading.alphabet == "bytes"  # in sequences, the parsers report such bytes
        for_utf16 = is_text and self.reading.options.encoding != UTF8
        chunks = watch_utf8(self._chunks, self._doubt, for_utf16=for_utf16)
        return escapes.watch_colours(chunks, self.doubt_colours) if is_text else chunks

    def doubt_colours(self) -> None:
        """Warns that the text has colour codes, unless the file is binary."""
        if self.encoding != "bytes":
            self._doubt("escapes", escapes.ADVICE)

    def line_chunks(self) -> Chunks:
        """The content, cut anywhere but inside a CRLF, and with a line end after the last line."""
        pending, ended = b"", True
        ends = (b"\n",) if self.reading.options.newline == "lf" else (b"\n", b"\r")
        for chunk in self.chunks():
            chunk = pending + chunk
            ended = chunk.endswith(ends)
            chunk, pending = (chunk[:-1], b"\r") if chunk.endswith(b"\r") else (chunk, b"")
            if chunk:
                yield chunk
        if pending or not ended:
            self.lacks_line_end = not ended
            yield pending + b"\n" * (not ended)

    def lines(self, what: str, *, blank: bool = False) -> Iterator[list[tuple[int, bytes]]]:
        """Lists of lines, each with its number and its end, and blank ones only if asked for."""
        partial, number, longest = bytearray(), 1, self.longest_entry
        for chunk in self.line_chunks():
            *lines, last = (chunk + b".").splitlines(keepends=True)
            if lines:
                lines[0] = b"".join([partial, lines[0]])
                partial.clear()
            partial += last[:-1]
            numbered = []
            for line in lines:
                if len(line) > longest and len(line.rstrip(b"\r\n")) > longest:
                    raise self.too_long(number, what)
                if not (line := line.removeprefix(codecs.BOM_UTF8)).isspace() or blank:
                    numbered.append((number, line))
                number += 1
            if len(partial) > longest:
                raise self.too_long(number, what)
            if numbered:
                yield numbered

    def place(self, number: int | None = None) -> str:
        """How a message names this file, and a line, row or entry of it."""
        return place(self.path, number, self.unit)

    def check_stop(self) -> None:
        """Raises `InputError` if the caller has asked to stop reading."""
        check_stop(self.path, self.reading.stop)

    def skip(self, number: int, reason: str) -> None:
        """Counts a malformed entry if such are to be skipped, and otherwise refuses it."""
        if not self.reading.options.skip_bad:
            raise self.error(number, f"{reason} --skip-bad leaves such entries out.") from None
        self.reading.count(
            "malformed entries that were skipped", lambda: f"{self.place(number)}: {reason}"
        )

    def too_long(self, number: int, what: str | None = None) -> StreamFMError:
        """The error for an entry that is too long.

        `what` is its kind, such as "row". Without it, the pattern itself is meant.
        """
        longest = self.reading.longest
        if longest is not None and (what is None or self.longest_entry < LONGEST_ENTRY):
            return MemoryBudgetError(
                f"{self.place(number)}: the pattern is too long for the memory budget, "
                f"which allows {longest:,} bytes. Raise --memory, or split the pattern."
            )
        limit = f"{self.longest_entry >> 20} MiB"
        return self.error(number, f"the {what} is over the limit of {limit}. Split it up.")

    def error(self, line: int | None, message: str) -> InputError:
        """An error that names this file and the line."""
        return InputError(f"{self.place(line)}: {message}")
