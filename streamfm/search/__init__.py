"""The method, as plain functions over arrays: no I/O and no asyncio. Start at `bounds`.

docs/architecture.md has a glossary of its terms.
"""
