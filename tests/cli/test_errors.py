"""Mistakes, their messages and their exit codes."""

import os
from pathlib import Path

import pytest

from streamfm.cli import reports
from streamfm.format.header import Header
from streamfm.format.sections import Kind

MISTAKES = {
    "cuont": (2, "No such command"),
    "count -": (2, "both come from standard input"),
    "count - -": (2, "both come from standard input"),
    "extract - --bed -": (2, "both come from standard input"),
    "screen dna.sfm --mate - -k 3": (2, "both come from standard input"),
    "count dna.sfm genome.fa -e A": (2, "not both"),
    "count dna.sfm -e A --estimate --longest-suffix": (2, "not both"),
    "count dna.sfm -e A --memory lots": (2, "not a size"),
    "count dna.sfm -e A --threads 0": (2, "--threads"),
    "count text.sfm -e a --both-strands": (2, "only DNA"),
    "locate dna.sfm -e A --scratch nowhere": (2, "no folder"),
    "extract dna.sfm": (2, "REGION"),
    "screen dna.sfm genome.fa": (2, "-k"),
    "screen dna.sfm genome.fa -k 3 --min-fraction nan": (2, "0 to 1"),
    "screen dna.sfm genome.fa -k 3 --mate genome.fa --matched m": (2, "twice"),
    "screen dna.sfm -e A -k 3 --matched m": (2, "not -e"),
    "screen dna.sfm genome.fa genome.fa -k 3": (2, "put --mate before the second"),
    "count dna.sfm genome.fa genome.fa": (2, "PATTERNS is one file"),
    "screen dna.sfm genome.fa -k 3 --mate genome.fa --interleaved": (2, "not both"),
    "screen dna.sfm genome.fa -k 3 --matched a --matched b": (2, "once"),
    "screen dna.sfm genome.fa -k 3 --matched - --unmatched /dev/stdout": (2, "only one output"),
    "screen dna.sfm genome.fa -k 3 --matched - --stats /dev/stdout": (2, "only one output"),
    "screen dna.sfm genome.fa -k 3 --words": (2, "only text has words"),
    "count text.sfm -e a --skip-bad": (2, "not for -e"),
    "count text.sfm notes --id-field n": (2, "--id-field does not apply"),
    "count text.sfm notes --encoding nonsense": (2, "--encoding"),
    "extract dna.sfm one --stranded": (2, "--bed"),
    "extract text.sfm --bed notes --stranded": (2, "only DNA"),
    "extract text.sfm --bed notes --names": (2, "needs --json"),
    "build genome.fa -o new.sfm --normalize": (2, "--normalize is for text"),
    "build genome.fa -o new.sfm --exclude x": (2, "no input is one"),
    "build notes -o text.sfm --append --normalize": (2, "built without --normalize"),
    "build notes -o https://127.0.0.1/x": (2, "cannot write there"),
    "count dna.sfm -e A '--\x1b[2J'": (2, "No such option"),
    "count dna.sfm GATTACA": (1, "put -e before it"),
    "count genome.fa dna.sfm": (1, "the index comes first"),
    "count dna.sfm text.sfm": (1, "order of the arguments"),
    "count '[red]\x1b[2J\n' -e A": (1, r"[red]\x1b[2J\n"),
    "count dna.sfm -e A --memory 20M --stats s": (1, "the least that would do is --memory"),
    "build genome.fa -o new.sfm --memory 20M": (1, "the least that would do is --memory"),
    "build genome.fa -o dna.sfm": (1, "--force"),
    "build genome.fa -o genome.fa --force": (1, "both input and output"),
    "build genome.fa notes -o new.sfm": (1, "--format"),
    "extract dna.sfm one three": (1, "no record is named three"),
    "extract dna.sfm one two:5-13": (1, "has 12 symbols"),
}


@pytest.mark.parametrize("line", MISTAKES, ids=ascii)
def test_a_mistake_gets_a_short_message_and_changes_nothing(cli, folder, line):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    (code, words), result = MISTAKES[line], cli(line)
    assert (result.code, result.out) == (code, "")
    assert result.err.startswith("streamfm: error: ")
    assert words in result.err
    assert result.err.count("\n") <= 2
    assert result.err.replace("\n", "").isprintable()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_damage_is_found_and_gives_no_rows(cli):
    data = bytearray(Path("dna.sfm").read_bytes())
    data[Header.unpack(bytes(data), "dna.sfm")[Kind.RECORDS].end - 1] ^= 1
    Path("dna.sfm").write_bytes(data)
    result = cli("verify dna.sfm")
    assert result.code == 1
    assert ", piece 0, fails its checksum" in result.out
    assert cli("locate dna.sfm -e A")[:2] == (1, "")
    os.truncate("dna.sfm", len(data) - 1)
    assert cli("verify dna.sfm").code == 1
    assert cli("count dna.sfm -e A")[:2] == (1, "")


@pytest.mark.parametrize(
    ("error", "words"),
    [(MemoryError(), "out of memory; set --memory"), (KeyError("x"), "unexpected KeyError")],
)
def test_any_other_failure_is_one_line(cli, monkeypatch, error, words):
    async def fail(*_, **__):
        raise error

    monkeypatch.setattr(reports, "info", fail)
    code, _, err = cli("info dna.sfm")
    assert (code, err.count("\n")) == (1, 1)
    assert words in err
