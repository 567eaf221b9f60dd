"""The consumer's core: a backlog of requests, from which one task takes a batch at a time.

A batch makes one *call* for each different question, and those calls share their passes. A call
that takes long is left running while later batches are answered. Every accepted request is
delivered once, unless it is abandoned. The backlog is bounded in bytes. New requests take at most
half of it, so that the next batch can gather while the current one is answered.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from streamfm.consumer.answers import answer
from streamfm.consumer.requests import Origin, Request, TimedOut, Unavailable
from streamfm.errors import IndexChangedError, StorageError, StreamFMError, UsageError
from streamfm.session.query import Question
from streamfm.session.session import Session
from streamfm.storage import is_url
from streamfm.threads import stop

_LOOK_SECONDS = 1.0  # between looks for a new index, where a look costs a request
_PATIENCE_SECONDS = 0.1  # how long a batch waits for calls that may be slow
_OVERTAKE_SECONDS = 0.5  # after this, a second call for the same question may start
_TICK_SECONDS = 0.25  # between looks for requests that are out of time
_MOST_CALLS = 8  # at once for one query, each with other options; quick queries have no limit
GRACE_SECONDS = 5.0  #: how long slow requests may go on after a signal to stop
_log = logging.getLogger("streamfm.consumer")
_log.addHandler(logging.NullHandler())


class _Call(NamedTuple):
    """The task that answers one batch's requests for one question."""

    question: Question
    task: asyncio.Task[None]
    requests: list[Request]
    began: float

    def cancel(self) -> None:
        """Stops the call. Its requests that have no outcome go back to the queue."""
        if not self.task.cancelling():
            self.task.cancel()

    @property
    def is_wanted(self) -> bool:
        """Whether at least half of the unanswered work is still waited for.

        If it is not, it is quicker to cancel the call and start the rest again.
        """
        wanted = sum(r.cost for r in self.requests if not r.abandoned and r.outcome is None)
        return wanted > 0 and wanted >= sum(r.cost for r in self.requests if r.abandoned)


