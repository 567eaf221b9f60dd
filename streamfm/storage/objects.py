"""Whole files, wherever they lie: their size, and putting one in a bucket."""

from __future__ import annotations

import os
import stat
from contextlib import closing
from pathlib import Path

import aiofiles.os
import numpy as np

from streamfm.errors import StorageError, UsageError
from streamfm.storage.locations import display_name, is_url, scheme_of
from streamfm.storage.opening import open_source


async def upload(local: Path, url: str) -> None:
    """Copies a file to an s3:// URL, in parts if it is large. Readers never see a part of it.

    Failing or cancelling leaves the old object or the new one, and perhaps parts that are hidden
    in the bucket.
    """
    if scheme_of(url) != "s3":
        raise UsageError(f"{display_name(url)}: cannot upload there; give an s3:// URL")
    from streamfm.storage.client import Client  # imports obstore

    size = await stored_size(local)
    if size is None:
        raise StorageError(f"{local}: cannot upload: no such file")
    with closing(Client(url)) as client:
        await client.put(Path(local), size)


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
    from streamfm.storage.faults import Kind, RequestError  # imports obstore

    source = await open_source(url)
    try:
        async for _ in source.read(np.array([0]), np.array([1]), buffer=1):
            pass
    except RequestError as error:
        if error.kind is not Kind.MISSING:
            raise
    finally:
        await source.close()
    return source.size
