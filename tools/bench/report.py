"""Figures, their targets, and the table in which they are printed."""

import operator
from dataclasses import dataclass

from tools.bench.running import Runs

HEADING = (
    "| Measured | Ours | Against | Ratio | Target | Met | Runs |\n|---|---|---|---|---|---|---|"
)
_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}


@dataclass(frozen=True)
class Target:
    """A limit on a figure's ratio or, if it has none, on its value."""

    relation: str
    limit: float


def at_least(limit: float) -> Target:
    """A lower limit."""
    return Target("≥", limit)


def at_most(limit: float) -> Target:
    """An upper limit."""
    return Target("≤", limit)


@dataclass(frozen=True)
class Figure:
    """One row of the table."""

    what: str
    ours: float
    unit: str
    target: Target | None = None
    peer: str | None = None
    theirs: float | None = None
    speedup: bool = False  #: the ratio is theirs to ours, not ours to theirs
    runs: tuple[int, ...] = ()  #: how often ours and theirs were measured

    @property
    def ratio(self) -> float | None:
        """How ours compares with theirs."""
        if self.theirs is None:
            return None
        return self.theirs / self.ours if self.speedup else self.ours / self.theirs

    @property
    def met(self) -> bool | None:
        """Whether the target holds."""
        value = self.ours if self.ratio is None else self.ratio
        return self.target and bool(_RELATIONS[self.target.relation](value, self.target.limit))

    def row(self) -> str:
        """The figure in Markdown."""
        against = ratio = target = ""
        if self.theirs is not None:
            against = f"{self.peer}: {number(self.theirs)} {self.unit}"
            ratio = f"{number(self.ratio)}{' times as fast' if self.speedup else ''}"
        if self.target:
            target = (
                f"{self.target.relation} {number(self.target.limit)} {'' if ratio else self.unit}"
            )
        met = {None: "", True: "yes", False: "**no**"}[self.met]
        runs = " and ".join(map(str, dict.fromkeys(self.runs or [1])))
        cells = self.what, f"{number(self.ours)} {self.unit}", against, ratio, target, met, runs
        return f"| {' | '.join(cell.strip() for cell in cells)} |"


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def times(*measured: Runs) -> tuple[int, ...]:
    """How often each command ran."""
    return tuple(len(runs.samples) for runs in measured)


def faster(what: str, ours: Runs, peer: str, theirs: Runs, factor: float | None = None) -> Figure:
    """The times of two whole processes, of which ours should be `factor` times as fast."""
    target = at_least(factor) if factor else None
    return Figure(what, ours.seconds, "s", target, peer, theirs.seconds, True, times(ours, theirs))


def under_cap(what: str, runs: Runs, cap: int) -> Figure:
    """The peak of a command that was given a cap in MiB."""
    what = f"{what}, `--memory {cap}M`: peak resident memory ({number(runs.seconds)} s)"
    return Figure(what, runs.peak, "MiB", Target("<", cap), runs=times(runs))
