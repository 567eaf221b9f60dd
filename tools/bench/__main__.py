"""Runs the benchmark's cases, and prints their figures as a Markdown table.

Times are medians, of whole processes with the kernels compiled. Unless a figure says otherwise,
each process is pinned to one core. A command that takes over 30 s may run only once, as the last
column shows. Every figure is also appended to results.jsonl in the data folder. The exit code is 1
if a command failed or answers disagreed; a missed target only shows in the table.
"""

import argparse
import json
import os
import sys
import tempfile
import time
import traceback
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from tools.bench.report import HEADING
from tools.bench.running import ROOT, Bench, BenchmarkError, progress

#: In the order in which they run: the very long ones come last.
TOPICS = "counting", "storage", "locating", "serving", "pictures", "building"


def main() -> int:
    """Runs the cases that the command line names."""
    options = _parser().parse_args()
    data = options.data.resolve()
    os.environ |= {"NUMBA_CACHE_DIR": str(data / "kernels"), "NO_PROXY": "127.0.0.1"}
    cases = {
        case.__name__.replace("_", "-"): case
        for topic in TOPICS
        for case in import_module(f"tools.bench.cases.{topic}").CASES  # numba reads the variable
    }
    if unknown := [name for name in options.cases if name not in cases]:
        _parser().error(f"there is no case {unknown[0]}; see --list")
    if options.list:
        for name, case in cases.items():
            print(f"{name:16}{case.__doc__.splitlines()[0]}")
        return 0
    if options.scale < 1:
        print(f"At scale {options.scale:g}: the targets do not apply.\n")
    print(HEADING, flush=True)
    data.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data, prefix="run-") as scratch:
        pictures = ROOT / "docs" if options.scale == 1 else data
        bench = Bench(data, Path(scratch), pictures, options.scale, options.repeats)
        passed = [_run_case(bench, name, cases[name]) for name in options.cases or cases]
    return 0 if all(passed) else 1


def _run_case(bench: Bench, name: str, case) -> bool:
    began = time.monotonic()
    try:
        for figure in case(bench):
            print(figure.row(), flush=True)
            result = {"time": time.strftime("%FT%T"), "case": name, "scale": bench.scale}
            result |= asdict(figure) | {"ratio": figure.ratio, "met": figure.met}
            with (bench.data / "results.jsonl").open("a") as results:
                print(json.dumps(result, default=float), file=results)
    except Exception as error:  # the other cases can still run
        told = error if isinstance(error, BenchmarkError) else traceback.format_exc()
        print(f"{name} failed: {told}", file=sys.stderr)
        print(f"| The case `{name}` failed | | | | | **no** | |", flush=True)
        return False
    progress(f"{name} took {time.monotonic() - began:.0f} s")
    return True


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tools/benchmark", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="by default, all of them")
    add("--list", action="store_true", help="list the cases")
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
