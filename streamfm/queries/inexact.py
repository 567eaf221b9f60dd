"""Searches with mismatches and degenerate bases, for `count` and `locate`.

A *path* is a suffix of a pattern with some symbols changed. Each is searched exactly to its end,
and every interval that it visits is a place to *branch*: with another symbol, for a mismatch or for
another base of a degenerate code. Different paths spell different strings, so their intervals never
overlap, and counts add. A round takes all the branches that are waiting, newest first, as far as
they fit. So there is about one round for each mismatch, and memory is bounded however wide it gets.

The last symbols of a pattern branch within the lookup table, which takes no search.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.budget import MIB
from streamfm.errors import UsageError, printable
from streamfm.format.pieces import BadPiece
from streamfm.jit import inline, kernel, unsigned
from streamfm.pipeline.backend import Backend
from streamfm.pipeline.stages import Search
from streamfm.pipeline.tasks import Context, Quota, Task, Work
from streamfm.queries.query import Query, at_least
from streamfm.search.head import (
    ABSENT,
    END,
    START,
    Progress,
    Spans,
    lay_out,
    searchable_from,
)
from streamfm.search.lookup import Lookup, interval_of, prefetch_entry

R = TypeVar("R")
MOST_MISMATCHES = 4
MOST_STEPS = 1 << 31  #: expected for one pattern: about a minute in memory, and hours on a network
_BASES = {
    "A": "A",
    "C": "C",
    "G": "G",
    "T": "T",
    "U": "T",
    "R": "AG",
    "Y": "CT",
    "S": "CG",
    "W": "AT",
}
_BASES |= {
    "K": "GT",
    "M": "AC",
    "B": "CGT",
    "D": "AGT",
    "H": "ACT",
    "V": "ACG",
    "N": "ACGT",
    "I": "ACGT",
}
#: The symbols that a branch tries, and how many behave as equally likely, for the estimate of work.
_SYMBOLS = {"dna": (4, 4), "protein": (22, 18), "bytes": (128, 12)}
_PATH_BYTES = 320  # its search, and its share of the branches that wait
_VISIT_BYTES = 12  # for each step that a path might take; few take more than one or two
_MOST_STATE = 8 * MIB  # of one pattern; a wider search takes more rounds
MISMATCH_BITS = 3  #: hold a number of mismatches
_IN_LOOKUP = -1  # as the end of a branch's interval: its start is a part of an entry's number
_OWNER, _CURSOR = range(2)


def _code_sets() -> Bytes:
    """For each byte, a bit for each base that it stands for."""
    sets = np.zeros(256, np.uint8)
    for code, bases in _BASES.items():
        sets[[ord(code), ord(code.lower())]] = sum(1 << "ACGT".index(base) for base in bases)
    return sets


_SETS = _code_sets()


def _code_columns(columns: list[int]) -> tuple[Bytes, Bytes]:
    """For each byte: the first column that it matches, and a bit for each of the others."""
    sets = np.zeros(256, np.uint8)
    for base, column in enumerate(columns):
        if column != ABSENT:
            sets |= ((_SETS >> base) & 1) << column
    lowest = sets & -sets
    return np.where(sets, np.bitwise_count(lowest - 1), 0xFF).astype(np.uint8), (
        sets ^ lowest
    ).astype(np.uint8)


class Inexact(Query[Any, Any]):
    """What the options `mismatches` and `degenerate` mean for a query that has them."""

    mismatches: int | None
    degenerate: bool

    @property
    def branches(self) -> bool:
        """Whether a pattern may stand for several strings."""
        return bool(self.mismatches or self.degenerate)

    def checked(self, backend: Backend) -> Self:
        if (
            self.mismatches is not None
            and at_least("mismatches", self.mismatches, 0) > MOST_MISMATCHES
        ):
            raise UsageError(f"mismatches may be at most {MOST_MISMATCHES}, not {self.mismatches}")
        if self.degenerate and not backend.alphabet.is_dna:
            raise UsageError(
                f"{backend.name}: only DNA has degenerate codes, and this index is of "
                f"{backend.alphabet.kind}"
            )
        if self.branches and backend.one_pass():
            raise backend.second_pass_error("mismatches and degenerate codes take several passes")
        return super().checked(backend)

    def paths(self, backend: Backend, patterns: Strings) -> Ints:
        """About how many paths each pattern tries in all, were the text random."""
        choices = np.bitwise_count(_SETS).clip(1) if self.degenerate else np.ones(256, np.uint8)
        sizes = backend.info.symbols, self.mismatches or 0, *_SYMBOLS[backend.alphabet.kind]
        return self.strands * _expected_paths(patterns.data, patterns.offsets, choices, *sizes)

    def load(self, backend: Backend, patterns: Strings) -> tuple[Ints, Ints]:
        steps, state = super().load(backend, patterns)
        if not self.branches:
            return steps, state
        paths = self.paths(backend, patterns)
        if paths.max(initial=0) > MOST_STEPS:
            raise too_wide(patterns[int(paths.argmax())], int(paths.max()), MOST_STEPS)
        if not backend.costs.stages:  # direct search takes small rounds
            return steps + paths, state
        most = min(_MOST_STATE, backend.working_bytes // 4) // _PATH_BYTES
        paths = paths.clip(max=most)
        return 2 * steps + 2 * paths, state + paths * (_PATH_BYTES + patterns.lengths.clip(max=256))


def too_wide(pattern: bytes, paths: int, most: int) -> UsageError:
    """The refusal of a pattern that would take absurdly long."""
    return UsageError(
        f"the pattern '{printable(pattern[:40])}' would try about {paths:,} strings, and the limit "
        f"is {most:,}; allow fewer mismatches, or give a pattern with fewer degenerate codes"
    )


class Tree(NamedTuple):
    """What says where the paths of some patterns branch."""

    spans: Spans  #: at a degenerate code, the text has the first of its columns
    others: Bytes  #: empty, or as the text: a bit for each of the code's other columns
    mismatches: int
    lookup: Lookup


class Branching(Task[R]):
    """Finds the interval of every string that is near enough to each span."""

    def __init__(self, context: Context, patterns: Strings, quota: Quota, query: Inexact) -> None:
        head = context.head
        self._mismatches, self._allowance = query.mismatches or 0, quota.allowance
        self._spans, self._others = head.spans(patterns, query.strands), np.empty(0, np.uint8)
        if query.degenerate:
            columns = head.column_of_symbol[:4].tolist()
            forward, reverse = _code_columns(columns), _code_columns(columns[::-1])
            self._spans = lay_out(patterns, query.strands, forward[0], reverse[0])
            self._others = lay_out(patterns, query.strands, forward[1], reverse[1]).text
        self._branches = np.empty((0, 4), np.int64)  # a stack of (owner, cursor, start, end)
        self._begun = 0  # spans
        # At one place of a span, branches have disjoint intervals, and so have the strings found.
        self._branches_left = head.header.rows * int((self._spans.lengths + 1).sum())
        self._rows_left = head.header.rows * len(self._spans.starts)
        self._paths = np.empty(
            (0, 2), np.int64
        )  # of this round: the owner, and where it may branch

    @abstractmethod
    def found(self, context: Context, spans: Ints, mismatches: Ints, intervals: Ints) -> None:
        """Takes the rows of some strings, each with its span and its number of mismatches."""

    def next(self, context: Context, done: Search | None) -> Work | None:
        tree = Tree(self._spans, self._others, self._mismatches, context.head.lookup)
        if done:
            visits = (
                np.concatenate([self._branches[:0], *done.visits])
                if len(done.visits) != 1
                else done.visits[0]
            )
            self._branches_left += len(self._branches)
            self._branches, ends = _after_round(
                tree, self._paths, done.progress, visits, self._branches
            )
            intervals = done.progress.intervals[ends]
            self._branches_left -= len(self._branches)
            self._rows_left -= int((intervals[:, END] - intervals[:, START]).sum())
            if min(self._branches_left, self._rows_left) < 0:
                raise BadPiece("the tables give the same rows to different strings")
            owners = self._paths[ends, _OWNER]
            spans, mismatches = owners >> MISMATCH_BITS, owners & ((1 << MISMATCH_BITS) - 1)
            self.found(context, spans, mismatches, intervals)
        if not len(self._branches) and self._begun == len(self._spans.starts):
            return None
        memory = max(self._allowance - self._branches.nbytes, self._allowance // 32)
        self._branches, self._begun, self._paths, progress, owners = _next_round(
            tree, self._branches, self._begun, memory
        )
        return Search(progress, "paths", 0.95, owners)


@kernel
def _expected_paths(
    data: Bytes, offsets: Ints, choices: Bytes, rows: int, mismatches: int, tried: int, likely: int
) -> Ints:
    paths, strings = np.empty(len(offsets) - 1, np.int64), np.empty(mismatches + 1)
    for p in range(len(paths)):
        strings[:], strings[0], present, total = 0, 1, float(rows), 1.0
        for at in range(offsets[p + 1] - 1, offsets[p] - 1, -1):
            own, every = choices[data[at]], strings.sum()
            total += min(present, 1.0) * (every * (own - 1) + (every - strings[-1]) * (tried - own))
            for count in range(mismatches, -1, -1):
                strings[count] = strings[count] * own + (
                    strings[count - 1] * (likely - own) if count else 0
                )
            present /= likely
            if every * present < 1e-3 or every > 1e200:
                break
        paths[p] = int(min(total + (offsets[p + 1] - offsets[p]) * mismatches * tried, 2.0**60))
    return paths


@inline
def _cost(tree: Tree, cursor: int, column: int) -> int:
    """Whether a column is a mismatch before this cursor."""
    if tree.spans.text[unsigned(cursor - 1)] == column:
        return 0
    return 0 if len(tree.others) and (tree.others[unsigned(cursor - 1)] >> column) & 1 else 1


@kernel
def _next_round(
    tree: Tree, waiting: Ints, begun: int, memory: int
) -> tuple[Ints, int, Ints, Progress, Ints]:
    """Turns branches, and then spans that are not begun, into paths that fit in `memory` bytes.

    Returns the branches that are left, the spans begun, the paths, and their search and its owners.
    """
    spans, lookup, columns = tree.spans, tree.lookup, tree.lookup.columns
    most = memory // _PATH_BYTES + columns
    paths, intervals = np.empty((most, 2), np.int64), np.empty((most, 2), np.int64)
    cursors, steps = np.empty(most, np.int64), np.empty(most, np.int64)
    substitutes, owners = np.empty(most, np.int64), np.empty(most, np.int64)
    early, top, below, count = (
        np.empty((lookup.length * columns + 1, 4), np.int64),
        0,
        len(waiting),
        0,
    )
    while (
        count + columns <= most
        and (memory > 0 or not count)
        and (top or below or begun < len(spans.starts))
    ):
        if top:
            top -= 1
            owner, cursor, start, end = early[top, 0], early[top, 1], early[top, 2], early[top, 3]
        elif below:
            below -= 1
            owner, cursor, start, end = (
                waiting[below, 0],
                waiting[below, 1],
                waiting[below, 2],
                waiting[below, 3],
            )
        else:
            owner, cursor, start, end, begun = (
                begun << MISMATCH_BITS,
                spans.ends[begun],
                0,
                _IN_LOOKUP,
                begun + 1,
            )
        span, spare = owner >> MISMATCH_BITS, tree.mismatches - (owner & ((1 << MISMATCH_BITS) - 1))
        first, depth = spans.starts[span], spans.ends[span] - cursor
        short = spans.ends[span] - first < lookup.length
        if end == _IN_LOOKUP and depth < lookup.length and not short:
            weight = columns**depth
            for column in range(columns):
                cost = _cost(tree, cursor, column)
                if cost <= spare:
                    early[top, 0], early[top, 1] = owner + cost, cursor - 1
                    early[top, 2], early[top, 3] = start + column * weight, _IN_LOOKUP
                    top += 1
            continue
        seed = end == _IN_LOOKUP
        if seed:  # its interval is looked up below, when the cache has had time
            prefetch_entry(lookup, start)
            start, end = (0, lookup.rows) if short else (start, _IN_LOOKUP)
        free = cursor - (not seed)  # the path may branch from here on
        length = cursor - searchable_from(spans.text, first, free, columns)
        for column in range(ABSENT if seed else 0, 0 if seed else columns):
            cost = 0 if seed else _cost(tree, cursor, column)
            if cost <= spare and (seed or column != spans.text[unsigned(cursor - 1)]):
                paths[count, _OWNER], paths[count, _CURSOR] = owner + cost, free
                cursors[count], steps[count], substitutes[count] = cursor, length, column
                intervals[count, START], intervals[count, END] = start, end
                traced = cost < spare or len(tree.others) > 0
                owners[count] = count if traced else -1
                memory, count = (
                    memory - _PATH_BYTES // 2 - traced * length * _VISIT_BYTES,
                    count + 1,
                )
    for path in range(count):
        if intervals[path, END] == _IN_LOOKUP:
            intervals[path, START], intervals[path, END] = interval_of(
                lookup, intervals[path, START]
            )
            steps[path] *= intervals[path, START] < intervals[path, END]
    progress = Progress(
        spans.text, cursors[:count], steps[:count], intervals[:count], substitutes[:count]
    )
    return (
        np.concatenate((waiting[:below], early[:top])),
        begun,
        paths[:count],
        progress,
        owners[:count],
    )


@kernel
def _after_round(
    tree: Tree, paths: Ints, progress: Progress, visits: Ints, waiting: Ints
) -> tuple[Ints, Ints]:
    """The branches with those that the paths have added, and the paths that reached their end."""
    spans = tree.spans
    branches = np.empty((len(waiting) + len(visits) + len(paths), 4), np.int64)
    for branch in range(len(waiting)):
        for field in range(4):
            branches[branch, field] = waiting[branch, field]
    ends, found, top = np.empty(len(paths), np.int64), 0, len(waiting)
    for visit in range(len(visits)):
        path, cursor, start, end = (
            visits[visit, 0],
            visits[visit, 1],
            visits[visit, 2],
            visits[visit, 3],
        )
        owner = paths[path, _OWNER]
        spare = tree.mismatches > owner & ((1 << MISMATCH_BITS) - 1)
        if cursor <= paths[path, _CURSOR] and (spare or tree.others[cursor - 1]):
            branches[top, 0], branches[top, 1], branches[top, 2], branches[top, 3] = (
                owner,
                cursor,
                start,
                end,
            )
            top += 1
    for path in range(len(paths)):
        owner, cursor = paths[path, _OWNER], progress.cursors[path]
        start, end = progress.intervals[path, START], progress.intervals[path, END]
        span = owner >> MISMATCH_BITS
        if start >= end or cursor > paths[path, _CURSOR]:
            continue
        if cursor == spans.starts[span]:
            ends[found], found = path, found + (cursor < spans.ends[span])
        elif (
            spans.text[cursor - 1] >= tree.lookup.columns
        ):  # it stopped before a symbol that the index lacks
            branches[top, 0], branches[top, 1], branches[top, 2], branches[top, 3] = (
                owner,
                cursor,
                start,
                end,
            )
            top += 1
    return branches[:top], ends[:found]
