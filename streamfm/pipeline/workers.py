"""The threads on which kernels run, so that the event loop stays free to read."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Workers:
    """A pool of threads. A coroutine here returns, or is cancelled, only once its calls have ended.

    Calls are short, so cancelling is prompt, and no thread goes on using what its caller has freed.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="streamfm")

    async def run(self, function: Callable[..., R], *arguments: Any) -> R:
        """One call."""
        future = self._start(function, *arguments)
        try:
            return await asyncio.shield(future)
        finally:
            await _ended([future])

    async def each(self, function: Callable[[T], object], items: Iterable[T]) -> None:
        """A call per item, started in order. The loop is not woken between them."""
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
        """A call per item as it arrives. Takes no more items than the threads can soon start."""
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
        """Ends the threads."""
        self._pool.shutdown(cancel_futures=True)

    def _start(self, function: Callable[..., R], *arguments: Any) -> asyncio.Future[R]:
        return asyncio.get_running_loop().run_in_executor(self._pool, function, *arguments)


async def _ended(futures: list[asyncio.Future[R]]) -> None:
    for future in futures:
        with suppress(Exception):  # the caller has raised the first failure, or is cancelled
            await asyncio.shield(future)
