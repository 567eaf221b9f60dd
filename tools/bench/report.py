"""The tables, and how their cells are written."""

from typing import NamedTuple

from tools.bench.running import Runs

_CONTEST = ["Work", "Text", "Other tool", "streamfm", "Streamed"]
_CAPPED = ["Work", "Time", "Passes", "Read", "Peak memory"]
#: The columns of each table. All but the last have their place in docs/benchmarks.md.
COLUMNS = {
    "dna": _CONTEST,
    "text": _CONTEST,
    "remote": ["Work", "Text", "Other tool", "streamfm", "Fetched"],
    "capped": _CAPPED,
    "building": ["Text", "Program", "Time", "Peak memory", "Size"],
    "upkeep": ["Work", "Result", "For comparison"],
    "large-build": ["Text", "Time", "Peak memory", "Peak scratch", "Index"],
    "large-search": _CAPPED,
    "projected": ["Text", "Shards", "Index", "Building", "Counting the batch"],
    "second": ["Work", "Ours", "Against", "Ratio", "Target", "Met"],
}


class Row(NamedTuple):
    """One row of a table."""

    table: str
    cells: list[str]


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def seconds(runs: Runs) -> str:
    """The time of a command."""
    return f"{number(runs.seconds)} s"


def size(count: float) -> str:
    """A number of bytes, in powers of 1000."""
    power = min(4, (len(str(int(count))) - 1) // 3)
    return f"{number(count / 1000**power)} {['bytes', 'kB', 'MB', 'GB', 'TB'][power]}"


def peak(runs: Runs, cap: float = float("inf")) -> str:
    """The peak memory of a command, which is marked if it broke a cap in MiB."""
    return f"{runs.peak:,.0f} MiB{', **over the cap**' * (runs.peak > cap)}"


def against(runs: Runs, theirs: Runs) -> str:
    """Our time, and how many times as fast that is. A loss is in bold."""
    ratio = theirs.seconds / runs.seconds
    cell = f"{seconds(runs)} ({float(f'{ratio:.2g}'):g}\N{MULTIPLICATION SIGN})"
    return cell if ratio >= 1 else f"**{cell}**"


def capped(table: str, work: str, runs: Runs, cap: int) -> Row:
    """The row of a query under a cap in MiB."""
    passes, read = f"{runs.stat('passes'):,.0f}", size(runs.stat("bytes_read"))
    return Row(table, [work, seconds(runs), passes, read, peak(runs, cap)])
