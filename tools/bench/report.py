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

    def cells(self) -> list[str]:
        """The work, our value, the other value and their ratio."""
        against = ratio = ""
        if self.theirs is not None:
            against = f"{self.peer}: {number(self.theirs)} {self.unit}"
            ratio = f"{number(self.ratio)}{' times as fast' if self.speedup else ''}"
        return [self.what, f"{number(self.ours)} {self.unit}".strip(), against.strip(), ratio]

    def row(self) -> str:
        """The figure in Markdown, with its target."""
        target = ""
        if self.target:
            unit = self.unit if self.theirs is None else ""
            target = f"{self.target.relation} {number(self.target.limit)} {unit}".strip()
        met = {None: "", True: "yes", False: "**no**"}[self.met]
        runs = " and ".join(map(str, dict.fromkeys(self.runs or [1])))
        return f"| {' | '.join([*self.cells(), target, met, runs])} |"


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def times(*measured: Runs) -> tuple[int, ...]:
    """How often each command ran."""
    return tuple(len(runs.samples) for runs in measured)


def faster(
    what: str, ours: Runs, peer: str, theirs: Runs, factor: float | None = None, of: str = "elapsed"
) -> Figure:
    """Two times, of which ours should be `factor` times as fast.

    They are those of whole processes, unless `of` names another statistic.
    """
    target = at_least(factor) if factor else None
    return Figure(
        what, ours.stat(of), "s", target, peer, theirs.stat(of), True, times(ours, theirs)
    )


def beside_first(what: str, runs: Runs, factor: float | None = None) -> Figure:
    """The time of a command that the first release ran too."""
    return faster(what, runs, "first release", runs.first, factor)


def passes(what: str, runs: Runs, limit: int | None = None) -> Figure:
    """The passes of a command. The first release's are named, if it ran too."""
    theirs = f" (first release: {runs.first.stat('passes'):g})" if runs.first else ""
    target = at_most(limit) if limit else None
    return Figure(f"{what}: passes{theirs}", runs.stat("passes"), "", target, runs=times(runs))


def under_cap(what: str, runs: Runs, cap: int) -> Figure:
    """The peak of a command that was given a cap in MiB."""
    what = f"{what}: peak memory ({number(runs.seconds)} s)"
    return Figure(what, runs.peak, "MiB", Target("<", cap), runs=times(runs))
