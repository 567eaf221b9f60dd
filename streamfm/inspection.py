"""Tells an index file from a collection, and reads what needs no search.

Only `verify` and the check of fields import numba.
"""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import TYPE_CHECKING

from streamfm.budget import Budget
from streamfm.engine.info import Info, find_damage, stream_records
from streamfm.engine.producer import Producer
from streamfm.errors import IndexFormatError, NotAnIndexError, StorageError
from streamfm.format.header import MANIFEST_NAME
from streamfm.format.records import Records
from streamfm.storage import Location, child, display_name, is_url, parent

if TYPE_CHECKING:
    from streamfm.shards.manifest import Catalog


async def read_info(location: Location) -> Info:
    """The facts in a file's header or a collection's manifest. Safe to cancel."""
    async with await open_either(location) as found:
        if not isinstance(found, Producer):
            return found.manifest.info
        found.check_size()
        return Info.of(found.header)


async def read_records(
    location: Location, fields: Sequence[str] = (), *, checked: bool = False
) -> AsyncGenerator[Records]:
    """Yields every record in order, with these fields. Safe to cancel and to close.

    A field that the index lacks comes out empty. With `checked` it is an error.
    """
    async with await open_either(location) as found:
        if isinstance(found, Producer):
            found.check_size()
            info, blocks = Info.of(found.header), stream_records(found, fields)
        else:
            info, blocks = found.manifest.info, found.records(fields)
        async with aclosing(blocks):
            if checked and fields:
                from streamfm.format.where import check_fields  # imports numba

                check_fields(fields, info.fields, display_name(location))
            async for block in blocks:
                yield block


async def verify(location: Location) -> AsyncGenerator[str]:
    """Checks a whole index, and yields a line for each fault. Cancelling stops it.

    Raises `IndexFormatError` at a fault that leaves the rest unreadable.
    """
    async with await open_either(location) as found:
        faults = find_damage(found) if isinstance(found, Producer) else found.find_damage()
        async with aclosing(faults):
            async for fault in faults:
                yield fault


async def open_either(location: Location, budget: Budget | None = None) -> Producer | Catalog:
    """Opens an index file or a collection. The caller closes it. Safe to cancel.

    A URL is tried as a file first, so that opening a file costs no extra request. A manifest must
    fit the budget, or the default budget if none is given.
    """
    if (folder := _evident_folder(location)) is not None:
        return await _open_catalog(folder, budget)
    try:
        return await Producer.open(location)
    except (StorageError, IndexFormatError) as error:
        if not (is_url(location) and _may_be_folder(error)):
            raise
        try:
            return await _open_catalog(str(location), budget)
        except StorageError:
            raise error from None


def _evident_folder(location: Location) -> str | None:
    """The collection's folder, where that can be told without a request."""
    if not isinstance(location, str | os.PathLike) or location == "-":
        return None
    text, name = os.fspath(location), display_name(location)
    if name.endswith("/") if is_url(location) else os.path.isdir(text):
        if not (is_url(location) or os.path.lexists(child(text, MANIFEST_NAME))):
            raise StorageError(
                f"{name}: is a folder with no {MANIFEST_NAME}, so not a collection; if its build "
                "was interrupted, run that again"
            )
        return text
    return parent(text) if os.path.basename(name) == MANIFEST_NAME else None


def _may_be_folder(error: Exception) -> bool:
    """Whether a URL that could not be opened as a file is worth trying as a folder.

    A server answers a request for a folder with a refusal or a listing. A server that did not
    answer at all is not asked again.
    """
    from streamfm.storage.faults import Cause, RequestError

    if isinstance(error, RequestError):
        return error.kind not in (Cause.UNREACHABLE, Cause.BROKEN, Cause.BUSY)
    return isinstance(error, StorageError | NotAnIndexError)


async def _open_catalog(folder: str, budget: Budget | None) -> Catalog:
    from streamfm.shards.manifest import Catalog

    return await Catalog.open(folder, budget)
