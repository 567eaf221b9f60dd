"""Locating and extracting in a local file that would fit in memory."""

from collections.abc import Iterator
from functools import partial

from tools.bench import data, ours, peers
from tools.bench.cases.counting import long_mers, short_mers
from tools.bench.oracle import check_equal, check_hits, column, hits_per_pattern
from tools.bench.ours import BOTH_STRANDS, STREAMED
from tools.bench.processes import check
from tools.bench.releases import CURRENT
from tools.bench.report import Figure, faster, number, passes
from tools.bench.running import Bench

_MAX_HITS = 20


def locate(bench: Bench) -> Iterator[Figure]:
    """Locating against `bwa fastmap` with positions."""
    index = ours.index(bench, data.bacteria(bench))
    options = BOTH_STRANDS, "--max-hits", _MAX_HITS, *STREAMED
    for patterns, factor in [(short_mers(bench), 1.5), (long_mers(bench), 1)]:
        runs, theirs = bench.in_turns(
            partial(Bench.measure, command=ours.query("locate", index, patterns, *options)),
            partial(peers.bwa_fastmap, patterns=patterns, positions=_MAX_HITS),
        )
        counts = column(ours.count(bench, patterns, once=True, first=False).output)
        peers.check_with_bwa(patterns, counts, theirs)
        kept = hits_per_pattern(patterns, runs.output)
        check_equal(kept, counts.clip(max=_MAX_HITS), "the counts")
        check_hits(patterns, runs.output)
        what = f"Locate {patterns}, both strands, up to {_MAX_HITS} hits each, streamed"
        yield faster(what, runs, "`bwa fastmap`", theirs, factor)
        yield passes(what, runs)


def extract(bench: Bench) -> Iterator[Figure]:
    """Extracting 20 MB of stored text against walking for it, without start-up."""
    text, size = data.dictionary(bench), bench.scaled(20_000_000)
    storing, walking = (
        CURRENT.driver("library", "extract", ours.index(bench, text, *options), *text.files, size)
        for options in (["--store-text"], [])
    )
    stored, walked = bench.in_turns(
        partial(Bench.measure, command=storing, first=False),
        partial(Bench.measure, command=walking, first=True),
    )
    for runs in (stored, walked):
        check(runs.output.read_bytes() == text.joined()[:size].tobytes(), "we give back the text")
    what = f"Extract {number(size / 1e6)} MB of *dictionary* from stored text, without start-up"
    yield faster(what, stored, "walking", walked, 10, "seconds")
    yield faster(what, stored, "first release", walked.first, 10, "seconds")


CASES = locate, extract
