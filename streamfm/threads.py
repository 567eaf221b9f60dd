"""Threads and event loops: a pool for kernels, a gate, and calls between the two kinds of code.

Async code calls blocking code through `Workers` if the calls are short, and through `run_in_thread`
or `iterate_in_thread` if they must be told to stop. Blocking code calls async code through a
`Bridge`.
"""

from __future__ import annotations

import asyncio
import sys
import threading
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import asynccontextmanager, closing, suppress
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
#: Takes a phase, the work done in it, and its total if known. Called from any thread.
Report = Callable[[str, int, int | None], None]
_POLL_SECONDS = 0.05


class Workers:
    """A pool of threads. A coroutine here returns, or is cancelled, only once its calls have ended.

    Calls are short, so cancelling is prompt, and no thread goes on using what its caller has freed.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="streamfm")

    async def run(self, function: Callable[..., R], *arguments: Any) -> R:
        """Calls the function on one of the threads, and returns its result."""
        future = self._start(function, *arguments)
        try:
            return await asyncio.shield(future)
        finally:
            await _ended([future])

    async def each(self, function: Callable[[T], object], items: Iterable[T]) -> None:
        """Calls the function on each item, starting them in order.

        The threads take the items themselves, so the event loop is not woken between calls.
        """
        waiting = list(items)[::-1]

        def drain() -> None:
            while True:
                try:
                    item = waiting.pop()
                except IndexError:
                    return
                function(item)

        futures = [self._start(drain) for _ in range(min(self.threads, len(waiting)))]
        try:
            for future in futures:
                await asyncio.shield(future)
        finally:
            waiting.clear()
            await _ended(futures)

    async def map(self, function: Callable[[T], R], items: AsyncIterator[T]) -> list[R]:
        """Calls the function on each item as it arrives, and returns the results in order.

        It takes no more items from the iterator than the threads can soon start on.
        """
        futures: list[asyncio.Future[R]] = []
        results: list[R] = []
        try:
            async for item in items:
                futures.append(self._start(function, item))
                if len(futures) > self.threads:
                    results.append(await asyncio.shield(futures[0]))
                    del futures[0]
            return results + [await asyncio.shield(future) for future in futures]
        finally:
            await _ended(futures)

    def close(self) -> None:
        """Ends the threads, once they have made the calls that are waiting."""
        self._pool.shutdown()

    def _start(self, function: Callable[..., R], *arguments: Any) -> asyncio.Future[R]:
        return asyncio.get_running_loop().run_in_executor(self._pool, function, *arguments)


async def _ended(futures: list[asyncio.Future[R]]) -> None:
    for future in futures:
        with suppress(Exception):  # the caller has raised the first failure, or is cancelled
            await asyncio.shield(future)


class Gate:
    """Lets callers in, in order, while their sizes add up to no more than its capacity.

    Callers on different threads' event loops are never inside together.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity, self.used = capacity, 0
        self.waiting: deque[tuple[int, asyncio.Future[None]]] = deque()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.RLock()

    @asynccontextmanager
    async def entered(self, size: int) -> AsyncIterator[None]:
        """Waits for room, and holds it during the block."""
        entry = size, asyncio.get_running_loop().create_future()
        try:
            with self._lock:
                if not (inside := not self.waiting and self._admit(*entry)):
                    self.waiting.append(entry)
            if not inside:
                await entry[1]
            yield
        finally:
            with self._lock:
                if not inside and entry in self.waiting:
                    self.waiting.remove(entry)
                else:
                    self.used -= size
                while self.waiting and self._admit(*self.waiting[0]):
                    woken = self.waiting.popleft()[1]
                    woken.get_loop().call_soon_threadsafe(_wake, woken)

    def _admit(self, size: int, future: asyncio.Future[None]) -> bool:
        if self.used and (self.used + size > self.capacity or future.get_loop() is not self._loop):
            return False
        self.used, self._loop = self.used + size, future.get_loop()
        return True


def _wake(future: asyncio.Future[None]) -> None:
    if not future.done():
        future.set_result(None)