class Batcher:
    """Gathers requests and answers them together.

    A front end may set `pauses`, the seconds before each new try after a storage fault, and
    `observer`, which is told of each batch's answered requests and of the seconds that they took.
    A request that is not answered within `request_seconds` of being accepted gets an error.
    """

    def __init__(
        self, session: Session, max_wait: float, backlog: int, request_seconds: float | None = None
    ) -> None:
        backend = session.backend
        if not 0 <= max_wait < float("inf"):
            raise UsageError(f"max_wait must be 0 or more seconds, not {max_wait}")
        if backend.one_pass(locating=not backend.info.count_only):
            why = "a consumer makes many passes"
            raise backend.second_pass_error(why, locating=not backend.info.count_only)
        self.session, self.limit = session, backlog
        self.held_bytes = 0  #: the bytes of the requests that are accepted and not yet delivered
        self.observer: Callable[[list[Request], float], None] = lambda *_: None
        self.pauses: Sequence[float] = ()
        self._max_wait, self._request_seconds = max_wait, request_seconds
        self._calls: list[_Call] = []
        self._waiting: list[Request] = []
        self._fresh = 0  # the bytes of the requests that came since the last batch was taken
        self._due = 0.0
        self._entry_lock = asyncio.Lock()  # callers that wait for room keep their order
        self._entering = 0
        self._space, self._woken = asyncio.Event(), asyncio.Event()
        self._closed = False
        self._next_look, self._complaint = 0.0, ""

    async def submit(self, requests: list[Request]) -> None:
        """Waits for room, and accepts all the requests. If it is cancelled, it accepts none."""
        if self._closed:
            raise UsageError("the consumer is closed")
        self.session.refuse_fork()
        cost = sum(request.cost for request in requests)
        if self._entering or not self._fits(cost):
            await self._wait_for_space(cost)
        self._accept(requests, cost)

    def offer(self, requests: list[Request]) -> bool:
        """Accepts all the requests if there is room now, or else none, and says which."""
        cost = sum(request.cost for request in requests)
        if self._closed or self._entering or not self._fits(cost):
            return False
        self._accept(requests, cost)
        return True

    def _accept(self, requests: list[Request], cost: int) -> None:
        if self._request_seconds:
            now = time.monotonic()
            for request in requests:
                request.accepted = now
        if not self._fresh:
            self._due = time.monotonic() + self._max_wait * (not self._waiting)
            self.wake()
        self._waiting += requests
        self._fresh += cost
        self.held_bytes += cost

    def wake(self) -> None:
        """Makes `run` look again at what is waiting, as when an origin is no longer stalled."""
        self._woken.set()

    async def look(self) -> None:
        """Moves to the new index if the old was replaced, unless it has only just checked.

        If this is cancelled, one of the two stays open.
        """
        if time.monotonic() >= self._next_look:
            await self._refresh()

    def close(self) -> None:
        """Refuses later requests. `run` ends once it has delivered the earlier ones."""
        self._closed = True
        self.wake()

    async def run(self) -> None:
        """Answers batches until it is closed. Cancelling abandons what is not yet delivered."""
        limit = self._request_seconds
        timers = [asyncio.create_task(self._enforce(limit))] if limit else []
        try:
            while self._waiting or self._calls or self._entering or not self._closed:
                self._woken.clear()
                wait = self._due - time.monotonic()
                if self._waiting and wait > 0 and not (self._closed or self._entering):
                    with suppress(TimeoutError):
                        async with asyncio.timeout(wait):
                            await self._woken.wait()
                            continue
                if not await self._serve():
                    await self._woken.wait()
        finally:
            await stop([*timers, *(call.task for call in self._calls)])

    async def run_with(
        self, feeding: Coroutine[Any, Any, None], stopping: asyncio.Event | None = None
    ) -> None:
        """Runs beside `feeding`, which submits requests, until it ends and all are delivered.

        If either fails, or this is cancelled, both end. A few seconds after `stopping` is set, the
        requests that may take long are given up.
        """
        tasks = [asyncio.create_task(feeding), asyncio.create_task(self.run())]
        tasks[0].add_done_callback(lambda _: self.close())
        tasks += [asyncio.create_task(self._give_up(stopping))] if stopping else []
        try:
            await tasks[1]
            await tasks[0]
        finally:
            await stop(tasks)

    async def _give_up(self, stopping: asyncio.Event) -> None:
        await stopping.wait()
        while True:
            await asyncio.sleep(GRACE_SECONDS)
            for request in self._unanswered():
                if not request.query.is_quick:
                    if request.origin.redelivers:
                        request.abandoned = True
                    else:
                        request.outcome = Unavailable("the consumer was stopped; ask again")
            self.wake()

    async def _enforce(self, seconds: float) -> None:
        """Ends the requests that are out of time, and the calls that they are part of."""
        error = TimedOut(
            f"the request took more than {seconds:g} s, which is the limit that --request-seconds "
            "sets; ask for less, or use the query's own command"
        )
        while True:
            await asyncio.sleep(min(_TICK_SECONDS, seconds / 4))
            earliest = time.monotonic() - seconds
            for request in self._unanswered():
                if request.accepted < earliest:
                    request.outcome = error
                    self.wake()
            for call in self._calls:
                if any(request.outcome is error for request in call.requests):
                    call.cancel()

    def _unanswered(self) -> Iterator[Request]:
        for requests in *(call.requests for call in self._calls), self._waiting:
            yield from (request for request in requests if request.outcome is None)

    def _fits(self, cost: int) -> bool:
        if not self._fresh:  # so that even a cost beyond the limit gets in, alone
            return not self.held_bytes or self.held_bytes + cost <= self.limit
        return self._fresh + cost <= self.limit // 2 and self.held_bytes + cost <= self.limit

    async def _wait_for_space(self, cost: int) -> None:
        self._entering += 1
        try:
            async with self._entry_lock:
                while not self._fits(cost):
                    self._due = 0  # nothing more can gather
                    self._space.clear()
                    self.wake()
                    await self._space.wait()
        finally:
            self._entering -= 1
            self.wake()

    async def _serve(self) -> bool:
        """Starts a batch, and delivers all that is answered. Returns whether anything changed."""
        began, waiting = time.monotonic(), len(self._waiting)
        for call in self._calls:
            if not call.is_wanted:
                call.cancel()
        if self._waiting:
            await self.look()
        batch, groups = self._take()
        started = [self._start(question, group, began) for question, group in groups.items()]
        if quick := [call.task for call in started if call.question.is_quick]:
            await asyncio.wait(quick)
        if slow := [call.task for call in started if not call.task.done()]:
            await asyncio.wait(slow, timeout=_PATIENCE_SECONDS)
        if running := {call.question for call in started if not call.task.done()}:
            asyncio.get_running_loop().call_later(_OVERTAKE_SECONDS, self.wake)
        ended = [call for call in self._calls if call.task.done()]
        self._calls = [call for call in self._calls if not call.task.done()]
        for call in ended:
            if not call.task.cancelled():
                call.task.result()
        earlier = [request for call in ended if call.began < began for request in call.requests]
        held = {request for question in running for request in groups[question]}
        free = [request for request in batch if request not in held] if held else batch
        await self._deliver(earlier + free, min([began, *(call.began for call in ended)]))
        return bool(batch or ended or len(self._waiting) < waiting)

    def _start(self, question: Question, group: list[Request], began: float) -> _Call:
        task = asyncio.create_task(self._answer(question, group))
        task.add_done_callback(lambda _: self.wake())
        self._calls.append(call := _Call(question, task, group, began))
        return call

    def _take(self) -> tuple[list[Request], dict[Question, list[Request]]]:
        """Takes the next batch from the queue. Returns it, and its requests by question.

        A question has one call at a time, or two if the first takes long. Further requests wait.
        """
        groups: dict[Question, list[Request]] = {}
        batch, later, calls = [], [], Counter(call.question.name for call in self._calls)
        recent = time.monotonic() - _OVERTAKE_SECONDS
        each = Counter(call.question for call in self._calls)
        busy = {c.question for c in self._calls if c.began > recent or each[c.question] > 1}
        question: Any = None
        group = None
        for request in self._waiting:
            if request.query is not question:  # hashing a question takes longer than all else here
                group = groups.get(question := request.query)
            if request.abandoned:
                self.held_bytes -= request.cost
            elif request.origin.stalled and not self._closed:
                later.append(request)
            elif request.outcome is not None:
                batch.append(request)
            elif group is not None:
                group.append(request)
                batch.append(request)
            elif question.is_quick or (calls[question.name] < _MOST_CALLS and question not in busy):
                group = groups[question] = [request]
                calls[question.name] += 1
                batch.append(request)
            else:
                later.append(request)
        if self._fresh or len(later) < len(self._waiting):
            self._space.set()
        self._waiting, self._fresh, self._due = later, 0, 0
        return batch, groups

    async def _deliver(self, requests: list[Request], began: float) -> None:
        """Hands the answered requests to their origins, and puts the rest back in the queue."""
        if later := [request for request in requests if request.outcome is None]:
            requests = [request for request in requests if request.outcome is not None]
            self._waiting[:0], self._due = later, 0
        if requests:
            self.observer(requests, time.monotonic() - began)
        origins: dict[Origin, list[Request]] = defaultdict(list)
        for request in requests:
            origins[request.origin].append(request)
        for origin, theirs in origins.items():
            await origin.deliver(theirs)
        if requests:
            self.held_bytes -= sum(request.cost for request in requests)
            self._space.set()
            await asyncio.sleep(0)  # let other tasks run, even if this batch only had refusals

    async def _answer(self, question: Question, group: list[Request]) -> None:
        """One call, which is tried again if the index was replaced or its storage fails."""
        memory = self.limit // (4 * _MOST_CALLS)
        await answer(self.session, question, group, memory)
        for pause in 0, *self.pauses:
            kind = StorageError if pause else IndexChangedError
            if failed := [request for request in group if isinstance(request.outcome, kind)]:
                for request in failed:
                    request.outcome = request.size = None
                if pause:
                    _log.warning("trying %d requests again in %g s", len(failed), pause)
                    await asyncio.sleep(pause)
                await self._refresh()
                await answer(self.session, question, failed, memory)

    async def _refresh(self) -> None:
        """Moves to a replaced index. If that cannot be opened, the old one goes on serving."""
        name = self.session.backend.name
        self._next_look = time.monotonic() + _LOOK_SECONDS * is_url(name)
        try:
            if not await self.session.refresh():
                return
        except Exception as error:
            if str(error) != self._complaint:
                unforeseen = not isinstance(error, StreamFMError)
                _log.warning("keeping the index that is open: %s", error, exc_info=unforeseen)
            self._complaint = str(error)
            return
        _log.info("%s: moved to the new index", name)
        self._complaint = ""
        for request in self._waiting:
            request.size = None
