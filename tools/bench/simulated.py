"""Object storage, simulated by a loopback HTTP server."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from tests.servers import OBJECT_STORAGE
from tools.bench.processes import OTHER_CORE, background
from tools.bench.running import Bench


@contextmanager
def object_storage(bench: Bench) -> Iterator[Callable[[Path], str]]:
    """Serves the cached files, and gives a function from a path to its URL."""
    folder, speed = bench.path(""), OBJECT_STORAGE
    options = "--latency-ms", speed.latency * 1000, "--bandwidth", speed.bandwidth
    command = [sys.executable, "-m", "tests.servers", folder, *options]
    with background(command, OTHER_CORE, stdout=subprocess.PIPE, text=True) as server:
        root = server.stdout.readline().strip()
        yield lambda path: f"{root}/{quote(str(path.relative_to(folder)))}"
