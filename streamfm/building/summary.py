"""What a build reports."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class BuildSummary:
    """What the input was taken for, and what the index holds. After an append, all of it."""

    formats: tuple[str, ...]
    encodings: tuple[str, ...]
    alphabet: str
    ignore_case: bool
    records: int
    symbols: int
    unmatchable: int  #: characters that keep their coordinates but match nothing, such as N
    size: int  #: of the index, in bytes
    shards: int
    warnings: tuple[str, ...]
