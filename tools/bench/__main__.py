"""Runs the benchmark's cases, and prints their figures and targets as a Markdown table.

Times are medians, of whole processes with the kernels compiled. Unless a figure says otherwise,
each process is pinned to one core. Most commands that take over 10 s run only once, as the last
column shows. Each case's result is saved in the data folder when the case ends. The exit code is 1
if a command failed or answers disagreed; a missed target only shows in the table.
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
from tools.bench.processes import ROOT, BenchmarkError, progress
from tools.bench.report import HEADING, Figure, beside_first
from tools.bench.results import Result
from tools.bench.running import Bench
from tools.bench.twins import Twins

Case = Callable[[Bench], Iterator[Figure]]

#: The modules of `cases`, in the order in which they run, and the titles of their tables.
TOPICS = {
    "counting": "Counting and screening",
    "capped": "Indexes larger than memory",
    "locating": "Locating and extracting",
    "inexact": "Mismatches and maximal matches",
    "edits": "Insertions and deletions",
    "groups": "Answers by group",
    "records": "Records, words and expressions",
    "storage": "Slow storage",
    "agreement": "Agreement with other tools",
    "serving": "The consumer",
    "building": "Building",
    "corpora": "Reading inputs",
    "pictures": "The pictures",
    "second": "Beside the second release",
}


def main() -> int:
    """Runs the cases that the command line names."""
    options = _parser().parse_args()
    options.data = data = options.data.resolve()
    os.environ |= {"NUMBA_CACHE_DIR": str(data / "kernels"), "NO_PROXY": "127.0.0.1"}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installation has its bytecode
    topics = {title: _cases(module) for module, title in TOPICS.items()}  # numba reads the variable
    cases = {name: case for topic in topics.values() for name, case in topic.items()}
    if unknown := [name for name in options.cases if name not in cases]:
        _parser().error(f"there is no case {unknown[0]}; see --list")
    folder = data / f"scale-{options.scale:g}" / "results"
    paths = {name: folder / f"{name}.json" for name in options.cases or cases}
    if options.list:
        for name in paths:
            print(f"{name:16}{cases[name].__doc__.splitlines()[0]}")
        return 0
    if options.tables:
        return _print_tables(topics, paths)
    folder.mkdir(parents=True, exist_ok=True)
    if not options.resume:
        for path in paths.values():  # or a continued run would take them for its own
            path.unlink(missing_ok=True)
    if options.scale < 1:
        print(f"At scale {options.scale:g}: the targets do not apply.\n")

    print(HEADING, flush=True)
    fingerprints, failed = {}, False
    for name, path in paths.items():
        saved = Result.load(path)
        if saved and not (options.first_release and saved.beside_first is None):
            for figure in saved.figures + (saved.beside_first or []):
                print(figure.row(), flush=True)
        elif result := _run_case(name, cases[name], options, fingerprints):
            result.save(path)
        else:
            failed = True
    return int(failed)


def _cases(module: str) -> dict[str, Case]:
    cases = import_module(f"tools.bench.cases.{module}").CASES
    return {case.__name__.replace("_", "-"): case for case in cases}


def _run_case(
    name: str, case: Case, options: argparse.Namespace, fingerprints: dict
) -> Result | None:
    """Prints a case's figures as they come. Gives None if it fails."""
    began, commit, data, figures = time.monotonic(), results.commit(), options.data, []
    pictures = ROOT / "docs" if options.scale == 1 else data
    with tempfile.TemporaryDirectory(dir=data, prefix="run-") as scratch:
        bench = Bench(data, Path(scratch), pictures, options.scale, options.repeats, Twins(data))
        bench.beside_first, bench.fingerprints = options.first_release, fingerprints
        try:
            for figure in case(bench):
                print(figure.row(), flush=True)
                figures.append(figure)
        except Exception as error:  # the other cases can still run
            told = error if isinstance(error, BenchmarkError) else traceback.format_exc()
            print(f"{name} failed: {told}", file=sys.stderr)
            print(f"| The case `{name}` failed | | | | | **no** | |", flush=True)
            return None
    beside = [beside_first(f"`{command}`", runs) for command, runs in bench.compared.values()]
    for figure in beside:
        print(figure.row(), flush=True)
    progress(f"{name} took {time.monotonic() - began:.0f} s")
    return Result(figures, beside if options.first_release else None, commit)


def _print_tables(topics: dict[str, dict[str, Case]], paths: dict[str, Path]) -> int:
    saved = {name: result for name, path in paths.items() if (result := Result.load(path))}
    found = {title: {n: saved[n] for n in cases if n in saved} for title, cases in topics.items()}
    print("\n".join(results.tables(found)))
    if len(commits := sorted({result.commit for result in saved.values()})) > 1:
        print(f"These results come from several commits: {', '.join(commits)}", file=sys.stderr)
    if missing := [name for name in paths if name not in saved]:
        print(f"No result is saved for {', '.join(missing)}; use --continue", file=sys.stderr)
    return int(bool(missing))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tools/benchmark", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add, add_mode = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("cases", nargs="*", metavar="CASE", help="by default, all of them")
    add_mode("--list", action="store_true", help="list the cases")
    add_mode("--tables", action="store_true", help="print the docs' tables from the saved results")
    add_mode("--continue", action="store_true", dest="resume", help="skip the cases that are saved")
    add("--first-release", action="store_true", help="also time each command with that release")
    add("--data", type=Path, default=ROOT / ".benchmark", metavar="DIR", help="default: .benchmark")
    add("--repeats", type=_repeats, default=3, metavar="N", help="of each command; default: 3")
    add("--scale", type=_scale, default=1, help="shrink texts and batches, as in 0.01, for a trial")
    return parser


def _repeats(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number, at least 1")
    return int(text)


def _scale(text: str) -> float:
    if not 0.001 <= float(text) <= 1:
        raise argparse.ArgumentTypeError("give a number from 0.001 to 1")
    return float(text)


if __name__ == "__main__":
    sys.exit(main())
