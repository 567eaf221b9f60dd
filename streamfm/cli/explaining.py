"""`explain`: a row for each step of one search, at each level."""

from __future__ import annotations

import numpy as np

from streamfm.arrays import Strings
from streamfm.cli.opening import opened
from streamfm.cli.options import Target
from streamfm.cli.rows import Column, Picked, table
from streamfm.cli.runner import Job, drain
from streamfm.errors import UsageError
from streamfm.index import explaining
from streamfm.index.public import session_of
from streamfm.index.single import Single
from streamfm.inputs import patterns_from_arguments

_BOUNDS = ["start_low", "start_high", "end_low", "end_high"]


async def explain(job: Job, target: Target, pattern: bytes, as_json: bool) -> None:
    """Prints the bounds. Cancelling abandons the pass, and closes the index."""
    async with opened(job, target) as index:
        session = session_of(index)
        if not isinstance(backend := session.backend, Single):
            raise UsageError(
                f"{backend.name}: a collection has a search per shard; name one shard's file"
            )
        block = patterns_from_arguments([pattern], alphabet=backend.info.alphabet)
        session.tally(block)
        explanation = await explaining.explain(backend, block.patterns[0])
        columns = _columns(explanation, block.patterns)
        if not as_json:
            job.console.notice(f"the columns are {', '.join(columns)}")
        await drain(table(columns, as_json), job.console.write)
        start, _, end, _ = explanation.bounds[-1, -1]
        job.console.notice(f"the interval is [{start}, {end}), so the count is {end - start}")


def _columns(explanation: explaining.Explanation, pattern: Strings) -> dict[str, Column]:
    levels, steps, _ = explanation.bounds.shape
    step = np.arange(steps).repeat(levels)
    bounds = explanation.bounds.transpose(2, 1, 0).reshape(len(_BOUNDS), -1)
    return {
        "step": step + 1,
        "symbol": Picked(Strings(pattern.data, np.arange(steps + 1)), steps - 1 - step),
        "spacing": np.tile(explanation.spacings, steps),
        **dict(zip(_BOUNDS, bounds, strict=True)),
    }