async def stop(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancels the tasks, waits for them to end, and drops their errors.

    If this is itself cancelled, it stops waiting, and the tasks stay cancelled.
    """
    listed = list(tasks)
    for task in listed:
        task.cancel()
    await asyncio.gather(*listed, return_exceptions=True)


async def run_in_thread(function: Callable[[], R], stop: threading.Event) -> R:
    """Calls a function that runs long, on a thread of its own.

    Cancelling sets `stop`, which the function must heed, and then waits for it to end.
    """
    thread = ThreadPoolExecutor(1, "streamfm-build")
    future = asyncio.get_running_loop().run_in_executor(thread, function)
    thread.shutdown(wait=False)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        stop.set()
        while not future.done():
            with suppress(Exception, asyncio.CancelledError):
                await asyncio.shield(future)
        future.exception()  # it follows from the stop, and must not be logged as lost
        raise


async def iterate_in_thread(
    read: Callable[[threading.Event], Generator[T]], ahead: int = 0
) -> AsyncGenerator[T]:
    """Yields the items of the generator `read(stop)`, which runs on a thread of its own.

    Up to `ahead` items are made before they are asked for. None of them may be None. Cancelling or
    closing sets `stop`, and does not wait for the thread.
    """
    stop = threading.Event()
    items, thread = read(stop), ThreadPoolExecutor(1)
    coming = deque(thread.submit(next, items, None) for _ in range(ahead))
    try:
        while True:
            coming.append(thread.submit(next, items, None))
            if (item := await asyncio.wrap_future(coming.popleft())) is None:
                return
            yield item
    finally:
        stop.set()
        for future in coming:
            future.cancel()
        thread.submit(items.close)
        thread.shutdown(wait=False)


class Bridge:
    """Lets blocking code run coroutines, on an event loop in another thread.

    The loop is the one given, or else the bridge's own until `close`. While a caller waits, `check`
    is called every few hundredths of a second. If it raises, or Ctrl-C comes, the coroutine is
    cancelled, and the exception is raised once it has ended. Many threads may call at once.
    """

    def __init__(
        self,
        check: Callable[[], None] = lambda: None,
        loop: asyncio.AbstractEventLoop | None = None,
    ) -> None:
        self._check = check
        self._thread: threading.Thread | None = None
        self._closing = asyncio.Event()
        if loop is None:
            started: Future[asyncio.AbstractEventLoop] = Future()
            self._thread = threading.Thread(
                target=asyncio.run, args=[self._serve(started)], name="streamfm-loop", daemon=True
            )
            self._thread.start()
            loop = started.result()
        self._loop = loop

    def run(self, work: Awaitable[R], *, stoppable: bool = True) -> R:
        """Runs `work` and returns its result. Unless it is `stoppable`, `check` is not called."""
        started: Future[asyncio.Future[R]] = Future()

        async def tracked() -> R:
            started.set_result(task := asyncio.ensure_future(work))
            return await task

        result = asyncio.run_coroutine_threadsafe(tracked(), self._loop)
        try:
            while not (wait([result], _POLL_SECONDS).done or result.cancelled()):
                if stoppable:
                    self._check()
        except BaseException:
            self._loop.call_soon_threadsafe(started.result().cancel)
            with suppress(BaseException):  # it follows from the cancellation
                result.result()
            raise
        return result.result()

    def iterate(self, items: AsyncGenerator[T]) -> Generator[T]:
        """The items of an async generator, none of which may be None. Closing this closes it."""
        try:
            while (item := self.run(anext(items, None))) is not None:
                yield item
        finally:
            if not (sys.is_finalizing() or self._loop.is_closed()):
                self.run(items.aclose(), stoppable=False)

    def close(self) -> None:
        """Ends the loop, if it is this bridge's own."""
        if self._thread is not None and not sys.is_finalizing():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()
            self._thread = None

    async def _serve(self, started: Future[asyncio.AbstractEventLoop]) -> None:
        started.set_result(asyncio.get_running_loop())
        await self._closing.wait()


def run_blocking(work: Awaitable[R], check: Callable[[], None] = lambda: None) -> R:
    """Runs one coroutine over a `Bridge` of its own."""
    with closing(Bridge(check)) as bridge:
        return bridge.run(work)
