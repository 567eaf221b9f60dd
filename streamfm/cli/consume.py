"""`consume`, and what `serve` shares with it: the batcher, its memory, and stopping on SIGTERM.

The slow imports wait until SIGTERM is heeded, so that an early one also ends the command with 0.
"""

from __future__ import annotations

import asyncio
import signal
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from streamfm.budget import MIB, Budget
from streamfm.cli import options
from streamfm.cli.runner import Invocation, importing

if TYPE_CHECKING:
    from streamfm.consumer.batcher import Batcher

_FIXED_BYTES = 24 * MIB  # the extras, a block of requests, and the largest reply as JSON
_MOST_SHARE = 128 * MIB  # half for the backlog, and half for its results


async def consume(
    invocation: Invocation,
    target: options.Target,
    max_wait: float,
    request_seconds: float,
    redis: str | None,
    queue: dict[str, Any],
    metrics_port: int | None,
    metrics_host: str,
) -> None:
    """Runs until the input ends or SIGTERM comes. Cancelling abandons the batch in hand."""
    stopping, inputs = stopping_on_sigterm(), None if redis else "-"
    with importing():
        from streamfm.consumer.stdio import Stdio

    async with batching(invocation, target, max_wait, request_seconds, inputs) as batcher:
        with ExitStack() as stack:
            if metrics_port is not None:
                from streamfm.consumer.metrics import serving_metrics

                port = stack.enter_context(serving_metrics(batcher, metrics_host, metrics_port))
                invocation.console.notice(f"metrics are on {metrics_host}, port {port}")
            if redis is None:
                invocation.console.prompt('requests such as {"pattern": "GATTACA"}, one to a line')
                await Stdio(batcher, 0, invocation.console.write).serve(stopping)
            else:
                from streamfm.consumer.redis import RedisOrigin, RedisQueue

                await RedisOrigin(batcher, RedisQueue(redis, **queue), stopping).serve()


def stopping_on_sigterm() -> asyncio.Event:
    """An event that SIGTERM sets from now on, in place of cancelling the command."""
    stopping, loop = asyncio.Event(), asyncio.get_running_loop()
    signal.signal(signal.SIGTERM, lambda *_: loop.call_soon_threadsafe(stopping.set))
    return stopping


@asynccontextmanager
async def batching(
    invocation: Invocation,
    target: options.Target,
    max_wait: float,
    request_seconds: float,
    *inputs: str | None,
) -> AsyncIterator[Batcher]:
    """Opens the index and gives a batcher for it. The two divide the memory between them."""
    with importing():
        from streamfm.cli.queries import opened
        from streamfm.consumer.batcher import Batcher

    share = min(max(target.memory.size - _FIXED_BYTES, 0) // 4, _MOST_SHARE)
    kept = _FIXED_BYTES + share
    memory = _IndexBudget(
        target.memory.size - kept, target.memory.overhead + _FIXED_BYTES, whole_process=True
    )
    async with opened(invocation, replace(target, memory=memory), *inputs) as session:
        yield Batcher(session, max_wait / 1000, share // 2, request_seconds)


class _IndexBudget(Budget):
    """What is left for the index, once the consumer has had its share."""

    def option(self, size: int) -> str:
        return super().option(size + min(size // 3 + 1, _MOST_SHARE))
