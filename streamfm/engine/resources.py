"""What an open index may use, and what it has used."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from streamfm.arrays import Ints
from streamfm.budget import Budget
from streamfm.scratch.space import Scratch
from streamfm.threads import Report, Workers


class Traffic(NamedTuple):
    """What has been read so far."""

    passes: int
    reads: int
    bytes_read: int


@dataclass(frozen=True)
class Resources:
    """The memory, threads and scratch space of an open index."""

    budget: Budget
    resident: int | None  #: how much of the index may stay in memory, if the user has said
    workers: Workers
    scratch: Scratch
    report: Report = lambda phase, done, total: None
    single_query: bool = False  #: whether no query follows the first, as on the command line
    #: At most one arena, for the next job on any shard, since new pages must be zeroed.
    spare: list[Ints] = field(default_factory=list)

    def close(self) -> None:
        """Ends the threads, and frees the arena and the scratch space."""
        self.spare.clear()
        self.workers.close()
        self.scratch.close()
