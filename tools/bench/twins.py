"""Turns a command of ours into the first release's, and compares the answers of the two."""

import filecmp
import json
from collections.abc import Callable
from pathlib import Path

from tools.bench.processes import Command, check, run
from tools.bench.releases import CURRENT, first_release


class Twins:
    """What the first release has in place of our indexes, URLs and working folders."""

    def __init__(self, data: Path) -> None:
        self._data = data
        self._makers: dict[str, Callable[[], object]] = {}

    def add(self, ours: object, make: Callable[[], object]) -> None:
        """Names the twin of an argument. `make` is called only when the twin is needed."""
        self._makers[str(ours)] = make

    def of(self, argument: object) -> object:
        """The twin of an argument, or of a file in a folder that has one; else the argument."""
        if make := self._makers.get(str(argument)):
            return make()
        if isinstance(argument, Path) and (make := self._makers.get(str(argument.parent))):
            return Path(make(), argument.name)
        return argument

    def command(self, command: Command) -> Command | None:
        """The first release's form of a command, or None for one that does not run streamfm."""
        if CURRENT.streamfm not in command and "tools.bench.drivers.library" not in command:
            return None
        first = first_release(self._data)
        programs = {CURRENT.streamfm: first.streamfm, CURRENT.python: first.python}
        return [programs.get(argument) or self.of(argument) for argument in command]


def check_same_answers(command: Command, ours: Path, theirs: Path) -> None:
    """Compares what the two releases left in their working folders."""
    if "--help" in command or "info" in command:
        return  # these describe the release, or its own index
    if "build" in command:
        same = _contents(ours, command) == _contents(theirs, command)
    elif "consume" in command:  # replies may come in any order
        same = _sorted_lines(ours / "stdout") == _sorted_lines(theirs / "stdout")
    elif "--max-hits" in command:  # which hits are kept depends on the index
        same = run(["cut", "-f4", ours / "stdout"]) == run(["cut", "-f4", theirs / "stdout"])
    else:
        same = filecmp.cmp(ours / "stdout", theirs / "stdout", shallow=False)
    check(same, "our answers agree with the first release's")


def _contents(folder: Path, build: Command) -> list[object]:
    index = folder / str(build[build.index("-o") + 1])
    info = json.loads(run([CURRENT.streamfm, "info", index, "--json"]))
    return [info[key] for key in ("records", "symbols", "unmatchable", "alphabet")]


def _sorted_lines(path: Path) -> list[bytes]:
    return sorted(path.read_bytes().splitlines())
