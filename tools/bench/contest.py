"""A query of ours beside another tool, with default options and streamed."""

import filecmp
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tools.bench.data import Text
from tools.bench.ours import STREAMED
from tools.bench.processes import Command, check
from tools.bench.report import Row, against, seconds
from tools.bench.running import Bench, Runs


class Contest(NamedTuple):
    """The runs of the three commands."""

    theirs: Runs
    ours: Runs
    streamed: Runs

    def row(self, work: str, text: Text, peer: str) -> Row:
        """Their times, in the table for that kind of text."""
        other = f"{peer}: {seconds(self.theirs)}"
        own = [against(runs, self.theirs) for runs in (self.ours, self.streamed)]
        return Row("dna" if text.dna else "text", [work, str(text), other, *own])


def contest(
    bench: Bench, command: Command, peer: Callable[[Bench], Runs], output: str = "stdout"
) -> Contest:
    """Times them in turns, and checks that streaming changes nothing in the file `output`."""
    own = (partial(Bench.measure, command=[*command, *options]) for options in ((), STREAMED))
    result = Contest(*bench.in_turns(peer, *own))
    files = (runs.folder / output for runs in (result.ours, result.streamed))
    check(filecmp.cmp(*files, shallow=False), "streaming changes no answer")
    return result
