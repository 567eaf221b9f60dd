"""Slow storage, simulated by a loopback HTTP server, and the baselines that read from it."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.servers import Request, Speed, fetch_log
from tools.bench.patterns import Patterns
from tools.bench.running import OTHER_CORE, Bench, Runs, background, driver


@contextmanager
def served(path: Path, speed: Speed) -> Iterator[str]:
    """The URL of a file on storage of this speed."""
    command = [sys.executable, "-m", "tests.servers", path.parent]
    command += ["--latency-ms", speed.latency * 1000, "--bandwidth", speed.bandwidth]
    command += ["--shared-bandwidth"] if speed.shared else []
    with background(command, OTHER_CORE, stdout=subprocess.PIPE, text=True) as server:
        yield f"{server.stdout.readline().strip()}/{path.name}"


def requests(url: str, since: float) -> list[Request]:
    """The requests that the server has had since a time of `time.monotonic`."""
    return [request for request in fetch_log(url.rpartition("/")[0]) if request.began >= since]


def timed_requests(url: str, runs: Runs) -> list[Request]:
    """The requests of the timed part of the driver that ran last."""
    return requests(url, runs.samples[-1]["began"])


def stepwise(bench: Bench, method: str, url: str, patterns: Patterns, once: bool = False) -> Runs:
    """Times the baseline `random-access` or `lock-step`."""
    return bench.measure(driver("stepwise", method, url, patterns.path), once=once)


def plain_read(bench: Bench, url: str, start: int, end: int) -> Runs:
    """Times the baseline that only reads."""
    return bench.measure(driver("plain_read", url, start, end))


def extrapolated(sample: Runs, factor: float) -> float:
    """The time of a driver's whole process, were its search so many times as long."""
    return sample.seconds + (factor - 1) * sample.stat("seconds")
