"""Runs and times whole processes, and caches the files that they need.

Cases share the runs of a command, unless they time it in turns with another.
"""

import json
import math
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median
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


@dataclass(frozen=True)
class Runs:
    """The runs of one command, and the working folder that the last one left."""

    folder: Path
    samples: list[dict[str, float]]

    @property
    def seconds(self) -> float:
        """The median time of the whole process."""
        return self.stat("elapsed")

    @property
    def peak(self) -> float:
        """The highest peak of resident memory, in MiB."""
        return max(sample["peak"] for sample in self.samples)

    @property
    def output(self) -> Path:
        """What it printed."""
        return self.folder / "stdout"

    def stat(self, name: str) -> float:
        """The median of a value that the command wrote to `stats.json`."""
        return median(sample[name] for sample in self.samples)


@dataclass
class Bench:
    """One run of the benchmark."""

    data: Path  #: downloads, and all that is kept between runs
    scratch: Path  #: removed at the end
    pictures: Path
    scale: float
    repeats: int
    long_seconds: float = 30  #: a command that takes longer runs once
    _measured: dict[str, Runs] = field(default_factory=dict)

    def scaled(self, size: int) -> int:
        """A size of the full benchmark, at this scale."""
        return max(1, round(size * self.scale))

    def path(self, name: str) -> Path:
        """Where a file that depends on the scale is kept."""
        path = self.data / f"scale-{self.scale:g}" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def cached(self, name: str, make: Callable[[Path], object]) -> Path:
        """A file or folder, made if it is missing. It appears whole or not at all."""
        path = self.path(name)
        if not path.exists():
            progress(f"making {name}")
            with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
                make(Path(folder, path.name))
                Path(folder, path.name).rename(path)
        return path

    def measure(
        self,
        command: Command,
        *,
        cores: list[int] = ONE_CORE,
        stdin: Path | None = None,
        once: bool = False,
    ) -> Runs:
        """Times a command, each time in an empty working folder. Runs that compile do not count."""
        key = f"{spelled(pinned(command, cores))}{f' < {stdin}' if stdin else ''}"
        if key not in self._measured:
            self._measured[key] = Runs(Path(tempfile.mkdtemp(dir=self.scratch)), [])
        runs = self._measured[key]
        while len(runs.samples) < (1 if once else self.repeats):
            if runs.samples and runs.seconds > self.long_seconds:
                break
            progress(key.replace(f"{self.data}/", ""))
            kernels = _kernels()
            sample = _sample(pinned(command, cores), runs.folder, stdin)
            if kernels == _kernels():
                runs.samples.append(sample)
        return runs

    def in_turns(self, *measures: Callable[["Bench"], Runs]) -> list[Runs]:
        """Times commands afresh, a run of each at a time: a slow spell then falls on them all."""
        turn = replace(self, repeats=0, long_seconds=math.inf, _measured={})
        while turn.repeats < self.repeats:
            turn.repeats += 1
            measured = [measure(turn) for measure in measures]
        self._measured |= turn._measured
        return measured


def _sample(command: Command, folder: Path, stdin: Path | None) -> dict[str, float]:
    shutil.rmtree(folder)
    folder.mkdir()
    # A child of ours would start with our own peak, so GNU time stands between.
    timed = ["time", "--format=%M", "--output=peak", *command]
    with open(stdin or os.devnull, "rb") as source, (folder / "stdout").open("wb") as output:
        began = time.monotonic()
        run(timed, cwd=folder, stdin=source, stdout=output)
        elapsed = time.monotonic() - began
    stats = folder / "stats.json"
    own = json.loads(stats.read_text()) if stats.exists() else {}
    return own | {"elapsed": elapsed, "peak": int((folder / "peak").read_text()) / 1024}


def _kernels() -> dict[Path, int]:
    files = Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nbi")
    return {file: file.stat().st_mtime_ns for file in files}


def run(command: Command, **options: Any) -> bytes:
    """Runs a command to its end, and returns what it printed."""
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
    done = subprocess.run(list(map(str, command)), stderr=subprocess.PIPE, **options)
    if done.returncode:
        said = done.stderr.decode(errors="replace")[-1500:]
        raise BenchmarkError(f"{spelled(command)} exited with {done.returncode}:\n{said}")
    return done.stdout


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


def driver(name: str, *arguments: object) -> Command:
    """The command that runs one of `drivers`."""
    return [sys.executable, "-m", f"tools.bench.drivers.{name}", *arguments]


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
