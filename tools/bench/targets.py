"""Rows that hold a figure against its target, for the comparison with an earlier release."""

import operator

from tools.bench.report import Row, number

Target = tuple[str, float]
_RELATIONS = {"≥": operator.ge, "≤": operator.le}


def at_least(limit: float) -> Target:
    """A lower limit."""
    return "≥", limit


def at_most(limit: float) -> Target:
    """An upper limit."""
    return "≤", limit


def figure(
    what: str,
    ours: float,
    unit: str,
    target: Target | None = None,
    peer: str = "",
    theirs: float = 0,
    *,
    speedup: bool = False,
) -> Row:
    """The target is one for the ratio if there is a peer: ours to theirs, or else a speedup."""
    value, against, ratio, wanted, met = ours, "", "", "", ""
    if peer:
        value = theirs / ours if speedup else ours / theirs
        against = f"{peer}: {number(theirs)} {unit}"
        ratio = f"{number(value)}{' times as fast' * speedup}"
    if target:
        relation, limit = target
        wanted = f"{relation} {number(limit)}"
        met = "yes" if _RELATIONS[relation](value, limit) else "**no**"
    return Row("second", [what, f"{number(ours)} {unit}".strip(), against, ratio, wanted, met])
