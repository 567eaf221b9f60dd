"""Lets many callers share passes over an index.

`batcher` gathers their requests, and `answers` runs each group of them. Requests come in through
the library (`consumer` and `drain`), `stdio`, `redis` and `web`.
"""
