"""Draws the two pictures of the docs."""

import io
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

from tests.servers import HARD_DISK, Request

BLUE, ORANGE, RED, GREY = "#0058a3", "#e69f00", "#c43c00", "#666666"
_TIMES = {1: "1 s", 10: "10 s", 60: "1 min", 600: "10 min", 3600: "1 hour", 86400: "1 day"}
_TIMES |= {30 * 86400: "30 days"}
_BYTES = {1e4: "10 kB", 1e6: "1 MB", 1e8: "100 MB", 1e10: "10 GB", 1e12: "1 TB"}


class Curve(NamedTuple):
    """What one program takes for each size of batch."""

    label: str
    colour: str
    seconds: list[float]
    bytes_read: list[float]
    measured: int  #: so many sizes were measured, and the rest are extrapolated


def draw_batch_sizes(
    path: Path, title: str, sizes: list[int], panels: dict[str, list[Curve]]
) -> None:
    """Time above and bytes read below, against the size of the batch. A storage has a column."""
    figure = Figure(figsize=(10, 7.2), layout="constrained")
    grid = figure.subplots(2, len(panels), sharex=True, sharey="row")
    hollow = {"ls": "--", "lw": 1, "marker": "o", "ms": 5, "mfc": "white"}
    for (above, below), (storage, curves) in zip(grid.T, panels.items(), strict=True):
        for label, colour, seconds, bytes_read, measured in curves:
            for axes, values in [(above, seconds), (below, bytes_read)]:
                axes.loglog(sizes[measured - 1 :], values[measured - 1 :], c=colour, **hollow)
                axes.loglog(sizes[:measured], values[:measured], "o-", c=colour, ms=5, label=label)
        _finish(above, f"From {storage}")
        _finish(below, "")
        below.set_xticks(sizes, [f"{size:,}" for size in sizes], fontsize=9, rotation=30)
        below.set_xlabel("Patterns in the batch")
    names = "Time of the whole process, on one core", "Read from the index"
    for axes, ticks, name in zip(grid[:, 0], (_TIMES, _BYTES), names, strict=True):
        limits = axes.get_ylim()
        axes.set_yticks(list(ticks), ticks.values())
        axes.set(ylim=limits, ylabel=name)
    for axes in grid.flat:
        axes.minorticks_off()
        axes.grid(color="#e5e5e5")
    lines, _ = grid[0, 0].get_legend_handles_labels()
    lines.append(Line2D([], [], color=GREY, label="extrapolated, not measured", **hollow))
    figure.legend(handles=lines, loc="outside lower center", ncols=len(lines), frameon=False)
    figure.suptitle(title)
    _save(figure, path)


def draw_trace(path: Path, sections: dict[str, int], panels: dict[str, list[Request]]) -> None:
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
    names = list(sections)
    start = sum(sections[name] for name in names[: names.index("B")]) / 1e6
    end = start + sections["B"] / 1e6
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
