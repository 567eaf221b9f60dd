"""A request on its way through the core, and the limits on it and on its reply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from streamfm.errors import MemoryBudgetError

MOST_REQUEST_BYTES = 1 << 20
MOST_HITS = 10_000  #: in one reply
MOST_TEXT = 1 << 20  #: the bytes of text and of records' names in one reply
REQUEST_BYTES = 400  #: what a request takes beside its subject and its id


class Kind(NamedTuple):
    """A query and its options. Requests of one kind share a call."""

    op: str
    both_strands: bool | None = None
    max_hits: int | None = None
    context: int | None = None
    whole_record: bool = False
    k: int = 0
    step: int = 1


COUNT = Kind("count")


class Origin(ABC):
    """Where requests come from, and where their outcomes go."""

    #: While it is set, this origin's requests wait and the others pass them.
    stalled = False

    @abstractmethod
    async def deliver(self, requests: list[Request]) -> None:
        """Takes requests that have their outcomes. Cancelling may lose some of them."""


class Request:
    """One query for one pattern or region. It is delivered once, unless it is abandoned."""

    __slots__ = (
        "abandoned",
        "call",
        "cost",
        "kind",
        "origin",
        "outcome",
        "subject",
        "ticket",
        "weight",
    )

    def __init__(self, origin: Origin, ticket: Any, kind: Kind, subject: Any, size: int) -> None:
        self.origin = origin
        self.ticket = ticket  #: what the origin needs in order to reply
        self.kind = kind
        self.call = kind  #: or, once it is weighed, a commoner kind with the same result
        self.subject = subject  #: a pattern as bytes, or a region
        self.cost = REQUEST_BYTES + size  #: in the backlog
        self.outcome: Any = None  #: in the end a result or an exception
        self.weight: int | None = None  #: the bytes of its hits or text, once they are known
        self.abandoned = False

    def reset(self) -> None:
        """Forgets what an index has said of it."""
        self.call, self.outcome, self.weight = self.kind, None, None

    @classmethod
    def refused(cls, origin: Origin, ticket: Any, error: Exception, size: int = 0) -> Request:
        """A request that only carries its error, so that the reply keeps its place."""
        request = cls(origin, ticket, COUNT, b"", size + REQUEST_BYTES + len(str(error)))
        request.outcome = error.with_traceback(None)
        return request


def oversized() -> MemoryBudgetError:
    """The refusal of a request beyond `MOST_REQUEST_BYTES`."""
    return MemoryBudgetError(
        f"a request may take {MOST_REQUEST_BYTES:,} bytes at most; for a longer pattern, use the "
        "command or the Index method of the query's name"
    )
