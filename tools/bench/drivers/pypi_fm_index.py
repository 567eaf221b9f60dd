"""Drives PyPI's fm-index: `build TEXT INDEX`, or `count INDEX PATTERNS`."""

import pickle
import sys
from pathlib import Path

from fm_index import FMIndex

from tools.bench.drivers import finish, read_lines

if __name__ == "__main__":
    action, first, second = sys.argv[1:]
    if action == "build":
        Path(second).write_bytes(pickle.dumps(FMIndex(Path(first).read_bytes().decode("latin-1"))))
    else:
        index = pickle.loads(Path(first).read_bytes())
        finish(index.count(pattern.decode("latin-1")) for pattern in read_lines(second))
