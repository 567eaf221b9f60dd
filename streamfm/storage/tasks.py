"""What reading ahead needs: a queue bounded in bytes, and a way to end the tasks that fill it."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Iterable
from typing import Any

from streamfm.arrays import Bytes
from streamfm.errors import StorageError


async def stop(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancels tasks, waits for them and drops their errors. Cancelling only cuts the wait short."""
    listed = list(tasks)
    for task in listed:
        task.cancel()
    await asyncio.gather(*listed, return_exceptions=True)


class Backlog:
    """Blocks on their way from one task to one reader. Cancelling a wait loses nothing."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.blocks: deque[Bytes] = deque()
        self._held = 0
        self._changed = asyncio.Event()

    def put(self, block: Bytes) -> None:
        """Adds a block, unless it is empty."""
        if len(block):
            self.blocks.append(block)
            self._held += len(block)
            self._changed.set()

    def take(self, most: int) -> Bytes:
        """Removes the first block, or its first `most` bytes."""
        block = self.blocks.popleft()
        if len(block) > most:
            self.blocks.appendleft(block[most:])
            block = block[:most]
        self._held -= len(block)
        self._changed.set()
        return block

    async def room(self, limit: int) -> None:
        """Waits until less than `limit` bytes are held, or none."""
        while self._held >= max(limit, 1):
            self._changed.clear()
            await self._changed.wait()

    async def ready(self, filler: asyncio.Task[None]) -> bool:
        """Waits for a block. If `filler` ends without one, returns False or raises its error."""
        filler.add_done_callback(self._wake)
        try:
            while not self.blocks and not filler.done():
                self._changed.clear()
                await self._changed.wait()
        finally:
            filler.remove_done_callback(self._wake)
        if not self.blocks:
            if filler.cancelled():
                raise StorageError(f"{self._name}: is closed")
            filler.result()
        return bool(self.blocks)

    def _wake(self, _: object) -> None:
        self._changed.set()
