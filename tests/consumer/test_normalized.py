"""Requests to a normalised index."""

import asyncio

from streamfm import Consumer, MemoryBudgetError, Texts, build_index, open_index


async def test_a_pattern_that_grows_too_long_fails_alone(tmp_path):
    await build_index(Texts(["a cat"]), tmp_path / "x", normalize=True)
    growing = "\ufdfa" * 100_000  # each of these three bytes stands for 33
    async with open_index(tmp_path / "x", memory="32M") as index, Consumer(index) as consumer:
        asked = consumer.count("CAT"), consumer.count(growing)
        count, refusal = await asyncio.gather(*asked, return_exceptions=True)
    assert count == 1 and isinstance(refusal, MemoryBudgetError)
