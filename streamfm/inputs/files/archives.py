"""Opens an input. A zip or tar archive is read as a folder, and never unpacked to disk.

A member is called `archive/member`. That name is never used as a path, so `..` in it is harmless.
"""

from __future__ import annotations

import io
import re
import stat
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import IO, Any

from streamfm.errors import StreamFMError, printable
from streamfm.inputs.bytes.chunks import Chunks
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.files.folders import FolderEntry, choose
from streamfm.inputs.files.listing import File
from streamfm.inputs.formats.spreadsheet import is_workbook, sheet_of
from streamfm.inputs.options import Reading

MOST_MEMBERS, MOST_LAYERS = 1_000_000, 3
#: An archive may unpack to this many times its size, or to `_FREE_BYTES` if that is more.
_MOST_GROWTH, _FREE_BYTES = 10_000, 1 << 30
#: The memory that a member takes while it is listed, and more for each byte of its name.
_MEMBER_BYTES, _NAME_BYTES = 1200, 4
#: tarfile reads a long name, or the other extras of one member, at once.
_LONGEST_READ = 1 << 20
_ZIP_BUFFER = 1 << 17
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, struct.error, EOFError, OSError),
    *(ValueError, LookupError, OverflowError, NotImplementedError, RecursionError),
)


def documents_of(file: File, reading: Reading) -> Generator[Document]:
    """Yields the file itself, or each member if it is an archive. A spreadsheet comes as CSV.

    Read a member before asking for the next. Close each document, and the generator.
    """
    return _unpacked(Document(file.path, reading), file.relative, _Growth(file.size), 0)


def _unpacked(
    document: Document, relative: str, growth: _Growth, layer: int
) -> Generator[Document]:
    with ExitStack() as stack:
        stack.callback(document.close)
        if (kind := document.archive_kind()) is None:
            stack.pop_all()
            yield document
            return
        with _reporting(document):
            archive = (_Zip if kind == "zip" else _Tar)(document, stack, growth)
            if isinstance(archive, _Zip) and is_workbook(document, archive.zip):
                yield sheet_of(document, archive.zip)
                return
            if layer == MOST_LAYERS:
                message = f"archives are nested more than {MOST_LAYERS} deep. Unpack it first."
                raise document.error(None, message)
            found = archive.listing(relative)
        chosen = choose(document.path, found, document.reading, is_input=not relative)
        for member, source in archive.open_each(chosen):
            inner = Document(f"{document.name}/{member.real}", document.reading, source)
            inner.on_unpacked = partial(growth.add, document)
            yield from _unpacked(inner, member.relative, growth, layer + 1)


@contextmanager
def _reporting(document: Document) -> Iterator[None]:
    """Raises the errors of zipfile and tarfile as `InputError`."""
    try:
        yield
    except StreamFMError:
        raise
    except _DAMAGE as error:
        raise document.error(
            None,
            f"the archive is damaged, cut short or unsupported ({printable(str(error)[:200])}). "
            "Fetch it again, or unpack it first.",
        ) from error


class _Growth:
    """Counts what an input unpacks to, with all the archives and compressed files inside it."""

    def __init__(self, packed: int) -> None:
        self.packed, self._unpacked = packed, 0

    def add(self, document: Document, size: int) -> None:
        self._unpacked += size
        if self._unpacked > max(_FREE_BYTES, _MOST_GROWTH * self.packed):
            raise document.error(
                None,
                f"it unpacks to more than {_MOST_GROWTH:,} times its size, which is the limit for "
                "an archive. If you trust it, unpack it first.",
            )


class _Archive:
    """What zip and tar share: the list of members, and its limits."""

    def __init__(self, document: Document, growth: _Growth) -> None:
        self._document, self._growth = document, growth
        self._found: dict[str, FolderEntry[Any]] = {}

    def _measure(self, file: IO[bytes]) -> None:
        """Learns the size of an archive that came through a pipe."""
        self._growth.packed = self._growth.packed or file.seek(0, io.SEEK_END)

    def _check_list(self, members: int, name_bytes: int) -> None:
        document, reading = self._document, self._document.reading
        document.check_stop()
        if members > MOST_MEMBERS:
            message = f"it has more than {MOST_MEMBERS:,} members, the limit. Unpack it first."
            raise document.error(None, message)
        size = members * _MEMBER_BYTES + name_bytes * _NAME_BYTES
        reading.claim(size, f"{document.place()}: the list of its members", "unpack it first")

    def _add(self, key: Any, name: str, size: int, is_link: bool, folder: str) -> None:
        """Lists a member. If two have the same name, the later wins, as when they are unpacked."""
        name, document = re.sub(r"^(\.?/)+", "", name), self._document
        if is_link:
            document.reading.warn_once(
                "archived link",
                f"{document.place()}: its member {printable(name)} is a link. Links are left out, "
                "and a file in the archive is read once, under its own name.",
            )
            return
        self._growth.add(document, size)
        self._found[name] = FolderEntry(key, f"{folder}/{name}".lstrip("/"), name, False, size)

    def _read(self, open_member: Callable[[], IO[bytes] | None]) -> Generator[bytes]:
        size = min(self._document.reading.block_size, _LONGEST_READ)
        with _reporting(self._document), open_member() or io.BytesIO() as file:
            while chunk := file.read(size):
                self._document.check_stop()
                yield chunk


