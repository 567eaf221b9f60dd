"""Exact substring search in indexes too big for memory, in one forward pass."""
