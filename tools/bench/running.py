"""Times whole processes, and caches the files that they need."""

import json
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from tools.bench.eviction import kept_out_of_cache
from tools.bench.processes import ONE_CORE, Command, pinned, progress, run, spelled

_LONG_SECONDS = 10  # a command that takes longer runs once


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
    """The settings, the cached files and the measurements of one case."""

    data: Path  #: downloads, and all that is kept between runs
    scratch: Path  #: removed at the end
    pictures: Path
    scale: float
    repeats: int
    large_size: int = 0  #: the most bytes of *sources*
    fingerprints: dict[tuple, str] = field(default_factory=dict)  #: see `ours.index`
    _measured: dict[str, Runs] = field(default_factory=dict)

    def afresh(self, scratch: Path) -> "Bench":
        """The same settings, for another case."""
        return replace(self, scratch=scratch, _measured={})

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
        once: bool = False,
        uncached: bool = False,
    ) -> Runs:
        """Times a command, each time in an empty working folder. Runs that compile do not count.

        `uncached` keeps the index and the scratch files out of the page cache.
        """
        key = spelled(pinned(command, cores)) + " (uncached)" * uncached
        if key not in self._measured:
            self._measured[key] = Runs(Path(tempfile.mkdtemp(dir=self.scratch)), [])
        runs = self._measured[key]
        while len(runs.samples) < (1 if once else self.repeats):
            if runs.samples and runs.seconds > _LONG_SECONDS:
                break
            progress(key.replace(f"{self.data}/", "").replace("\n", "; "))
            kernels = self._kernels()
            sample = _sample(pinned(command, cores), runs.folder, uncached)
            if kernels == self._kernels():
                runs.samples.append(sample)
        return runs

    def _kernels(self) -> dict[Path, int]:
        """When each file in the releases' caches of kernels was written."""
        caches = Path(os.environ["NUMBA_CACHE_DIR"]), *self.data.glob("*-release/kernels")
        files = (file for cache in caches for file in cache.rglob("*") if file.is_file())
        return {file: file.stat().st_mtime_ns for file in files}

    def in_turns(self, *measures: Callable[["Bench"], Runs]) -> list[Runs]:
        """Times commands afresh, a run of each at a time: a slow spell then falls on them all."""
        turn = replace(self, repeats=0, _measured={})
        while turn.repeats < self.repeats:
            turn.repeats += 1
            measured = [measure(turn) for measure in measures]
        return measured


def _sample(command: Command, folder: Path, uncached: bool) -> dict[str, float]:
    shutil.rmtree(folder)
    folder.mkdir()
    # A child of ours would start with our own peak, so GNU time stands between.
    timed = ["time", "--format=%M %U %S", "--output=usage", *command]
    with (
        (folder / "stdout").open("wb") as output,
        kept_out_of_cache(command) if uncached else nullcontext() as started,
    ):
        moved, began = _moved(), time.monotonic()
        run(timed, started, cwd=folder, stdout=output)
        elapsed, moved = time.monotonic() - began, _moved() - moved
    stats = folder / "stats.json"
    own = json.loads(stats.read_text()) if stats.exists() else {}
    kibibytes, user, system = map(float, (folder / "usage").read_text().split())
    usage = {"elapsed": elapsed, "peak": kibibytes / 1024}
    usage |= {"processor": user + system, "moved_bytes": moved}
    return own | usage


def _moved() -> int:
    """The bytes that this process and its finished children have read and written."""
    return sum(map(int, re.findall(r"[rw]char: (\d+)", Path("/proc/self/io").read_text())))
