"""The benchmark's own parts: its scans, its saved results and its page."""

import random
import re

import numpy as np
import pytest

from tools.bench import results
from tools.bench.__main__ import run_cases
from tools.bench.near import scan_with_edits
from tools.bench.processes import ROOT, check
from tools.bench.report import COLUMNS, Row, against, peak, size
from tools.bench.running import Bench, Runs


def valleys(pattern, record, edits):
    """The ends and distances that the manual calls hits, from the whole table of distances."""
    column, last = list(range(len(pattern) + 1)), [len(pattern)]
    for symbol in record:
        before, column = column, [0]
        for i, letter in enumerate(pattern):
            column.append(min(before[i] + (letter != symbol), before[i + 1] + 1, column[i] + 1))
        last.append(column[-1])
    for end, distance in enumerate(last):
        earlier = next((d for d in last[end::-1] if d != distance), 0)
        is_valley = earlier > distance and [*last, 99][end + 1] > distance
        if distance == 0 or (distance <= edits and is_valley):
            yield end, distance


@pytest.mark.parametrize(("length", "edits"), [(4, 1), (9, 2), (63, 15)])
def test_the_scan_with_edits_finds_the_hits_of_the_manual(length, edits):
    rng = random.Random(length)
    records = {b"%d" % n: bytes(rng.choices(b"aaab\xff", k=n)) for n in (0, 1, 70, 150)}
    patterns = [records[b"150"][at : at + length] for at in range(0, 81, 9)]
    records[b"changed"] = records[b"150"][:40] + b"c" + records[b"150"][43:]
    rows = np.array([list(pattern) for pattern in patterns], np.uint8)
    texts = [(name, np.frombuffer(record, np.uint8)) for name, record in records.items()]
    expected = {
        (number, name, *hit)
        for number, pattern in enumerate(patterns)
        for name, record in records.items()
        for hit in valleys(pattern, record, edits)
    }
    assert any(hit[3] for hit in expected)
    assert scan_with_edits(texts, rows, edits) == expected


def test_a_continued_run_repeats_only_the_cases_that_did_not_end(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(results, "commit", lambda: "abc")
    ran, broken = [], {"b"}

    def case(name):
        def rows(_):
            ran.append(name)
            yield Row("upkeep", [name, str(len(ran)), ""])
            check(name not in broken, "it works")

        return rows

    cases, bench = {name: case(name) for name in "abc"}, Bench(tmp_path, tmp_path, tmp_path, 1, 1)
    assert run_cases(cases, bench, tmp_path, resume=False) == 1
    assert "b failed: it is not true that it works" in capsys.readouterr().err
    broken.clear()
    assert run_cases(cases, bench, tmp_path, resume=True) == 0
    assert capsys.readouterr().out.endswith("| a | 1 |  |\n| b | 4 |  |\n| c | 3 |  |\n")
    assert run_cases(cases, bench, tmp_path, resume=False) == 0
    assert "".join(ran) == "abcbabc"


def test_filling_the_page_replaces_only_its_tables():
    page = "Before\n<!-- table upkeep -->\nold\n<!-- end -->\nAfter\n"
    rows = [Row("upkeep", ["a|b", "1", ""]), Row("dna", ["x"] * 5), Row("upkeep", ["a|b", "2", ""])]
    filled = results.filled(page, rows)
    assert filled == (
        "Before\n<!-- table upkeep -->\n\n| Work | Result | For comparison |\n|---|---|---|\n"
        "| a\\|b | 1 |  |\n|  | 2 |  |\n\n<!-- end -->\nAfter\n"
    )
    assert results.filled(filled, rows) == filled


def test_the_page_has_one_place_for_each_published_table():
    page = (ROOT / "docs/benchmarks.md").read_text(encoding="utf-8")
    assert [*re.findall(r"<!-- table (\S+) -->", page), "second"] == list(COLUMNS)


def test_losses_and_broken_caps_are_marked():
    fast, slow = (Runs(ROOT, [{"elapsed": seconds, "peak": 281}]) for seconds in (0.5, 65))
    assert against(fast, slow) == "0.5 s (130\N{MULTIPLICATION SIGN})"
    assert against(slow, fast) == "**65 s (0.0077\N{MULTIPLICATION SIGN})**"
    assert [peak(fast, 281), peak(fast, 280)] == ["281 MiB", "281 MiB, **over the cap**"]
    assert list(map(size, (0, 999, 1000, 3.456e9))) == ["0 bytes", "999 bytes", "1 kB", "3.46 GB"]
