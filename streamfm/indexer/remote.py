"""Builds a single index for a bucket: in a scratch folder, from which it is uploaded whole."""

from __future__ import annotations

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from streamfm.errors import StorageError
from streamfm.format.header import MANIFEST_NAME
from streamfm.indexer.collection.folder import Folder
from streamfm.indexer.settings import Build
from streamfm.scratch.space import default_folder
from streamfm.storage import (
    child,
    display_name,
    download,
    is_url,
    open_source,
    parent,
    read_start,
    stored_size,
    upload,
    writing,
)

_HEADER_BYTES = 4096  # enough to hold the identity of an index


async def holds_collection(url: str) -> bool:
    """Whether the URL is a whole bucket, or has a manifest under it. Safe to cancel."""
    if url.count("/") == 2:
        return True
    with suppress(StorageError):  # a fault that matters will show when the object itself is read
        return await stored_size(child(url, MANIFEST_NAME)) is not None
    return False


@asynccontextmanager
async def local_output(build: Build, *, fetch: bool = False) -> AsyncIterator[Path]:
    """Gives the local file to build. For a URL, it is uploaded if the block has changed it.

    With `fetch`, the file starts as a copy of the object that is there, if any. Otherwise only
    `force` may replace an object. Cancelling leaves the old object or the new one.
    """
    if not is_url(url := str(build.output)):
        yield Path(url)
        return
    name, under = display_name(url), build.scratch or default_folder()
    if (before := await _version(url)) and not fetch:
        build.refuse_existing()
    async with Folder(parent(url), name).claimed():
        with writing(under):
            folder = tempfile.TemporaryDirectory(None, "streamfm-", under, True)
        try:
            file, fetched = Path(folder.name, "index.sfm"), None
            if before and fetch:
                build.progress("downloading", 0, None)
                with writing(under):
                    await download(url, file, before[0])
                fetched = await _version(file)
            yield file
            if await _version(file) == fetched:
                return
            if not build.force and await _version(url) != before:
                raise StorageError(f"{name}: another build wrote it meanwhile; run this one again")
            build.progress("uploading", 0, None)
            await upload(file, url)
        finally:
            await asyncio.to_thread(folder.cleanup)


async def _version(location: str | Path) -> tuple[int, bytes] | None:
    """The size and first bytes of the index there, which identify it, or None if there is none."""
    if (size := await stored_size(location)) is None:
        return None
    async with await open_source(location) as source:
        return size, await read_start(source, _HEADER_BYTES) if size else b""
