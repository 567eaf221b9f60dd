"""Reading ahead in a thread."""

import asyncio
import threading
from contextlib import aclosing

import pytest

from streamfm.threads import iterate_in_thread


@pytest.mark.parametrize("ahead", [0, 2, 24])
async def test_an_error_comes_after_the_items_before_it(ahead):
    def read(_):
        yield from range(5)
        raise ValueError("the sixth")

    items = iterate_in_thread(read, ahead)
    assert [await anext(items) for _ in range(5)] == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="the sixth"):
        await anext(items)


async def test_it_reads_just_so_far_ahead_and_closes_the_reader():
    made, reached, closed = [], threading.Event(), threading.Event()

    def read(_):
        try:
            for item in range(100):
                made.append(item)
                if item == 3:
                    reached.set()
                yield item
        finally:
            closed.set()

    async with aclosing(iterate_in_thread(read, 3)) as items:
        assert await anext(items) == 0
        assert await asyncio.to_thread(reached.wait, 10)
    assert await asyncio.to_thread(closed.wait, 10)
    assert made == [0, 1, 2, 3]
