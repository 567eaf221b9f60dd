"""The saved result of each case, and the tables of docs/benchmarks.md."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from tools.bench.processes import ROOT, run
from tools.bench.report import Figure, Target

_HEADING = "| Case | Work | streamfm | Against | Ratio |\n|---|---|---|---|---|"


@dataclass(frozen=True)
class Result:
    """What a case measured, when it ran to its end."""

    figures: list[Figure]
    beside_first: list[Figure] | None  #: what `--first-release` added; None without that option
    commit: str

    def save(self, path: Path) -> None:
        """Writes the file, which appears whole or not at all."""
        saved = {"time": time.strftime("%FT%T"), **asdict(self)}
        path.with_suffix(".part").write_text(json.dumps(saved, indent=1, default=float))
        path.with_suffix(".part").replace(path)

    @classmethod
    def load(cls, path: Path) -> "Result | None":
        """The result in a file, if there is one."""
        if not path.exists():
            return None
        saved = json.loads(path.read_text())
        beside = saved["beside_first"] and list(map(_figure, saved["beside_first"]))
        return cls(list(map(_figure, saved["figures"])), beside, saved["commit"])


def _figure(saved: dict) -> Figure:
    return Figure(**saved | {"target": saved["target"] and Target(**saved["target"])})


def commit() -> str:
    """The commit that is checked out, marked if its files have been changed."""
    return run(["git", "-C", ROOT, "describe", "--always", "--dirty"]).decode().strip()


def tables(topics: dict[str, dict[str, Result]]) -> Iterator[str]:
    """Lines of Markdown: under each title, a table of the figures of its cases."""
    sections = {
        title: {name: result.figures for name, result in results.items()}
        for title, results in topics.items()
    }
    sections["Beside the first release"] = {
        name: result.beside_first
        for results in topics.values()
        for name, result in results.items()
        if result.beside_first
    }
    for title, cases in sections.items():
        if cases:
            yield f"## {title}\n\n{_HEADING}"
            for name, figures in cases.items():
                yield from _rows(name, figures)
            yield ""


def _rows(name: str, figures: list[Figure]) -> Iterator[str]:
    """A case's rows. A second comparison of the same figure does not repeat it."""
    before = None
    for figure in figures:
        work, ours, *comparison = figure.cells()
        cells = ["", ""] if (work, ours) == before else [work, ours]
        yield f"| {' | '.join(['' if before else f'`{name}`', *cells, *comparison])} |"
        before = work, ours
