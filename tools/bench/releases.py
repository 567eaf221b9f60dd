"""The releases that are timed: the code of this checkout, the first release and the second."""

import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from tools.bench.processes import ROOT, Command, progress, run

FIRST_COMMIT = "a6d6bc1d511e9f706c45c2513859d3f85af53bf4"
SECOND_COMMIT = "66d808eef4caccf9ba0f44b7cded25a61a74e0e9"


@dataclass(frozen=True)
class Release:
    """An installation of streamfm."""

    programs: Path  #: the folder that holds its `streamfm`, `python` and `dask`
    source: Path = ROOT
    environment: Path = Path(sys.prefix)

    @property
    def streamfm(self) -> Path:
        """Its command."""
        return self.programs / "streamfm"

    @property
    def python(self) -> Path:
        """An interpreter that imports this release, its `tests`, and this checkout's `tools`."""
        return self.programs / "python"

    def with_kernels(self, folder: object) -> Command:
        """Its command, with another cache of kernels."""
        variables = f"NUMBA_CACHE_DIR={folder}", f"PYTHONPATH={self.source}"
        return ["env", *variables, self.environment / "bin/streamfm"]

    def driver(self, name: str, *arguments: object) -> Command:
        """The command that runs one of `drivers`."""
        return [self.python, "-m", f"tools.bench.drivers.{name}", *arguments]


CURRENT = Release(Path(sys.executable).parent)


def first_release(data: Path) -> Release:
    """The first release."""
    return _installed(data, "first", FIRST_COMMIT)


def second_release(data: Path) -> Release:
    """The second release."""
    return _installed(data, "second", SECOND_COMMIT)


def _installed(data: Path, ordinal: str, commit: str) -> Release:
    """An earlier release, which is installed from git history when it is first needed.

    It has an environment of its own, with the versions of the libraries that ours has. Its
    programs are scripts that select its source and its own cache of kernels.
    """
    home = data / f"{ordinal}-release"
    source, venv = home / "source", home / "venv"
    release = Release(home / "bin", source, venv)
    if release.streamfm.exists():
        return release
    progress(f"installing the {ordinal} release")
    shutil.rmtree(home, ignore_errors=True)
    source.mkdir(parents=True)
    parts = "streamfm", "tests", "pyproject.toml", "README.md"
    run(["git", "-C", ROOT, "archive", "-o", home / "source.tar", commit, *parts])
    run(["tar", "-xf", home / "source.tar", "-C", source])
    versions = home / "versions.txt"
    versions.write_bytes(run([sys.executable, "-m", "pip", "freeze", "--exclude-editable"]))
    run([sys.executable, "-m", "venv", venv])
    run([venv / "bin/pip", "install", "-c", versions, "--editable", f"{source}[redis,dask]"])
    release.programs.mkdir()
    for name in ("python", "dask", "streamfm"):  # the last one marks the installation as complete
        paths = source, home / "kernels", venv / "bin" / name
        imports, kernels, program = (shlex.quote(str(path)) for path in paths)
        (release.programs / name).write_text(
            "#!/bin/sh\n"
            f"export PYTHONPATH={imports}${{PYTHONPATH:+:$PYTHONPATH}} PYTHONSAFEPATH=1\n"
            f"export NUMBA_CACHE_DIR={kernels}\n"
            f'exec {program} "$@"\n'
        )
        (release.programs / name).chmod(0o755)
    return release
