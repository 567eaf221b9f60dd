"""Counting in text against sdsl-lite, and finding lines against ripgrep."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from tools.bench import data, ours, peers
from tools.bench.contest import contest
from tools.bench.oracle import check_equal, column, scan
from tools.bench.patterns import Patterns, drawn, written
from tools.bench.report import Row
from tools.bench.running import Bench

_HITS = 10  # of the rare string
_EXPRESSIONS = r"(un|dead)lock(ed|ing)\b", "[A-Z]{4}[0-9]{2}"


def count_text(bench: Bench) -> Iterator[Row]:
    """`count` against sdsl-lite."""
    for text in (data.dictionary_lines(bench), data.lines(bench)):
        patterns = drawn(bench, text, bench.scaled(300_000), 30)
        command = ours.query("count", ours.stored(bench, text), patterns)
        result = contest(bench, command, partial(peers.sdsl, patterns=patterns))
        check_equal(column(result.ours.output), column(result.theirs.output), "sdsl-lite")
        yield result.row(f"Count {patterns.kind}", text, "sdsl-lite")


def find(bench: Bench) -> Iterator[Row]:
    """`find --whole-record` of strings, words and expressions against rg."""
    english, code = data.dictionary_lines(bench), data.lines(bench)
    searches = [
        (f"the lines with {label}", p.text, [p.path, "--pattern-format", "lines"], ["-Ff", p.path])
        for label, p in [
            *((f"any of {p.kind}", p) for p in (strings(bench, english), strings(bench, code))),
            ("a rare string", rare_string(bench)),
        ]
    ]
    searches.append(("the lines with the word `struct`", code, *[["-w", "-e", "struct"]] * 2))
    searches += [(f"`{e}`", code, ["--regex", "-e", e], ["-e", e]) for e in _EXPRESSIONS]
    for label, text, own, theirs in searches:
        command = ours.command("find", ours.stored(bench, text), *own, "--whole-record")
        result = contest(bench, command, partial(peers.rg, text=text, arguments=theirs))
        peers.check_with_rg(result.ours, result.theirs)
        yield result.row(f"Find {label}", text, "rg")


def strings(bench: Bench, text: data.Text) -> Patterns:
    """A list of strings to look for at once."""
    return drawn(bench, text, bench.scaled(10_000), 30, varied=True)


def rare_string(bench: Bench) -> Patterns:
    """Of a thousand strings of 20 bytes from *lines*, the one with nearest to ten hits."""
    text = data.lines(bench)

    def choose() -> Iterator[np.ndarray]:
        rows = np.asarray(drawn(bench, text, 1000, 20).rows)
        rows = rows[(rows[:, [0, -1]] != ord(" ")).all(axis=1)]
        yield rows[[abs(scan(text, rows) - _HITS).argmin()]]

    return written(bench, text, f"1x20-with-{_HITS}-hits", 20, choose)


CASES = count_text, find
