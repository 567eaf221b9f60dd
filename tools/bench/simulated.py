"""Slow storage, simulated by a loopback HTTP server, and the baselines that read from it."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, urljoin

from tests.servers import Request, Speed, fetch_log
from tools.bench.patterns import Patterns
from tools.bench.processes import OTHER_CORE, background
from tools.bench.releases import CURRENT, first_release
from tools.bench.running import Bench, Runs


@contextmanager
def served(bench: Bench, speed: Speed) -> Iterator[Callable[[Path], str]]:
    """Serves the cached files at this speed, and gives a function from a path to its URL."""
    folder = bench.path("")
    command = [sys.executable, "-m", "tests.servers", folder, "--latency-ms", speed.latency * 1000]
    command += ["--bandwidth", speed.bandwidth] if speed.bandwidth else []
    command += ["--shared-bandwidth"] if speed.shared else []

    def url_of(path: Path) -> str:
        url = f"{root}/{quote(str(path.relative_to(folder)))}"
        bench.twins.add(url, lambda: url_of(bench.twins.of(path)))
        return url

    with background(command, OTHER_CORE, stdout=subprocess.PIPE, text=True) as server:
        root = server.stdout.readline().strip()
        yield url_of


def requests(url: str, runs: Runs) -> list[Request]:
    """The requests of the process that ran last or, if it is a driver, of its timed part."""
    log = fetch_log(urljoin(url, "/").rstrip("/"))
    return [request for request in log if request.began >= runs.samples[-1]["began"]]


def stepwise(bench: Bench, method: str, location: object, patterns: Patterns, **how: bool) -> Runs:
    """Times `random-access` or `lock-step`, once, on an index that the first release built."""
    command = first_release(bench.data).driver("stepwise", method, location, patterns.path)
    return bench.measure(command, once=True, **how)


def plain_read(bench: Bench, url: str, start: int, end: int) -> Runs:
    """Times the baseline that only reads."""
    return bench.measure(CURRENT.driver("plain_read", url, start, end))
