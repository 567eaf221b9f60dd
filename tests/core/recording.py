"""A source in memory that notes what is read, and can be made to wait."""

import asyncio

import numpy as np

from streamfm.storage import Access, Source


class Recording(Source):
    name = "recording"
    access = Access.RANDOM

    def __init__(self, data):
        self.data, self.size = np.frombuffer(data, np.uint8), len(data)
        self.ranges = []
        self.open, self.waiting = asyncio.Event(), asyncio.Event()
        self.open.set()
        self.closed = False

    @property
    def passes(self):
        """One, and one more for each range that starts before the end of the one before."""
        pairs = zip(self.ranges, self.ranges[1:], strict=False)
        return 1 + sum(start < end for (_, end), (start, _) in pairs)

    async def read(self, starts, ends, *, buffer):
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            if not self.open.is_set():
                self.waiting.set()
                await self.open.wait()
            self.ranges.append((start, end))
            self.reads += 1
            if len(block := self.data[start:end]):
                self.bytes_read += len(block)
                yield block

    async def replaced(self):
        return False

    async def close(self):
        self.closed = True