class _Zip(_Archive):
    """A zip archive, whose members are read in sorted order."""

    def __init__(self, document: Document, stack: ExitStack, growth: _Growth) -> None:
        super().__init__(document, growth)
        file = stack.enter_context(_ZipInput(document.random_access(), _ZIP_BUFFER))  # type: ignore[arg-type]
        self._measure(file)
        file.check = self._check_list
        self.zip = stack.enter_context(zipfile.ZipFile(file))
        file.check = None

    def listing(self, folder: str) -> list[FolderEntry[Any]]:
        for info in self.zip.infolist():
            if not (name := _zip_name(info)).endswith("/"):
                self._add(
                    info, name, info.file_size, stat.S_ISLNK(info.external_attr >> 16), folder
                )
        return sorted(self._found.values(), key=lambda found: found.real.split("/"))

    def open_each(
        self, chosen: list[FolderEntry[Any]]
    ) -> Iterator[tuple[FolderEntry[Any], Generator[bytes]]]:
        for member in chosen:
            info = member.file
            # zipfile would unpack bzip2 and LZMA without any bound on memory.
            if info.flag_bits & 1 or info.compress_type not in (0, zipfile.ZIP_DEFLATED):
                how = (
                    "encrypted"
                    if info.flag_bits & 1
                    else "compressed by a method other than deflate"
                )
                message = f"its member {printable(member.real)} is {how}. Unpack it first."
                raise self._document.error(None, message)
            yield member, self._read(partial(self.zip.open, info))


class _ZipInput(io.BufferedReader):
    """Lets `check` refuse an archive's directory before zipfile makes an object of each entry."""

    check: Callable[[int, int], None] | None = None

    def read(self, size: int | None = -1, /) -> bytes:
        if self.check is None:
            return super().read(size)
        self.check(0, size or 0)
        data = super().read(size)
        self.check(data.count(b"PK\1\2"), len(data))
        return data


def _zip_name(info: zipfile.ZipInfo) -> str:
    """A member's name, with slashes and decoded as its writer most likely meant.

    Many programs write UTF-8 without setting its flag, and some on Windows write backslashes.
    """
    name = info.filename.replace("\\", "/") if info.create_system == 0 else info.filename
    try:
        return name if info.flag_bits & 0x800 else name.encode("cp437").decode()
    except UnicodeError:
        return name


class _Tar(_Archive):
    """A tar archive. It has no directory, so it is read twice, first to list its members."""

    def __init__(self, document: Document, stack: ExitStack, growth: _Growth) -> None:
        super().__init__(document, growth)
        self._stack, self._copy = stack, document.copy_unless_rereadable()
        if self._copy is not None:
            self._measure(stack.enter_context(self._copy))
        document.close()

    def _members(self) -> Generator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
        document = self._document
        with _reporting(document), closing(document.again(self._copy)) as fresh:
            stream = _Forward(fresh.binary_chunks())
            tar = tarfile.TarFile(fileobj=stream, encoding="utf-8")  # type: ignore[arg-type]
            while (info := tar.next()) is not None:
                tar.members.clear()  # type: ignore[attr-defined]
                if info.size < 0:
                    raise tarfile.ReadError("a member has a negative size")
                yield tar, info
            # tarfile takes a damaged or missing header for the end, so the end is checked here.
            if stream.last != bytes(tarfile.BLOCKSIZE) or not stream.has_only_zeros_left():
                raise tarfile.ReadError("it does not end after its last member")

    def listing(self, folder: str) -> list[FolderEntry[Any]]:
        name_bytes = 0
        with closing(self._members()) as members:
            for number, (_, info) in enumerate(members):
                self._check_list(number + 1, name_bytes := name_bytes + len(info.name))
                if info.isfile() or info.issym() or info.islnk():
                    self._add((number, info.name), info.name, info.size, not info.isfile(), folder)
                else:
                    self._growth.add(self._document, info.size)
        return sorted(self._found.values(), key=lambda found: found.file)

    def open_each(
        self, chosen: list[FolderEntry[Any]]
    ) -> Iterator[tuple[FolderEntry[Any], Generator[bytes]]]:
        waiting = chosen[::-1]
        for number, (tar, info) in enumerate(self._stack.enter_context(closing(self._members()))):
            if waiting and waiting[-1].file == (number, info.name) and info.isfile():
                yield waiting.pop(), self._read(partial(tar.extractfile, info))
        if waiting:
            raise self._document.error(None, "it changed while it was read. Try again.")


class _Forward:
    """Chunks as a file for tarfile, which only ever seeks forwards. `last` is the latest read."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self._rest, self._position = chunks, memoryview(b""), 0
        self.last = b""

    def _parts(self, size: int) -> Iterator[memoryview]:
        while size > 0 and (rest := self._rest or memoryview(next(self._chunks, b""))):
            part, self._rest = rest[:size], rest[size:]
            size, self._position = size - len(part), self._position + len(part)
            yield part

    def read(self, size: int) -> bytes:
        if size > 2 * _LONGEST_READ:
            raise tarfile.ReadError("a member's header is too long")
        self.last = b"".join(self._parts(size))
        return self.last

    def seek(self, offset: int) -> None:
        if offset < self._position:
            raise tarfile.ReadError("members overlap")
        for _ in self._parts(offset - self._position):
            pass

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True

    def has_only_zeros_left(self) -> bool:
        return not any(part.tobytes().strip(b"\0") for part in self._parts(1 << 62))
