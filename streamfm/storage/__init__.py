"""Files, pipes, HTTP and S3 as byte ranges. Nothing here knows of indexes or imports numba."""

from streamfm.storage.locations import Location, child, display_name, is_url, parent
from streamfm.storage.objects import stored_size, upload
from streamfm.storage.opening import open_source
from streamfm.storage.source import Access, Source

__all__ = [
    "Access",
    "Location",
    "Source",
    "child",
    "display_name",
    "is_url",
    "open_source",
    "parent",
    "stored_size",
    "upload",
]
