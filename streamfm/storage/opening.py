"""Choosing the source for a location. Opening reads nothing and waits for nobody."""

from __future__ import annotations

import io
import os
import stat
import sys
from collections.abc import AsyncIterable

from aiofiles.threadpool.binary import AsyncFileIO

from streamfm.errors import StorageError, UsageError
from streamfm.storage.file import FileSource
from streamfm.storage.forward import AsyncReader, PipeSource, StreamSource
from streamfm.storage.locations import Location, display_name, is_url
from streamfm.storage.source import Source


async def open_source(location: Location) -> Source:
    """Opens a path, "-", a URL or an async stream; a `Source` is returned as it is.

    Raises `StorageError` if a path cannot be opened. Nothing is known of a URL until the first
    read. This never suspends, so cancelling cannot leave a file open.
    """
    if isinstance(location, Source):
        return location
    name = display_name(location)
    if isinstance(location, str) and is_url(location):
        from streamfm.storage.remote import RemoteSource  # imports obstore

        return RemoteSource(location)
    if isinstance(location, str | os.PathLike):
        try:
            return _open_local(None if location == "-" else os.fspath(location), name)
        except IsADirectoryError:
            raise StorageError(f"{name}: is a folder, not a file") from None
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise StorageError(f"{name}: cannot open: {cause}") from error
    if isinstance(location, AsyncReader | AsyncIterable) and not isinstance(location, io.IOBase):
        return StreamSource(location, name)
    raise UsageError(
        f"cannot read from a {type(location).__name__}: give a path, a URL or an async stream"
    )


def _open_local(path: str | None, name: str) -> Source:
    file = io.FileIO(os.dup(0)) if path is None else io.FileIO(path, opener=_open_at_once)
    try:
        mode = os.fstat(file.fileno()).st_mode
        if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
            return FileSource(file, name, path)
        if file.isatty():
            raise StorageError(f"{name}: is a terminal; give a file or a pipe")
        if sys.platform == "win32":
            return _DeviceSource(file, name)
        if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
            return PipeSource(file, name)
        os.set_blocking(file.fileno(), True)
        return _DeviceSource(file, name)
    except BaseException:
        file.close()
        raise


def _open_at_once(path: str, flags: int) -> int:
    """Opens without waiting for a named pipe's writer."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


class _DeviceSource(StreamSource):
    """A tape or other device that the loop cannot wait on, read in a worker thread."""

    def __init__(self, file: io.FileIO, name: str) -> None:
        super().__init__(AsyncFileIO(file, None, None), name)
        self._file = file

    async def close(self) -> None:
        """See `Source.close`. The device is closed even if this is cancelled."""
        try:
            await super().close()
        finally:
            self._file.close()
