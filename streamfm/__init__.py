"""Exact substring search in indexes too big for memory, in one forward pass."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamfm.errors import (
    CountOnlyError,
    IndexChangedError,
    IndexFormatError,
    IndexVersionError,
    InputError,
    MemoryBudgetError,
    OnePassError,
    StorageError,
    StreamFMError,
    UsageError,
)

if TYPE_CHECKING:
    from streamfm.api.building import build_index
    from streamfm.api.opening import open_index
    from streamfm.building.summary import BuildSummary
    from streamfm.consumer.public import Consumer
    from streamfm.index.hits import Hits
    from streamfm.index.info import Info, Stats
    from streamfm.index.public import Index

__all__ = [
    "BuildSummary",
    "Consumer",
    "CountOnlyError",
    "Hits",
    "Index",
    "IndexChangedError",
    "IndexFormatError",
    "IndexVersionError",
    "Info",
    "InputError",
    "MemoryBudgetError",
    "OnePassError",
    "Stats",
    "StorageError",
    "StreamFMError",
    "UsageError",
    "build_index",
    "open_index",
]

# These load on first use, because importing numba takes most of a second.
_HOMES = {
    "BuildSummary": "building.summary",
    "Consumer": "consumer.public",
    "Hits": "index.hits",
    "Index": "index.public",
    "Info": "index.info",
    "Stats": "index.info",
    "build_index": "api.building",
    "open_index": "api.opening",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamfm' has no attribute {name!r}")
    return getattr(import_module(f"streamfm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
