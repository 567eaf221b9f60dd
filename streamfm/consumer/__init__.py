"""Passes shared by many callers: one batching core, and its ways in."""
