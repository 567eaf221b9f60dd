"""Space on a local disk for what does not fit in memory.

Its files have no names, so the system removes them when the process ends, however it ends.
"""

from __future__ import annotations

import errno
import logging
import os
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO

from streamfm.arrays import FreeList
from streamfm.errors import StorageError, UsageError

MOST_BY_DEFAULT = 32 << 30
_NOTICE_BYTES = 1 << 30
_PAGE = 4096
_ON_DISK = "/var/tmp"
_log = logging.getLogger("streamfm.scratch")


def default_folder() -> Path:
    """The system's temporary folder or, if that is in memory, one on disk."""
    try:
        folder = Path(tempfile.gettempdir())
    except OSError:
        return Path(_ON_DISK)
    with suppress(OSError, ValueError):
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
        holding = [mount for mount in mounts[::-1] if folder.resolve().is_relative_to(mount[0])]
        kind = max(holding, key=lambda mount: len(mount[0]))[1]
        if kind in ("tmpfs", "ramfs") and os.access(_ON_DISK, os.W_OK):
            return Path(_ON_DISK)
    return folder


class Scratch:
    """A folder, and the most that spilled data and local copies may take. Safe across threads."""

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        limit: int | None = None,
        sharers: int = 1,
    ) -> None:
        """`sharers` users share the limit: by default half of the free space, up to 32 GiB."""
        if folder is not None and not os.path.isdir(folder):
            raise UsageError(f"{os.fspath(folder)}: the scratch folder does not exist")
        self.folder = default_folder() if folder is None else Path(folder).absolute()
        free = 0
        with suppress(OSError):
            free = shutil.disk_usage(self.folder).free * os.access(self.folder, os.W_OK)
        self.asked = limit  #: as the user gave it
        whole = min(free // 2, MOST_BY_DEFAULT) if limit is None else min(limit, free)
        self.limit, self._sharers = whole // sharers, sharers
        self.peak = 0  #: the most bytes that were in use at once
        self._reserved = self._copied = self._size = 0
        self._space = FreeList(0, 1 << 62)
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    @property
    def free(self) -> int:
        """The bytes that may still be taken."""
        return max(0, self.limit - self._reserved - self._space.used)

    @property
    def limited_by_user(self) -> bool:
        """Whether the limit is the one that was asked for, and not what the disk has free."""
        return self.asked is not None and self.limit >= self.asked // self._sharers

    def take(self, size: int) -> range | None:
        """Lends bytes of the shared file. None past the limit, or if the disk is full."""
        with self._lock:
            lent = self._space.take(-(-max(size, 1) // _PAGE) * _PAGE)
            assert lent
            if self._grow(lent.stop):
                return lent
            self._space.give_back(lent)
            return None

    def secure(self, size: int) -> bool:
        """Makes sure that so many bytes in all can be lent, whoever else fills the disk."""
        with self._lock:
            return self._grow(size)

    def give_back(self, lent: range) -> None:
        """Frees what `take` lent."""
        self._space.give_back(lent)

    def shorten(self, lent: range, size: int) -> range:
        """Frees all but the first `size` bytes of what `take` lent, and returns what is kept."""
        kept = -(-max(size, 1) // _PAGE) * _PAGE
        self._space.give_back(lent[kept:])
        return lent[:kept]

    def write(self, offset: int, data: memoryview) -> None:
        """Writes into what was lent."""
        assert self._file
        try:
            write_at(self._file, offset, data)
        except OSError as error:
            raise self.failure(f"cannot write there: {error.strerror}") from error

    def read(self, offset: int, out: memoryview) -> None:
        """Fills `out` from what was lent."""
        assert self._file
        try:
            read_at(self._file, offset, out)
        except OSError as error:
            raise self.failure(f"cannot read it back: {error.strerror}") from error

    def failure(self, what: str) -> StorageError:
        """An error of the scratch disk."""
        return StorageError(
            f"{self.folder}: scratch space: {what}; choose another --scratch, or give "
            "--scratch-size 0"
        )

    def no_room(self, what: str) -> StorageError:
        """The error for data that must be spilled, and cannot be."""
        cure = "raise --scratch-size" if self.limited_by_user else "choose another scratch folder"
        return StorageError(
            f"{self.folder}: cannot spill {what}: there is no room; {cure}, or allow more memory"
        )

    def damage(self) -> StorageError:
        """The error for data that came back changed."""
        return self.failure("what was written there fails its checksum")

    def new_file(self) -> IO[bytes]:
        """A file for a local copy, which accounts for it with `account_for_copy`."""
        return tempfile.TemporaryFile(dir=self.folder, buffering=0)

    def account_for_copy(self, reserved: int = 0, written: int = 0) -> None:
        """Changes what local copies may come to take, and what they have taken."""
        with self._lock:
            self._reserved += reserved
            self._copied += written
            self._note_use()

    def shrink(self) -> None:
        """Gives the disk its space back, if nothing is lent."""
        with self._lock:
            if self._file and not self._space.used:
                self._file.close()
                self._file, self._size = None, 0

    def close(self) -> None:
        """Frees everything."""
        if self._file:
            self._file.close()

    def _grow(self, size: int) -> bool:
        if size + self._reserved > self.limit:
            return False
        try:
            self._file = self._file or self.new_file()
            if size > self._size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._file.fileno(), self._size, size - self._size)
        except OSError:  # the disk has less than was thought
            self.limit = min(self.limit, self._reserved + self._size)
            return False
        self._size = max(self._size, size)
        self._note_use()
        return True

    def _note_use(self) -> None:
        used = self._size + self._copied
        if self.peak <= _NOTICE_BYTES < used:
            _log.info(
                "using over 1 GiB of scratch space in %s; --scratch-size limits it", self.folder
            )
        self.peak = max(self.peak, used)


def write_at(file: IO[bytes], offset: int, data: memoryview) -> None:
    """Writes every byte at an offset."""
    data = data.cast("B") if data.nbytes else memoryview(b"")
    while data:
        count = os.pwrite(file.fileno(), data, offset)
        data, offset = data[count:], offset + count


def read_at(file: IO[bytes], offset: int, out: memoryview) -> None:
    """Fills `out` from an offset."""
    out = out.cast("B") if out.nbytes else memoryview(b"")
    while out:
        if not (count := os.preadv(file.fileno(), [out], offset)):
            raise OSError(errno.EIO, "the file was cut short")
        out, offset = out[count:], offset + count
