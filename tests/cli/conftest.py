"""The command line, in this process or in its own, and small indexes to run it on."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from streamfm.cli.commands import program
from streamfm.cli.runner import exit_code

COMMAND = [sys.executable, "-m", "streamfm"]
GENOME = ">one first\nGATTACAGATTACANNACGT\n>empty\n>two\nccctgtaatcgg\n"
NOTES = b'the cat sat\non the\tmat\ncaf\xc3\xa9 \xff "q" \\\n'


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return [line.split("\t") for line in self.out.split("\n")[:-1]]


def without_compiling(err):
    return "".join(line for line in err.splitlines(True) if "compiling kernels" not in line)


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    (folder / "genome.fa").write_text(GENOME)
    (folder / "notes").write_bytes(NOTES)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in "genome.fa -o dna.sfm", "notes -o text.sfm --format lines":
            assert exit_code(program, ["build", "--quiet", *line.split()]) == 0
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    """The working folder, with genome.fa as dna.sfm, and the lines of notes as text.sfm."""
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder, capfd):
    """Runs a command line in this process."""

    def run(line, *more):
        capfd.readouterr()
        code = exit_code(program, [*shlex.split(line), *more])
        out, err = capfd.readouterr()
        return Result(code, out, without_compiling(err))

    return run


def save(files):
    """Writes text or bytes to each of these relative paths."""
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)


def check(cli, files, lines, expected, *said):
    """Runs the lines on the files. The last prints `expected`, or ends with it as its code.

    All the words in `said` appear among the messages. If there are none, nothing is warned of.
    """
    save(files)
    *before, last = results = [cli(line) for line in lines.split("; ")]
    messages = "".join(result.err for result in results)
    assert [result.code for result in before] == [0] * len(before), messages
    assert last[:2] == ((expected, "") if isinstance(expected, int) else (0, expected)), messages
    assert [words for words in said if words not in messages] == [], messages
    assert said or "warning" not in messages


@pytest.fixture
def shell(folder):
    """Runs a line of bash, in which `streamfm` is the installed command."""

    def run(line):
        script = f'set -o pipefail; PATH="{Path(sys.executable).parent}:$PATH"; {line}'
        done = subprocess.run(
            ["bash", "-c", script], stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        return Result(done.returncode, done.stdout, without_compiling(done.stderr))

    return run
