"""Forges small indexes and queries them. Each case must give answers, or one of our own errors.

`specimens` builds the sound indexes, `forging` and `values` change them, `trials` asks the queries,
and `watching` runs the cases so that a crash, a hang or a huge allocation is reported too.
"""
