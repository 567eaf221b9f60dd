"""The saved result of each case, and the tables that are made of them."""

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from tools.bench.processes import ROOT, run
from tools.bench.report import COLUMNS, Row

_MARKED = re.compile(r"^(<!-- table (\S+) -->\n).*?^(<!-- end -->)$", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Result:
    """What a case measured, when it ran to its end."""

    rows: list[Row]
    commit: str

    def save(self, folder: Path, case: str) -> None:
        """Writes its file, which appears whole or not at all."""
        partial = folder / f"{case}.part"
        partial.write_text(json.dumps(asdict(self), indent=1))
        partial.replace(folder / f"{case}.json")

    @classmethod
    def load(cls, folder: Path, case: str) -> "Result | None":
        """The result of a case, if there is one."""
        if not (path := folder / f"{case}.json").exists():
            return None
        saved = json.loads(path.read_text())
        return cls([Row(*row) for row in saved["rows"]], saved["commit"])

    @staticmethod
    def forget(folder: Path, case: str) -> None:
        """Removes the result of a case."""
        (folder / f"{case}.json").unlink(missing_ok=True)


def commit() -> str:
    """The commit that is checked out, marked if its files have been changed."""
    return run(["git", "-C", ROOT, "describe", "--always", "--dirty"]).decode().strip()


class Printer:
    """Prints rows, with a heading whenever their table changes."""

    def __init__(self) -> None:
        self._table = ""

    def print(self, *rows: Row) -> None:
        """Prints them at once."""
        for table, cells in rows:
            if table != self._table:
                print(f"\n{_heading(table)}", end="")
            print(_line(cells), end="", flush=True)
            self._table = table


def filled(page: str, rows: list[Row]) -> str:
    """The page with each table between its marks. A first cell is not repeated in the next row."""

    def table(marked: re.Match) -> str:
        opening, name, closing = marked.groups()
        own = [row.cells for row in rows if row.table == name]
        lines = [
            _line([first * (first != before[0]), *rest])
            for before, (first, *rest) in zip([[""], *own], own, strict=False)
        ]
        return f"{opening}\n{_heading(name)}{''.join(lines)}\n{closing}"

    return _MARKED.sub(table, page)


def _heading(table: str) -> str:
    return f"{_line(COLUMNS[table])}{'|---' * len(COLUMNS[table])}|\n"


def _line(cells: list[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n"
