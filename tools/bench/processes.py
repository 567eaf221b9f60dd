"""Starts processes, and fails a case when one of them or a check fails."""

import os
import shlex
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
CORES = sorted(os.sched_getaffinity(0))
#: What is measured runs on the last cores, and servers and clients on the first.
ONE_CORE, TWO_CORES, OTHER_CORE = CORES[-1:], CORES[-2:], CORES[:1]

Command = Sequence[object]


class BenchmarkError(Exception):
    """A command failed, or answers disagreed."""


def check(holds: object, claim: str) -> None:
    """Fails the case unless the claim holds."""
    if not holds:
        raise BenchmarkError(f"it is not true that {claim}")


def run(command: Command, started: Callable[[int], None] | None = None, **options: Any) -> bytes:
    """Runs a command to its end, and returns what it printed. `started` is given its process id."""
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, **options) as process:
        if started:
            started(process.pid)
        printed, errors = process.communicate()
    if process.returncode:
        said = errors.decode(errors="replace")[-1500:]
        raise BenchmarkError(f"{spelled(command)} exited with {process.returncode}:\n{said}")
    return printed


@contextmanager
def background(command: Command, cores: list[int], **options: Any) -> Iterator[subprocess.Popen]:
    """A process that runs until the block ends."""
    with subprocess.Popen(list(map(str, pinned(command, cores))), **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


def pinned(command: Command, cores: list[int]) -> Command:
    """The command, with all its threads kept on these cores."""
    return ["taskset", "-c", ",".join(map(str, cores)), *command]


def spelled(command: Command) -> str:
    """A command as one would type it."""
    return shlex.join(map(str, command))


def free_port() -> int:
    """A loopback port that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def progress(message: str) -> None:
    """Tells what is happening, on standard error."""
    print(f"  {time.strftime('%X')} {message[:200]}", file=sys.stderr, flush=True)
