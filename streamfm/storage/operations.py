"""Opening, measuring, copying, removing and locking files, wherever they lie."""

from __future__ import annotations

import asyncio
import io
import os
import stat
from collections.abc import AsyncIterable, Iterator
from contextlib import aclosing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import aiofiles.os
import numpy as np

from streamfm.errors import StorageError, UsageError
from streamfm.storage.faults import Cause, RequestError
from streamfm.storage.file import FileSource
from streamfm.storage.forward import AsyncReader, DeviceSource, PipeSource, StreamSource
from streamfm.storage.locations import Location, display_name, is_bucket, is_url
from streamfm.storage.remote import RemoteSource
from streamfm.storage.source import Source

if TYPE_CHECKING:
    from streamfm.storage.buckets.client import BucketClient


async def upload(local: Path, url: str) -> None:
    """Copies a file to a bucket, in parts if it is large. Readers never see a part of it.

    Failing or cancelling leaves the old object or the new one, and perhaps parts that are hidden
    in the bucket.
    """
    async with _bucket(url, "upload there") as client:
        size = await stored_size(local)
        if size is None:
            raise StorageError(f"{local}: cannot upload: no such file")
        await client.put(Path(local), size)


async def swap_object(url: str, old: bytes | None, new: bytes) -> bool:
    """Replaces a small object if it holds `old`, and returns whether it did. None means no object.

    If several writers race, exactly one wins, unless the store has no conditional writes.
    Cancelling leaves the old object or the new one.
    """
    async with _bucket(url, "upload there") as client:
        return await client.swap(old, new)


def _bucket(url: str, action: str, *, folder: bool = False) -> BucketClient:
    if not is_bucket(url):
        raise UsageError(f"{display_name(url)}: cannot {action}; give an s3://, gs:// or az:// URL")
    from streamfm.storage.buckets.client import BucketClient  # imports obstore

    return BucketClient(url, folder=folder)


async def stored_size(location: str | os.PathLike[str]) -> int | None:
    """The size of the file at a path or URL, or None if there is none. Safe to cancel."""
    if is_url(location):
        return await _remote_size(str(location))
    try:
        status = await aiofiles.os.stat(location)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise StorageError(f"{display_name(location)}: cannot open: {error.strerror}") from error
    if stat.S_ISDIR(status.st_mode):
        raise StorageError(f"{display_name(location)}: is a folder, not a file")
    return status.st_size


async def _remote_size(url: str) -> int | None:
    source = await open_source(url)
    try:
        async for _ in source.read(np.array([0]), np.array([1]), buffer=1):
            pass
    except RequestError as error:
        if error.kind is not Cause.MISSING:
            raise
    finally:
        await source.close()
    return source.size


async def list_objects(url: str) -> list[tuple[str, int]]:
    """The URL and size of every object in a bucket or its folder, at any depth, sorted by URL.

    `s3://bucket/a` and `s3://bucket/a/` both hold `a/b`; neither holds `a` or `ab`. The empty
    objects that only mark a folder are left out. A key that cannot be read, such as `a//b`, is left
    out with a warning on S3, and is an error that names it elsewhere. Safe to cancel.
    """
    async with _bucket(url, "list what is there", folder=True) as client:
        return await client.listing()


async def open_source(location: Location, *, strict: bool = False) -> Source:
    """Opens a path, "-", a URL or an async stream; a `Source` is returned as it is.

    Raises `StorageError` if a path cannot be opened. Nothing is known of a URL until the first
    read. This never suspends, so cancelling cannot leave a file open.

    If a URL's ETag changes but its size and first bytes do not, it is taken for the same file,
    which is safe for an index. With `strict`, for any other file, that raises `IndexChangedError`.
    """
    if isinstance(location, Source):
        return location
    name = display_name(location)
    if isinstance(location, str) and is_url(location):
        return RemoteSource(location, strict=strict)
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
        if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
            return PipeSource(file, name)
        os.set_blocking(file.fileno(), True)
        return DeviceSource(file, name)
    except BaseException:
        file.close()
        raise


def _open_at_once(path: str, flags: int) -> int:
    """Opens without waiting for a named pipe's writer."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


@contextmanager
def writing(place: str | Path) -> Iterator[None]:
    """Turns an `OSError` into a `StorageError` that says that `place` cannot be written."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or "the disk may be full"
        raise StorageError(f"{place}: cannot write there: {cause}") from error


async def read_start(source: Source, size: int) -> bytes:
    """The first `size` bytes of a file, or all of a shorter one. Cancelling stops the read."""
    async with aclosing(source.read(np.array([0]), np.array([size]), buffer=1 << 20)) as blocks:
        return b"".join([block.tobytes() async for block in blocks])


async def download(url: str, path: Path, size: int) -> None:
    """Copies an object of a known size to a file. Cancelling leaves a part of it there."""
    async with await open_source(url) as source:
        with path.open("wb") as file:
            whole = source.read(np.array([0]), np.array([size]), buffer=16 << 20)
            async with aclosing(whole) as blocks:
                async for block in blocks:
                    file.write(block.data)
            if file.tell() != size:
                raise StorageError(f"{display_name(url)}: it changed while it was read; try again")


async def remove(location: str) -> None:
    """Removes a file or an object in a bucket, if it is there. Safe to cancel."""
    if is_url(location):
        async with _bucket(location, "remove it") as client:
            await client.delete()
    else:
        with writing(display_name(location)):
            await asyncio.to_thread(Path(location).unlink, missing_ok=True)


def lock(descriptor: int, name: str | Path) -> None:
    """Keeps other builds from the output `name` until the descriptor closes or the process dies."""
    import fcntl  # not at the top, so that Windows gets the message in `budget`

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StorageError(f"{name}: another build is writing it; wait for that to end") from None


def sync(path: str | Path) -> None:
    """Makes a file, or the names in a folder, outlast a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
