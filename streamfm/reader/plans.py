"""Chooses how each pattern is searched. No choice here changes an answer.

branch   tries every near string in the index; best for short patterns with few substitutions
seeds    locates exact pieces, and checks the text around each hit
scan     compares pieces with the whole text, and checks the text where one is near
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Flags, Ints, Strings
from streamfm.engine.costs import DECODE_SECONDS, CostModel
from streamfm.engine.info import Info
from streamfm.format.alphabet import Alphabet
from streamfm.format.sections import Kind
from streamfm.reader import branching
from streamfm.reader.reader import Reader
from streamfm.search.scanning import WIDTH
from streamfm.search.seeds import Seeds
from streamfm.search.tolerance import Tolerance

Seconds = NDArray[np.float64]
BRANCH, SEEDS, SCAN = range(3)
# Seconds, on the same machine as those of `engine.costs`. Where there are two, the first holds in
# memory and the second when streaming.
_PATH_SECONDS = 20e-9, 200e-9
_WALK_SECONDS = 20e-9, 60e-9  # of one step in DNA; in other alphabets it takes three times as long
_STEP_PASS_SECONDS = 2e-3  # the least that the pass for one step of a streamed walk takes
_CHECK_SECONDS = 300e-9  # to sort a candidate and find its record
_CELL_SECONDS = 3e-9  # of the alignment
_LANE_SECONDS = 0.1e-9  # of one piece at one position; a scan costs as much as some 30 lanes more
_COMPARE_SECONDS = 0.05e-9  # of one exact pattern at one position
_PIECE_SYMBOLS = 1 << 16


class Planner:
    """Estimates the time of each plan for some patterns, in one file or the average shard."""

    def __init__(
        self, info: Info, costs: CostModel, tolerance: Tolerance, patterns: Strings, sweeps: bool
    ) -> None:
        """`sweeps` says whether the index can locate, and give its text, again and again."""
        self._info, self._costs, self._tolerance, self._patterns = info, costs, tolerance, patterns
        self.lengths, self._symbols = patterns.lengths, info.symbols // info.shards
        self.allowed = tolerance.allowed(self.lengths)
        alphabet = Alphabet.of(info.alphabet, info.ignore_case)
        symbols = np.unique(alphabet.symbol_of[alphabet.symbol_of >= 0]).astype(np.int64)
        self.choices = tolerance.column_matches(alphabet, symbols)[0].sum(axis=1, dtype=np.int64)
        self.sweepable = sweeps & (4 * self.allowed <= self.lengths)
        self.branchable = (self.allowed <= branching.MOST_MISMATCHES) & (not tolerance.gaps)
        allowed = self.allowed * self.branchable
        paths = branching.expected_paths(info, patterns, allowed, self.choices.clip(1))
        self.paths = tolerance.strands * paths
        self.branchable &= self.paths <= branching.most_paths(costs)

    def seed_steps(self) -> tuple[Ints, Ints, Seconds]:
        """For each pattern: its seeds' searches, their steps, and their hits in a random text."""
        allowed = np.where(self.sweepable, self.allowed, self.lengths)  # the others get no seeds
        seeds, count = Seeds.of(self._patterns, allowed, self.choices), len(self.lengths)
        variants = seeds.variants * self._tolerance.strands
        chances = variants * float(branching.likely_symbols(self._info)) ** -seeds.lengths
        searches, steps, hits = (
            np.bincount(seeds.patterns, weights, count)
            for weights in (variants, variants * self._costs.steps(seeds.lengths), chances)
        )
        return searches.astype(np.int64), steps.astype(np.int64), np.float64(self._symbols) * hits

    def guess(self, steps: Ints, hits: Seconds) -> Seconds:
        """By plan and pattern, the time that is expected before any seed has been counted."""
        seconds = self.seconds(hits + self.allowed + 1)  # as if each pattern occurred once
        seconds[SEEDS] += steps * self._costs.step_seconds
        return seconds

    def seconds(self, hits: Seconds) -> Seconds:
        """By plan and pattern, the time that is left once the seeds have so many hits.

        It is infinite for a plan that cannot serve.
        """
        info, costs, allowed = self._info, self._costs, self.allowed
        check = _CHECK_SECONDS + _CELL_SECONDS * 3 * allowed**2 * self._tolerance.gaps
        check = check + self.walked_symbols * walk_seconds(info, costs)
        # The seeds of a true hit all give the same candidate.
        checked = np.maximum(hits / (allowed + 1), hits - 3 * (allowed + 1))
        seeds = hits * locate_seconds(info, costs) + checked * check
        lanes = self._tolerance.strands * -(-self.lengths // WIDTH)
        scan = (
            lanes * self._symbols * _LANE_SECONDS + np.minimum(checked, self._symbols) * check / 8
        )
        branch = self.paths * _PATH_SECONDS[bool(costs.stages)]
        serves = [self.branchable, self.sweepable, self.sweepable]
        return np.where(serves, [branch, seeds, scan], math.inf)

    @property
    def walked_symbols(self) -> Ints:
        """The steps that reading one candidate's text takes, for each pattern."""
        return (self.lengths + self._info.sample_spacing // 2) * (not self._info.store_text)

    def fixed_seconds(self, candidates: float) -> list[float]:
        """What each plan costs once, however many patterns take it."""
        info, costs = self._info, self._costs
        reading = DECODE_SECONDS * min(self._symbols, candidates * _PIECE_SYMBOLS)
        whole = 3 * DECODE_SECONDS if info.store_text else walk_seconds(info, costs)
        passes = info.sample_spacing + self.walked_symbols.max(initial=0)
        reading += passes * _STEP_PASS_SECONDS * bool(costs.stages)
        return [0, reading, reading + self._symbols * (whole + 30 * _LANE_SECONDS)]


def cheapest(seconds: Seconds, fixed: list[float]) -> Ints:
    """Each pattern's plan. A plan is used only if it saves more than its fixed cost."""
    sets = (np.flatnonzero(used) for used in product([0, 1], repeat=len(fixed)) if any(used))
    best = min(
        sets, key=lambda plans: seconds[plans].min(axis=0).sum() + np.take(fixed, plans).sum()
    )
    plans: Ints = best[seconds[best].argmin(axis=0)]
    return plans


def worth_scanning(reader: Reader, counts: Ints) -> Flags:
    """For exact patterns with so many hits: whether a scan of the stored text finds them sooner."""
    info, store = reader.info, reader.store
    seconds = np.array([counts * locate_seconds(info, reader.costs), 0 * counts], np.float64)
    seconds[1] = info.symbols * _COMPARE_SECONDS
    scanning = info.symbols * 2 * DECODE_SECONDS + store.reading_seconds(Kind.TEXT, math.inf)
    chosen: Flags = cheapest(seconds, [walking_seconds(reader, counts.sum()), scanning + 1e-3]) == 1
    return chosen


def walking_seconds(reader: Reader, hits: float) -> float:
    """The time that a walk from so many hits spends reading B. If B fits, it is read only once."""
    store, steps = reader.store, reader.info.sample_spacing / 2
    whole = 3 * store.reading_seconds(Kind.B, math.inf) if store.memory.direct else math.inf
    return min(steps * store.reading_seconds(Kind.B, hits), whole)


def walk_seconds(info: Info, costs: CostModel) -> float:
    """The time of one step of a walk."""
    return _WALK_SECONDS[bool(costs.stages)] * (1 if info.alphabet == "dna" else 3)


def locate_seconds(info: Info, costs: CostModel) -> float:
    """The time to find one hit's position."""
    return walk_seconds(info, costs) * (info.sample_spacing / 2 + 2)


def reading_seconds(info: Info, costs: CostModel, ranges: int, symbols: float) -> float:
    """The time to read so many symbols of the text, in so many ranges."""
    if info.store_text:
        return 3 * DECODE_SECONDS * min(symbols + ranges * _PIECE_SYMBOLS, info.symbols)
    return (symbols + ranges * info.sample_spacing) * walk_seconds(info, costs)


def path_seconds(costs: CostModel) -> float:
    """The time of one path of a search that branches."""
    return _PATH_SECONDS[bool(costs.stages)]
