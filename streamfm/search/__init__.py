"""The method, as plain functions over arrays: no I/O and no asyncio. Start at `bounds`."""
