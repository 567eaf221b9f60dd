"""Files, pipes, HTTP and S3 as byte ranges. Nothing here knows of indexes or imports numba."""

from streamfm.storage.locations import Location, absolute, child, display_name, is_url, parent
from streamfm.storage.operations import (
    download,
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
from streamfm.storage.source import Access, Source

__all__ = [
    "Access",
    "Location",
    "Source",
    "absolute",
    "child",
    "display_name",
    "download",
    "is_url",
    "list_objects",
    "lock",
    "open_source",
    "parent",
    "read_start",
    "remove",
    "stored_size",
    "swap_object",
    "sync",
    "upload",
    "writing",
]
