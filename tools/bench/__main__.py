"""Measures streamfm beside other tools, and prints the figures as rows of Markdown.

Name cases, or these groups of them:
  published  the cases of docs/benchmarks.md but the large run; the default
  large      gigabytes of source code in one index, under a cap of 1G
  second     beside the second release, with the targets of tuning

Each case's result is saved in the data folder when the case ends. The exit code is 1 if a command
failed or answers disagreed; a missed target only shows in its row.
"""

import argparse
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path

from tools.bench import results
from tools.bench.processes import ROOT, BenchmarkError, progress, run
from tools.bench.releases import CURRENT
from tools.bench.report import Row
from tools.bench.results import Result
from tools.bench.running import Bench

Case = Callable[[Bench], Iterator[Row]]

#: The modules of `cases` in each group, in the order in which they run.
GROUPS = {
    "published": ("dna", "differences", "screening", "text", "beyond", "building", "serving"),
    "large": ("large",),
    "second": ("second",),
}
_PAGE = ROOT / "docs" / "benchmarks.md"


def main() -> int:
    """Runs the cases that the command line names."""
    options = _parser().parse_args()
    data, groups = options.data.resolve(), {}
    os.environ |= {"NUMBA_CACHE_DIR": str(data / "kernels"), "NO_PROXY": "127.0.0.1"}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installation has its bytecode
    for group, modules in GROUPS.items():  # numba reads the variable on import
        groups[group] = {name: case for module in modules for name, case in _cases(module)}
    every = {name: case for group in groups.values() for name, case in group.items()}
    if unknown := [name for name in options.cases if name not in every | groups]:
        _parser().error(f"there is no case {unknown[0]}; see --list")
    names = options.cases or (GROUPS if options.list else ["published"])
    cases = {name: every[name] for given in names for name in groups.get(given, [given])}
    home = data / f"scale-{options.scale:g}"
    folder, docs = home / "results", _PAGE.parent if options.scale == 1 else home
    if options.list:
        for name, case in cases.items():
            print(f"{name:28}{case.__doc__.splitlines()[0]}")
        return 0
    if options.tables:
        shown = [*groups["published"], *groups["large"]]
        return _write_page(docs / _PAGE.name, {name: Result.load(folder, name) for name in shown})
    folder.mkdir(parents=True, exist_ok=True)
    if groups.keys() & names:  # a run that compiles does not count, however long it was
        run([CURRENT.streamfm, "compile"])
    settings = options.scale, options.repeats, round(options.large_size * 1e9)
    bench = Bench(data, data, docs, *settings)
    return run_cases(cases, bench, folder, resume=options.resume)


def _cases(module: str) -> list[tuple[str, Case]]:
    cases = import_module(f"tools.bench.cases.{module}").CASES
    return [(case.__name__.replace("_", "-"), case) for case in cases]


def run_cases(cases: dict[str, Case], bench: Bench, folder: Path, *, resume: bool) -> int:
    """Prints the rows of each case as they come, and saves them in the folder when it ends."""
    if not resume:
        for name in cases:  # or a continued run would take them for its own
            Result.forget(folder, name)
    printer, failed = results.Printer(), []
    for name, case in cases.items():
        if saved := Result.load(folder, name):
            printer.print(*saved.rows)
            continue
        began, commit, rows = time.monotonic(), results.commit(), []
        with tempfile.TemporaryDirectory(dir=bench.data, prefix="run-") as scratch:
            try:
                for row in case(bench.afresh(Path(scratch))):
                    printer.print(row)
                    rows.append(row)
            except Exception as error:  # the other cases can still run
                told = error if isinstance(error, BenchmarkError) else traceback.format_exc()
                print(f"{name} failed: {told}", file=sys.stderr)
                failed.append(name)
                continue
        Result(rows, commit).save(folder, name)
        progress(f"{name} took {time.monotonic() - began:.0f} s")
    if failed:
        print(f"These cases failed: {' '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _write_page(path: Path, found: dict[str, Result | None]) -> int:
    saved = [result for result in found.values() if result]
    if saved:
        rows = [row for result in saved for row in result.rows]
        path.write_text(results.filled(_PAGE.read_text(encoding="utf-8"), rows), encoding="utf-8")
        progress(f"wrote {path}")
    if len(commits := sorted({result.commit for result in saved})) > 1:
        print(f"These results come from several commits: {', '.join(commits)}", file=sys.stderr)
    if missing := [name for name, result in found.items() if not result]:
        print(f"No result is saved for {' '.join(missing)}", file=sys.stderr)
    return int(bool(missing))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tools/benchmark", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add, add_mode = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("cases", nargs="*", metavar="CASE", help="a case or a group")
    add_mode("--list", action="store_true", help="list the cases")
    add_mode("--tables", action="store_true", help="write the saved results into the docs' page")
    add_mode("--continue", action="store_true", dest="resume", help="skip the cases that are saved")
    add("--data", type=Path, default=ROOT / ".benchmark", metavar="DIR", help="default: .benchmark")
    add("--repeats", type=_repeats, default=3, metavar="N", help="of each command; default: 3")
    add("--scale", type=_scale, default=1, help="shrink texts and batches, as in 0.01, for a trial")
    add("--large-size", type=_size, default=4, metavar="GB", help="the most text; default: 4")
    return parser


def _repeats(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number, at least 1")
    return int(text)


def _scale(text: str) -> float:
    if not 0.001 <= float(text) <= 1:
        raise argparse.ArgumentTypeError("give a number from 0.001 to 1")
    return float(text)


def _size(text: str) -> float:
    if not 0.01 <= float(text) <= 1000:
        raise argparse.ArgumentTypeError("give a number of gigabytes from 0.01 to 1000")
    return float(text)


if __name__ == "__main__":
    sys.exit(main())
