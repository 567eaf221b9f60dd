"""A request on its way through the consumer, and where it comes from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from streamfm.errors import MemoryBudgetError, StreamFMError
from streamfm.session.query import Question

MOST_REQUEST_BYTES = 1 << 20
_OVERHEAD_BYTES = 400  # what a request takes beside its subject and its id


class TimedOut(StreamFMError):
    """The request was not answered within the time limit."""


class Unavailable(StreamFMError):
    """The consumer is stopping or is too busy. The same request may succeed later."""


class Origin(ABC):
    """Where requests come from, and where their outcomes go."""

    #: While it is set, this origin's requests wait and the others pass them.
    stalled = False
    #: Whether another consumer gets the requests that this one leaves without a reply.
    redelivers = False

    @abstractmethod
    async def deliver(self, requests: list[Request]) -> None:
        """Takes requests that have their outcomes. Cancelling may lose some of them."""


class Request:
    """One question about one pattern or region. It is delivered once, unless it is abandoned."""

    __slots__ = (
        "abandoned",
        "accepted",
        "cost",
        "origin",
        "outcome",
        "query",
        "size",
        "subject",
        "ticket",
    )
    accepted: float  #: when it joined the backlog, if there is a time limit

    def __init__(
        self, origin: Origin, ticket: Any, query: Question | None, subject: Any, size: int
    ) -> None:
        self.origin = origin
        self.ticket = ticket  #: what the origin needs in order to reply
        self.query: Any = query
        self.subject = subject  #: a pattern as bytes, or a region
        self.cost = _OVERHEAD_BYTES + size  #: its bytes in the backlog
        self.outcome: Any = None  #: in the end a result or an exception
        self.size: int | None = None  #: the bytes of its reply, once they are known
        self.abandoned = False

    @classmethod
    def refused(cls, origin: Origin, ticket: Any, error: Exception, size: int = 0) -> Request:
        """A request that only carries its error, so that the reply keeps its place."""
        request = cls(origin, ticket, None, b"", size + _OVERHEAD_BYTES + len(str(error)))
        request.outcome = error.with_traceback(None)
        return request


def oversized() -> MemoryBudgetError:
    """The refusal of a request beyond `MOST_REQUEST_BYTES`."""
    return MemoryBudgetError(
        f"a request may take {MOST_REQUEST_BYTES:,} bytes at most; for a longer pattern, use the "
        "command or the Index method of the query's name"
    )


def subject_bytes(subject: Any) -> int:
    """About how much memory a request's pattern, patterns or region take."""
    if isinstance(subject, tuple):
        return sum(len(part) + 32 for part in subject if not isinstance(part, int))
    return len(subject)
