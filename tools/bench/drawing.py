"""Draws the picture of the docs."""

import io
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

_COLOURS, _GREY = ("#0058a3", "#e69f00", "#c43c00"), "#666666"
_TIMES = {1: "1 s", 10: "10 s", 60: "1 min", 600: "10 min", 3600: "1 hour", 86400: "1 day"}
_BYTES = {1e4: "10 kB", 1e6: "1 MB", 1e8: "100 MB", 1e10: "10 GB", 1e12: "1 TB"}


class Curve(NamedTuple):
    """What one program takes for each size of batch."""

    seconds: list[float]
    bytes_read: list[float]
    measured: int  #: so many sizes were measured, and the rest are extrapolated


def draw_batch_sizes(path: Path, title: str, sizes: list[int], curves: dict[str, Curve]) -> None:
    """Time on the left and bytes read on the right, against the size of the batch."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, 2)
    hollow = {"ls": "--", "lw": 1, "marker": "o", "ms": 5, "mfc": "white"}
    for colour, (label, (*lines, measured)) in zip(_COLOURS, curves.items(), strict=True):
        for axes, values in zip(panels, lines, strict=True):
            axes.loglog(sizes[measured - 1 :], values[measured - 1 :], c=colour, **hollow)
            axes.loglog(sizes[:measured], values[:measured], "o-", c=colour, ms=5, label=label)
    names = "Time of the whole process, on one core", "Read from the index"
    for axes, ticks, name in zip(panels, (_TIMES, _BYTES), names, strict=True):
        limits = axes.get_ylim()
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes], fontsize=9)
        axes.set_yticks(list(ticks), ticks.values())
        axes.set(ylim=limits, xlabel="Patterns in the batch")
        axes.set_title(name, loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.minorticks_off()
        axes.grid(color="#e5e5e5")
    handles, _ = panels[0].get_legend_handles_labels()
    handles.append(Line2D([], [], color=_GREY, label="extrapolated, not measured", **hollow))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    figure.suptitle(title)
    figure.savefig(drawn := io.BytesIO(), format="png", dpi=110)
    picture = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True)
