"""The files that `screen` writes."""

import bz2
import gzip
import lzma
import os
import random
from pathlib import Path

import pytest
import zstandard

from tests.oracle import Oracle

OPENERS = {"": open, ".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zst": zstandard.open}


def entry(name, read):
    return f"@{name} note\n{read}\n+\n{'I' * len(read)}\n"


@pytest.mark.parametrize("suffix", OPENERS)
def test_entries_are_split_unchanged(cli, suffix):
    whole, half, short = entry("a", "gattaca"), entry("b", "GATTC"), entry("c", "GA")
    Path("r.fq").write_text(short + half + whole)
    files = f"--matched m{suffix} --unmatched u{suffix}"
    for fraction, matched, unmatched in (0.5, half + whole, short), (0.51, whole, short + half):
        assert cli(f"screen dna.sfm r.fq -k 4 --min-fraction {fraction} {files}").code == 0
        for name, expected in ("m", matched), ("u", unmatched):
            with OPENERS[suffix](name + suffix, "rb") as file:
                assert file.read() == expected.encode()


def test_fractions_round_as_printf_does(cli):
    queries = ["t" + "#" * (windows - 1) for windows in (32, 160, 800, 4000, 20_000)]
    Path("q").write_text("\n".join(queries))
    fractions = [row[3] for row in cli("screen text.sfm q -k 1").rows]
    assert fractions == [f"{1 / len(query):.4f}" for query in queries]


def test_pairs_stay_together_across_blocks_and_batches(cli):
    rng = random.Random(3)
    reads = [
        ["".join(rng.choices("ACGT", k=rng.randrange(most))) for _ in range(12_000)]
        for most in (20, 120)
    ]
    entries = [[entry(f"r{i}/{m + 1}", read) for i, read in enumerate(reads[m])] for m in (0, 1)]
    for mate in 0, 1:
        Path(f"in{mate}.fq").write_text("".join(entries[mate]))
    least = cli("count dna.sfm -e A --memory 1M").err.split()[-1]
    result = cli(
        f"screen dna.sfm in0.fq --mate in1.fq -k 5 --step 9 --memory {least} --resident 0",
        *["--matched=m0", "--matched=m1", "--unmatched=u0", "--unmatched=u1"],
    )
    oracle = Oracle([b"GATTACAGATTACANNACGT", b"CCCTGTAATCGG"], "dna")
    singles = [[oracle.screen(read.encode(), 5, 9, True) for read in own] for own in reads]
    sums = [(a[0] + b[0], a[1] + b[1]) for a, b in zip(*singles, strict=True)]
    expected = [[f"r{i}/1", str(windows), str(found)] for i, (windows, found) in enumerate(sums)]
    assert [row[:3] for row in result.rows] == expected
    for mate in 0, 1:
        for name, wanted in ("m", True), ("u", False):
            kept = [e for e, s in zip(entries[mate], sums, strict=True) if (s[1] > 0) == wanted]
            assert Path(f"{name}{mate}").read_text() == "".join(kept) != ""


@pytest.mark.parametrize("order", ["short.fq --mate long.fq", "long.fq --mate short.fq"])
def test_uneven_mates_fail_and_leave_every_file_as_it_was(cli, order):
    Path("short.fq").write_text(entry("a", "ACGT"))
    Path("long.fq").write_text(entry("a", "ACGT") * 2)
    Path("old").write_text("precious")
    before = sorted(os.listdir())
    result = cli(f"screen dna.sfm {order} -k 4 --matched old --matched new --stats stats")
    assert result.code == 1
    assert "short.fq: it ends at read 1, but long.fq goes on" in result.err
    assert (sorted(os.listdir()), Path("old").read_text()) == (before, "precious")


@pytest.mark.parametrize(
    "outputs",
    [
        "--matched genome.fa",
        "--unmatched ./link",
        "--stats dna.sfm",
        "--stats genome.fa",
        "--matched x --unmatched ./x",
        "--matched .",
        "--stats -",
        "--matched x.zip",
        "--matched s3://bucket/x",
        "--matched nowhere/x",
        "--matched /dev/full --unmatched x",
    ],
)
def test_a_bad_output_loses_nothing(cli, folder, outputs):
    os.symlink("genome.fa", "link")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = cli(f"screen dna.sfm genome.fa -k 4 --quiet {outputs}")
    unwritable = "nowhere" in outputs or "/dev/full" in outputs
    assert (result.code, result.err.count("\n")) == (1 if unwritable else 2, 1)
    assert "unexpected" not in result.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_queries_without_a_window_are_warned_of(cli):
    result = cli("screen dna.sfm -k 4 -e GATT -e GAT -e GA")
    assert "shorter than -k 4" in result.err
    assert result.err.endswith(": 2 of 3\n")
    assert cli("screen dna.sfm -k 4 -e GATT").err == ""


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        (["ab/2", "", "cd/2", "ef/2"], None),
        (["ab/2", "", "ef/2", "cd/2"], "read 3 is 'cd/1' in 1.fa but 'ef/2' in 2.fa"),
        (["ab/2", "", "cd/2", "efg/2"], "read 4 is 'ef/1' in 1.fa but 'efg/2' in 2.fa"),
        (["b/2", "", "cd/2", "ef/2"], "read 1 is 'ab/1' in 1.fa but 'b/2' in 2.fa"),
    ],
)
def test_mates_that_are_out_of_step_get_one_warning(cli, names, warning):
    Path("1.fa").write_text("".join(f">{name}\nGATT\n" for name in ["ab/1", "", "cd/1", "ef/1"]))
    Path("2.fa").write_text("".join(f">{name}\nTACA\n" for name in names))
    result = cli("screen dna.sfm 1.fa --mate 2.fa -k 3")
    assert len(result.rows) == 4
    assert result.err.count("\n") == bool(warning)
    assert (warning or "") in result.err


def test_mates_without_ids_get_no_warning(cli):
    Path("1.txt").write_text("GATT\nACA\n")
    Path("2.txt").write_text("CCCTG\nTTT\n")
    result = cli("screen dna.sfm 1.txt --mate 2.txt -k 3")
    assert (len(result.rows), result.err) == (2, "")
