"""The folder or prefix of a bucket that a collection is built in.

Files appear in it whole. Only files with the names that builds give are ever removed from it.
"""

from __future__ import annotations

import asyncio
import logging
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import AsyncIterator, Iterable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from xxhash import xxh3_64_hexdigest

from streamfm.errors import StorageError
from streamfm.format.header import MANIFEST_NAME
from streamfm.shards.manifest import MAX_BYTES
from streamfm.storage import (
    child,
    is_url,
    list_objects,
    lock,
    open_source,
    read_start,
    remove,
    stored_size,
    swap_object,
    sync,
    upload,
    writing,
)

_SHARD = re.compile(r"shard-[0-9a-f]{32}\.sfm")
_STAGING = re.compile(r"\.building-[0-9a-f]{32}")
_log = logging.getLogger("streamfm.build")


def is_shard(name: str) -> bool:
    """Whether a build may have given a file this name."""
    return _SHARD.fullmatch(name) is not None


@dataclass(frozen=True)
class Folder:
    """A collection's place. Cancelling a coroutine here leaves each file old or new, and whole."""

    location: str  #: a URL or an absolute path
    name: str
    build: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def staging(self) -> str:
        """Where this build's unfinished files lie."""
        return child(self.location, f".building-{self.build}")

    @property
    def scratch_prefix(self) -> str:
        """How the scratch folders of all builds of this output begin."""
        place = self.location if is_url(self.location) else os.path.realpath(self.location)
        return f"streamfm-{xxh3_64_hexdigest(os.fsencode(place))}-"

    async def manifest(self) -> bytes | None:
        """The bytes of the manifest, if there is one."""
        if await stored_size(child(self.location, MANIFEST_NAME)) is None:
            return None
        async with await open_source(child(self.location, MANIFEST_NAME)) as source:
            return await read_start(source, MAX_BYTES)

    async def has_strangers(self) -> bool:
        """Whether it is a local folder with files that no build made."""
        names = await asyncio.to_thread(self._listing)
        return not all(_SHARD.fullmatch(name) or _STAGING.fullmatch(name) for name in names)

    @asynccontextmanager
    async def claimed(self, scratch: Path | None = None) -> AsyncIterator[None]:
        """Claims the folder for this build while the block runs.

        A local folder is made if need be and locked, and is removed again if it stays empty. In a
        bucket it only tries a write, so that no shard is built that could not be stored.
        """
        stack = ExitStack()
        try:
            if is_url(self.location):
                await swap_object(self.staging, None, b"")
                await self.discard(self.staging)
            else:
                self._claim(stack, scratch)
            yield
        finally:
            await asyncio.to_thread(stack.close)

    async def put(self, file: Path, name: str) -> None:
        """Adds a finished file under this name. For a local folder it must lie in `staging`."""
        if is_url(self.location):
            await upload(file, child(self.location, name))
        else:
            os.replace(file, child(self.location, name))

    async def publish(self, manifest: bytes, before: bytes | None = None) -> None:
        """Replaces the manifest `before`, once the shards are sure to outlast a power cut."""
        if is_url(self.location):
            swapped = await swap_object(child(self.location, MANIFEST_NAME), before, manifest)
        elif swapped := await self.manifest() == before:
            with writing(self.name), tempfile.TemporaryDirectory(dir=self.staging) as staged:
                await asyncio.to_thread(self._write_durably, Path(staged, MANIFEST_NAME), manifest)
                await self.put(Path(staged, MANIFEST_NAME), MANIFEST_NAME)
                await asyncio.to_thread(self._sync)
        if not swapped:
            raise StorageError(
                f"{self.name}: another build changed it meanwhile; run this one again"
            )

    async def sweep(self, known: Iterable[str], kept: Iterable[str]) -> None:
        """Removes the shards that are not `kept`: the `known` ones, and any in a local folder."""
        for name in {*known, *await asyncio.to_thread(self._listing)} - set(kept):
            if _SHARD.fullmatch(name):
                await remove(child(self.location, name))

    async def unlisted_objects(self, listed: Iterable[str]) -> list[str]:
        """In a bucket, the shards that are not listed, and what builds have left unfinished."""
        objects = await list_objects(self.location) if is_url(self.location) else []
        names = {url.removeprefix(child(self.location, "")) for url, _ in objects} - set(listed)
        return sorted(name for name in names if is_shard(name) or _STAGING.match(name))

    async def discard(self, location: str) -> None:
        """Removes a file that is no longer needed. A failure brings only a warning."""
        try:
            await remove(location)
        except StorageError as error:
            _log.warning("%s; it is not needed, and can be removed", error)

    def _claim(self, stack: ExitStack, scratch: Path | None) -> None:
        with writing(self.name):
            with suppress(FileExistsError):
                os.mkdir(self.location)
                stack.callback(self._remove_if_empty)
            if self._lock(stack):
                for name in filter(_STAGING.fullmatch, self._listing()):  # of builds that died
                    shutil.rmtree(child(self.location, name), ignore_errors=True)
                for path in scratch.glob(f"{self.scratch_prefix}*") if scratch else ():
                    shutil.rmtree(path, ignore_errors=True)
            os.mkdir(self.staging)
            stack.callback(shutil.rmtree, self.staging, ignore_errors=True)

    def _lock(self, stack: ExitStack) -> bool:
        """Locks the folder until the stack closes. False where the file system has no locks."""
        descriptor = os.open(self.location, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        with suppress(OSError):
            lock(descriptor, self.name)
            return True
        return False

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            os.rmdir(self.location)

    def _listing(self) -> list[str]:
        with writing(self.name):
            return os.listdir(self.location) if os.path.isdir(self.location) else []

    def _write_durably(self, path: Path, data: bytes) -> None:
        path.write_bytes(data)
        sync(path)
        self._sync()

    def _sync(self) -> None:
        with suppress(OSError):  # not every folder can be synced
            sync(self.location)
