"""Draws the two pictures of the docs."""

import io
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from streamfm import Info
from tests.servers import HARD_DISK, Request

BLUE, SKY, ORANGE, RED, GREY = "#0058a3", "#56b4e9", "#e69f00", "#c43c00", "#666666"
_TIMES = {0.01: "10 ms", 0.1: "0.1 s", 1: "1 s", 10: "10 s", 60: "1 min", 600: "10 min"}
_LONG_TIMES = {0.1: "0.1 s", 1: "1 s", 10: "10 s", 60: "1 min", 3600: "1 hour", 86400: "1 day"}


class Curve(NamedTuple):
    """The seconds that one program takes for each size of batch."""

    label: str
    colour: str
    seconds: list[float]
    measured: int  #: so many were measured, and the rest are extrapolated


def draw_batch_sizes(path: Path, sizes: list[int], panels: dict[str, list[Curve]]) -> None:
    """Time against the size of the batch, in a panel for each title."""
    figure = Figure(figsize=(11.5, 5.2), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for label, colour, seconds, measured in curves:
            rest = slice(measured - 1, None)
            hollow = {"marker": "o", "ms": 5, "mfc": "white", "markevery": slice(1, None)}
            axes.loglog(sizes[rest], seconds[rest], "--", color=colour, lw=1, **hollow)
            marker = "o" if seconds[0] != seconds[-1] else ""  # a constant is no series of runs
            axes.loglog(
                sizes[:measured], seconds[:measured], f"{marker}-", c=colour, ms=5, label=label
            )
        low, high = axes.get_ylim()
        ticks = _LONG_TIMES if high > 3600 else _TIMES
        axes.set_yticks(list(ticks), ticks.values())
        axes.set_xticks(sizes[::2], [f"{size:,}" for size in sizes[::2]], fontsize=9)
        axes.set(ylim=(low, high), xlabel="Patterns in the batch")
        axes.minorticks_off()
        axes.grid(color="#e5e5e5")
        axes.legend(loc="upper left", bbox_to_anchor=(0, -0.17), frameon=False)
        _finish(axes, title)
    figure.axes[0].set_ylabel("Time of the whole process, on one core")
    hollow = Line2D([], [], color=GREY, marker="o", mfc="white", ls="--", lw=1)
    note = "extrapolated from the largest batch that was run"
    figure.legend([hollow], [note], loc="outside lower center", frameon=False)
    _save(figure, path)


def draw_trace(path: Path, info: Info, panels: dict[str, list[Request]]) -> None:
    """File offset against time, in a panel for each title: a line per read, dotted in between."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    row = figure.subplots(1, len(panels), sharex=True, sharey=True)
    for axes, colour, (title, log) in zip(row, (BLUE, RED), panels.items(), strict=True):
        origin = free = min(request.began for request in log)
        path_taken = []
        for request in sorted(log, key=lambda request: request.ended):
            served = max(request.began, free) + HARD_DISK.latency  # one request at a time
            start, end = (1000 * (moment - origin) for moment in (served, request.ended))
            free = request.ended
            read = (start, request.start / 1e6), (end, request.end / 1e6)
            axes.plot(*zip(*read, strict=True), "o-", color=colour, lw=2.5, ms=3, zorder=3)
            path_taken += read
        axes.plot(*zip(*path_taken, strict=True), ":", color=colour, lw=0.8)
        axes.set(xlabel="Milliseconds, on a simulated hard disk")
        _finish(axes, title)
    names = list(info.sections)
    start = sum(info.sections[name] for name in names[: names.index("B")]) / 1e6
    end = start + info.sections["B"] / 1e6
    for axes in row:
        axes.axhspan(0, start, color="#ececec")
    row[0].set(ylabel="Offset in the index (MB)", ylim=(0, 1.03 * end), xlim=(0, None))
    labels = row[-1].secondary_yaxis("right")
    labels.set_yticks([start / 2, (start + end) / 2], ["tables", "B"])
    labels.tick_params(length=0)
    labels.spines[:].set_visible(False)
    _save(figure, path)


def _finish(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=110)
    picture = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)
