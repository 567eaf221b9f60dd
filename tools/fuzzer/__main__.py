"""The command line of the fuzzer."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_USUAL = dict(os.environ)


def check_bounds() -> None:
    """Sets what numba reads when it is imported. Without optimising, it compiles much sooner."""
    os.environ.update(NUMBA_BOUNDSCHECK="1", OPENBLAS_NUM_THREADS="1")
    os.environ.setdefault("NUMBA_OPT", "0")


def main() -> int:
    parser = argparse.ArgumentParser(
        "tools/fuzz",
        description="Changes values in small indexes, makes their checksums again, and queries "
        "them with bounds checks on. It fails if a case gives anything but answers or streamfm's "
        "own errors.",
    )
    parser.add_argument("--cases", type=int, default=100_000, help="how many (default: 100000)")
    parser.add_argument("--seed", type=int, default=0, help="chooses the cases (default: 0)")
    parser.add_argument("--replay", type=int, metavar="CASE", help="run only this case")
    options = parser.parse_args()
    cases = range(options.cases) if options.replay is None else [options.replay]
    with tempfile.TemporaryDirectory(prefix="streamfm-fuzz-") as folder:
        # A process of its own builds them, which spares compiling the build with bounds checks.
        building = [sys.executable, "-m", "tools.fuzzer.specimens", folder]
        subprocess.run(building, env=_USUAL, check=True)
        check_bounds()
        from tools.fuzzer.trials import Trials
        from tools.fuzzer.watching import watch

        return int(watch(Trials(Path(folder), options.seed), cases) > 0)


if __name__ == "__main__":
    sys.exit(main())
