"""Times whole processes, and caches the files that they need.

Within a case, a command that is measured twice shares its runs, unless it is timed in turns.
"""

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
from tools.bench.processes import ONE_CORE, BenchmarkError, Command, pinned, progress, run, spelled
from tools.bench.twins import Twins, check_same_answers

_SECTOR = 512  # bytes; the unit in which GNU time counts what was read from a disk


@dataclass(frozen=True)
class Runs:
    """The runs of one command, and the working folder that the last one left."""

    folder: Path
    samples: list[dict[str, float]]
    first: "Runs | None" = None  #: those of the first release, if it ran beside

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
    twins: Twins
    beside_first: bool = False  #: every command of ours is also run with the first release
    long_seconds: float = 10  #: a command that takes longer runs once
    #: What `beside_first` has timed: for each command, a short form of it and its runs.
    compared: dict[str, tuple[str, Runs]] = field(default_factory=dict)
    fingerprints: dict[tuple, str] = field(default_factory=dict)  #: see `ours.index`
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
        uncached: bool = False,
        first: bool | Command | None = None,
    ) -> Runs:
        """Times a command, each time in an empty working folder. Runs that compile do not count.

        `uncached` keeps the index and the scratch files out of the page cache. If `first` is true,
        the first release does the same in turns with ours, and must give the same answers. It may
        also be the command of ours that the first release is to run instead. By default
        `--first-release` decides, and a command that the first release refuses runs alone.
        """
        twin = None
        if first or (first is None and self.beside_first):
            twin = self.twins.command(command if first in (True, None) else first)
        theirs = None
        for turn in range(1, 2 if once else self.repeats + 1):
            try:
                theirs = twin and self._timed(twin, turn, cores, stdin, uncached)
            except BenchmarkError as error:
                if first:
                    raise
                progress(f"the first release cannot: {str(error).strip().splitlines()[-1]}")
                twin = theirs = None
            runs = replace(self._timed(command, turn, cores, stdin, uncached), first=theirs)
        if theirs:
            self.twins.add(runs.folder, lambda: theirs.folder)
            if first in (True, None):
                check_same_answers(command, runs.folder, theirs.folder)
            if first is None:
                self.compared[spelled(command)] = _label(command, uncached), runs
        return runs

    def _timed(
        self, command: Command, samples: int, cores: list[int], stdin: Path | None, uncached: bool
    ) -> Runs:
        """Runs a command until it has so many samples."""
        key = spelled(pinned(command, cores)) + (f" < {stdin}" if stdin else "")
        key += " (uncached)" if uncached else ""
        if key not in self._measured:
            self._measured[key] = Runs(Path(tempfile.mkdtemp(dir=self.scratch)), [])
        runs = self._measured[key]
        while len(runs.samples) < samples:
            if runs.samples and runs.seconds > self.long_seconds:
                break
            progress(key.replace(f"{self.data}/", ""))
            kernels = self._kernels()
            sample = _sample(pinned(command, cores), runs.folder, stdin, uncached)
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
        self._measured |= turn._measured
        return measured


def _label(command: Command, uncached: bool) -> str:
    """A command without its folders, and without the options that all queries have."""
    label = " ".join(word.name if isinstance(word, Path) else str(word) for word in command)
    label = re.sub(r" --(pattern-format|stats) \S+|(?<=http://)\S*/|\.\w{8}(?=\.sfm)", "", label)
    label = re.sub(r"( part-\d+)+", " part-*", label).replace("|", r"\|")
    return label + (" (uncached)" if uncached else "")


def _sample(command: Command, folder: Path, stdin: Path | None, uncached: bool) -> dict[str, float]:
    shutil.rmtree(folder)
    folder.mkdir()
    # A child of ours would start with our own peak, so GNU time stands between.
    timed = ["time", "--format=%M %I %U %S", "--output=usage", *command]
    with (
        open(stdin or os.devnull, "rb") as source,
        (folder / "stdout").open("wb") as output,
        kept_out_of_cache(command) if uncached else nullcontext() as started,
    ):
        moved, began = _moved(), time.monotonic()
        run(timed, started, cwd=folder, stdin=source, stdout=output)
        elapsed, moved = time.monotonic() - began, _moved() - moved
    stats = folder / "stats.json"
    own = json.loads(stats.read_text()) if stats.exists() else {}
    kibibytes, sectors, user, system = map(float, (folder / "usage").read_text().split())
    usage = {"elapsed": elapsed, "peak": kibibytes / 1024, "disk_bytes": sectors * _SECTOR}
    usage |= {"processor": user + system, "moved_bytes": moved}
    return {"began": began} | own | usage  # a driver says itself when its timed part began


def _moved() -> int:
    """The bytes that this process and its finished children have read and written."""
    return sum(map(int, re.findall(r"[rw]char: (\d+)", Path("/proc/self/io").read_text())))
