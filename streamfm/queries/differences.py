"""The options that let a hit differ from its pattern, which several queries share."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from streamfm.arrays import Ints, Strings
from streamfm.errors import CountOnlyError, MemoryBudgetError, StreamFMError, UsageError, printable
from streamfm.reader import branching, plans
from streamfm.reader.backend import Backend
from streamfm.reader.near import PINNED_BYTES, seeds_load
from streamfm.reader.plans import BRANCH, Planner
from streamfm.search.alignment import alignment_bytes
from streamfm.search.tolerance import Tolerance
from streamfm.session.query import HUGE, Load, Query, number, require_alphabet, require_samples

T = TypeVar("T")
MOST_REQUEST_PATHS = 1 << 24  #: that one request to the consumer may be expected to try
_AMOUNT = re.compile(r"(-?[0-9]{1,40})|([0-9]{1,3}(?:\.[0-9]{1,4})?) ?%")


@dataclass(frozen=True)
class Differences(Query[Ints, T]):
    """A query whose hits may differ from their patterns."""

    both_strands: bool = False
    mismatches: int | str | None = None
    edits: int | str | None = None
    exact_start: int = number(0, least=0)
    exact_end: int = number(0, least=0)
    degenerate: bool = False
    equate: str | None = None
    best: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mismatches is not None and self.edits is not None:
            raise UsageError("give mismatches or edits, not both; an edit may be a substitution")
        if self.equate is not None:
            letters = self.equate.upper().replace(",", "")
            is_valid = re.fullmatch(r"[A-Za-z*]{2,}(,[A-Za-z*]{2,})*", self.equate)
            if not is_valid or len(set(letters)) < len(letters):
                raise UsageError(
                    "equate takes two or more different letters, as in IL, or such groups with "
                    f"commas between them, and not '{printable(self.equate)}'"
                )
        _ = self.tolerance

    @cached_property
    def tolerance(self) -> Tolerance:
        """These options, as a search takes them."""
        gaps = self.edits is not None
        most = _amount("edits", self.edits) if gaps else _amount("mismatches", self.mismatches)
        ends = self.exact_start, self.exact_end
        return Tolerance(self.strands, most, gaps, *ends, self.degenerate, self.equate or "")

    @property
    def is_exact(self) -> bool:
        """Whether each pattern stands only for itself, and a hit needs no alignment."""
        return not (self.tolerance.most or self.tolerance.gaps or self.tolerance.is_ambiguous)

    def checked(self, backend: Backend) -> Self:
        if self.degenerate:
            require_alphabet(backend, "only sequences have degenerate codes", "dna", "protein")
        if self.equate:
            require_alphabet(backend, "only a sequence's letters can be equated", "dna", "protein")
            if backend.alphabet.is_dna and set(self.equate.upper()) - set("ACGTU,"):
                raise UsageError(f"{backend.name}: in DNA, only A, C, G and T can be equated")
        if self.edits is not None:
            require_samples(backend, "search with edits")
        if not self.is_exact and backend.one_pass(locating=self.edits is not None):
            why = "mismatches, edits and degenerate codes take several passes"
            raise backend.second_pass_error(why, locating=self.edits is not None)
        return super().checked(backend)

    def load(self, backend: Backend, patterns: Strings) -> Load:
        if self.is_exact:
            return super().load(backend, patterns)
        planner, costs = self._planner(backend, patterns), backend.costs
        for error in self._refusals(backend, patterns, planner).values():
            raise error
        searches, steps, hits = planner.seed_steps()
        branches = planner.guess(steps, hits).argmin(axis=0) == BRANCH
        by_branching = branching.batch_load(
            backend.info, costs, planner.lengths, planner.paths, self.strands
        )
        steps, state = np.where(branches, by_branching, seeds_load(costs, searches, steps))
        return Load(steps, state, 3 * planner.lengths + PINNED_BYTES)

    def most_patterns(self, backend: Backend) -> int:
        """A hit or a candidate is one integer, with its position, its pattern and its strand."""
        return 1 << (61 - (backend.info.symbols + backend.info.records).bit_length())

    def efforts(self, backend: Backend, subjects: list[bytes]) -> list[int | StreamFMError]:
        """The time of the cheapest plan, counted in paths of a search that branches."""
        if self.is_exact:
            return super().efforts(backend, subjects)
        planner = self._planner(backend, patterns := Strings.of(subjects))
        errors = self._refusals(backend, patterns, planner)
        seconds = planner.guess(*planner.seed_steps()[1:]).min(axis=0)
        paths = (seconds / plans.path_seconds(backend.costs)).clip(max=HUGE).astype(np.int64)
        most = min(MOST_REQUEST_PATHS, branching.most_paths(backend.costs) // 64)
        for at in np.flatnonzero((planner.paths > most) & ~planner.sweepable).tolist():
            wide = branching.too_wide(subjects[at], planner.paths[at], most, MOST_REQUEST_PATHS)
            errors.setdefault(at, wide)
        return [errors.get(at, count) for at, count in enumerate(paths.tolist())]

    def _planner(self, backend: Backend, patterns: Strings) -> Planner:
        sweeps = not (backend.info.count_only or backend.one_pass(locating=True))
        return Planner(backend.info, backend.costs, self.tolerance, patterns, sweeps)

    def _refusals(
        self, backend: Backend, patterns: Strings, planner: Planner
    ) -> dict[int, StreamFMError]:
        """The error for each pattern that has too many differences for itself or for the index."""
        asked, gaps = self.tolerance.asked(planner.lengths), self.tolerance.gaps
        limits = (planner.lengths // 4).clip(0 if gaps else branching.MOST_MISMATCHES)
        largest = alignment_bytes(planner.allowed.clip(max=1 << 24)) * backend.costs.threads * gaps
        unserved = ~(planner.branchable | planner.sweepable)
        errors: dict[int, StreamFMError] = {}
        refused = (asked > limits) | unserved | (4 * largest > backend.working_bytes)
        for at in np.flatnonzero(refused).tolist():
            shown, name = printable(patterns[at][:40]), "edits" if gaps else "mismatches"
            if asked[at] > limits[at]:
                errors[at] = UsageError(
                    f"the pattern '{shown}' has {planner.lengths[at]:,} symbols, so {name} may be "
                    f"at most {limits[at]}, not {asked[at]}; allow fewer, or give a percentage"
                )
            elif not unserved[at]:
                needed = backend.budget.option(backend.budget.size + 8 * int(largest[at]))
                errors[at] = MemoryBudgetError(
                    f"aligning '{shown}' with {asked[at]:,} edits takes more memory than the "
                    f"budget allows; allow fewer, or use {needed}"
                )
            elif asked[at] > branching.MOST_MISMATCHES:
                errors[at] = CountOnlyError(
                    f"{backend.name}: more than {branching.MOST_MISMATCHES} mismatches need an "
                    "index that can locate, as a file or URL; allow fewer, or build it without "
                    "--count-only"
                )
            else:
                most, paths = branching.most_paths(backend.costs), int(planner.paths[at])
                errors[at] = branching.too_wide(patterns[at], paths, most, branching.MOST_STEPS)
        return errors


def _amount(name: str, value: int | str | None) -> int | Fraction:
    """A number of differences, or a share of the pattern's length."""
    if isinstance(value, str):
        if not (match := _AMOUNT.fullmatch(value.strip())) or Fraction(match[2] or 0) > 100:
            raise UsageError(
                f"{name} must be a whole number or a percentage such as 5%, "
                f"not '{printable(value)}'"
            )
        if match[2]:
            return Fraction(match[2]) / 100
        value = int(match[1])
    if (count := operator.index(value or 0)) < 0:
        raise UsageError(f"{name} must be at least 0, not {count}")
    return min(count, HUGE)
