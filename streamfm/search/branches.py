"""Searches that branch, for mismatches and for the other letters that an ambiguous one matches.

A *node* is a suffix of a pattern with some symbols changed: a row of (owner, cursor, start, end).
Its owner is its span and its mismatches so far. Different nodes of one span and cursor spell
different strings, so their intervals never overlap, and counts add.

The last symbols of a pattern branch within the lookup table, which takes no search; those nodes are
the *seeds*. In memory or in lock-step, all nodes then take one step at a time. Otherwise a round
searches each *path* exactly to its end, and the intervals that it visits are the next *branches*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfm.arrays import Bytes, Ints
from streamfm.jit import inline, kernel, leading_zeros, lean_kernel, unsigned
from streamfm.search.direct import Decoded, mapped_directly, prefetch_row
from streamfm.search.head import ABSENT, END, START, Progress, Spans, searchable_from
from streamfm.search.lookup import Lookup, interval_of, prefetch_entry

MISMATCH_BITS = 3  #: of an owner
PATH_BYTES = 320  #: its search, and its share of the branches that wait
NODE_BYTES = 32
_MISMATCHES = (1 << MISMATCH_BITS) - 1
_VISIT_BYTES = 12  # for each step that a path might take; few take more than one or two
_SORTED_BITS = 10  # of a seed's entry
_LOOKAHEAD = 64  # nodes, to see their cache misses coming
_OWNER, _CURSOR = range(2)


class Tree(NamedTuple):
    """Some patterns, and the rules by which their searches branch."""

    spans: Spans  #: at an ambiguous letter, the text has the first of its columns
    kinds: NDArray[np.uint16]  #: empty, or as the text: each letter's row of `costs`
    costs: Bytes  #: by kind and column: 0, 1, or more than any pattern may have
    forks: Bytes  #: by kind: 0 if it never branches, 1 if it does at a cost, 2 if it does for free
    spent: Ints  #: by span: the mismatches that it starts with, if it is allowed fewer than others
    mismatches: int
    lookup: Lookup


@inline
def _cost(tree: Tree, cursor: int, column: int) -> int:
    """The mismatches that a column counts for before this cursor."""
    if tree.spans.text[unsigned(cursor - 1)] == column:
        return 0
    return int(tree.costs[tree.kinds[unsigned(cursor - 1)], column]) if len(tree.kinds) else 1


@inline
def _branches_at(tree: Tree, owner: int, cursor: int) -> bool:
    """Whether a node may go on with more than the pattern's own column."""
    fork = tree.forks[tree.kinds[unsigned(cursor - 1)]] if len(tree.kinds) else 1
    return bool(fork + (owner & _MISMATCHES < tree.mismatches) > 1)


@inline
def _node(nodes: Ints, n: int) -> tuple[int, int, int, int]:
    at = unsigned(n)
    return nodes[at, 0], nodes[at, 1], nodes[at, 2], nodes[at, 3]


@inline
def _put(nodes: Ints, n: int, owner: int, cursor: int, start: int, end: int) -> None:
    at = unsigned(n)
    nodes[at, 0], nodes[at, 1], nodes[at, 2], nodes[at, 3] = owner, cursor, start, end


@kernel
def next_entries(tree: Tree, waiting: Ints, begun: int, most: int) -> tuple[Ints, Ints, int]:
    """About `most` rows of (owner, entry) for seeds: half-chosen ones first, then new spans'.

    It also returns what is `waiting` now, and how many spans are begun.
    """
    spans, length, columns = tree.spans, tree.lookup.length, tree.lookup.columns
    chosen, count = np.empty((most + columns, 2), np.int64), 0
    stack, top = np.empty((length * columns + 1, 4), np.int64), len(waiting)
    for n in range(top):
        _put(stack, n, *_node(waiting, n))
    rests, known = np.zeros(length + 1, np.int64), -1
    while count < most and (top or begun < len(spans.starts)):
        if not top:
            owner, begun = begun << MISMATCH_BITS | tree.spent[begun], begun + 1
            if not 0 < length <= spans.ends[begun - 1] - spans.starts[begun - 1]:
                chosen[count, 0], chosen[count, 1] = owner, -1
                count += spans.starts[begun - 1] < spans.ends[begun - 1]
                continue
            _put(stack, 0, owner, 0, 0, 1)
            top = 1
        top -= 1
        owner, depth, entry, weight = _node(stack, top)
        end, spare = spans.ends[owner >> MISMATCH_BITS], tree.mismatches - (owner & _MISMATCHES)
        if known != owner >> MISMATCH_BITS:
            known = owner >> MISMATCH_BITS
            _fill_rests(tree, end, rests)
        for column in range(columns):
            cost, child = _cost(tree, end - depth, column), entry + column * weight
            if cost > spare:
                continue
            if depth + 1 == length or (cost == spare and rests[depth + 1] >= 0):
                chosen[count, 0] = owner + cost
                chosen[count, 1], count = child + rests[depth + 1] * weight * columns, count + 1
            else:
                _put(stack, top, owner + cost, depth + 1, child, weight * columns)
                top += 1
    return chosen[:count], stack[:top], begun


@inline
def _fill_rests(tree: Tree, end: int, rests: Ints) -> None:
    """For each depth, the number of the symbols from there on, or -1 if they are not all plain."""
    for depth in range(len(rests) - 2, -1, -1):
        column = tree.spans.text[end - 1 - depth]
        plain = column < tree.lookup.columns and not _branches_at(tree, _MISMATCHES, end - depth)
        rest = rests[depth + 1]
        rests[depth] = rest * tree.lookup.columns + column if plain and rest >= 0 else -1


@kernel
def looked_up(tree: Tree, chosen: Ints) -> Ints:
    """The nodes of (owner, entry) that occur. An entry of -1 stands for the empty string.

    They are roughly in order of row. `LF` keeps that for each symbol, so the next few steps sweep
    through memory.
    """
    lookup, places = tree.lookup, np.zeros((1 << _SORTED_BITS) + 1, np.int64)
    shift = max(64 - leading_zeros(len(lookup.entries)) - _SORTED_BITS, 0)
    for n in range(len(chosen)):
        places[unsigned(((chosen[n, 1] + 1) >> shift) + 1)] += 1
    for bucket in range(1, len(places)):
        places[bucket] += places[bucket - 1]
    nodes, count = np.empty((len(chosen), 4), np.int64), 0
    for n in range(len(chosen)):
        bucket = unsigned((chosen[n, 1] + 1) >> shift)
        _put(nodes, places[bucket], chosen[n, 0], 0, chosen[n, 1], 0)
        places[bucket] += 1
    for n in range(len(nodes)):
        prefetch_entry(lookup, _node(nodes, min(n + _LOOKAHEAD, len(nodes) - 1))[2])
        owner, _, entry, _ = _node(nodes, n)
        start, end = interval_of(lookup, entry) if entry >= 0 else (0, lookup.rows)
        cursor = tree.spans.ends[unsigned(owner >> MISMATCH_BITS)] - lookup.length * (entry >= 0)
        _put(nodes, count, owner, cursor, start, end)
        count += start < end
    return nodes[:count]


@kernel
def step_directly(tree: Tree, index: Decoded, nodes: Ints, most: int) -> tuple[int, Ints, Ints]:
    """Takes one step from the first nodes, until they have about `most` children.

    Returns how many it took, their children, and those among them that are whole patterns.
    """
    most = min(most, len(nodes) * tree.lookup.columns)
    children = np.empty((most + tree.lookup.columns, 4), np.int64)
    whole = np.empty((len(nodes), 4), np.int64)
    if len(index.pairs):  # a constant argument gives each kind a loop of its own
        taken, count, found = _step(tree, index, True, nodes, children, whole)
    else:
        taken, count, found = _step(tree, index, False, nodes, children, whole)
    return taken, children[:count], whole[:found]


@inline
def _step(
    tree: Tree, index: Decoded, dna: bool, nodes: Ints, children: Ints, whole: Ints
) -> tuple[int, int, int]:
    spans, columns = tree.spans, tree.lookup.columns
    count = found = 0
    for n in range(len(nodes)):
        if count + columns > len(children):
            return n, count, found
        _, cursor, start, end = _node(nodes, min(n + _LOOKAHEAD, len(nodes) - 1))
        column = 0 if dna else spans.text[unsigned(cursor - 1)]
        prefetch_row(index, dna, column, start)
        prefetch_row(index, dna, column, end)
        owner, cursor, start, end = _node(nodes, n)
        if cursor == spans.starts[unsigned(owner >> MISMATCH_BITS)]:
            _put(whole, found, owner, cursor, start, end)
            found += 1
        elif _branches_at(tree, owner, cursor):
            for column in range(columns):
                cost = _cost(tree, cursor, column)
                low, high = mapped_directly(index, dna, column, start, end)
                _put(children, count, owner + cost, cursor - 1, low, high)
                count += (low < high) & ((owner & _MISMATCHES) + cost <= tree.mismatches)
        elif spans.text[unsigned(cursor - 1)] < columns:
            low, high = mapped_directly(index, dna, spans.text[unsigned(cursor - 1)], start, end)
            _put(children, count, owner, cursor - 1, low, high)
            count += low < high
    return len(nodes), count, found


@lean_kernel
def step_in_region(
    tree: Tree, index: Decoded, first: int, last: int, nodes: Ints, out: Ints, counts: Ints
) -> None:
    """Takes one step from those nodes that start among the rows of DNA which `index` has.

    It appends to lists in `out`, of the lengths in `counts`: the children for each column, the
    nodes that are whole patterns, and those that end beyond the rows.
    """
    spans, columns = tree.spans, tree.lookup.columns
    for n in range(len(nodes)):
        owner, cursor, start, end = _node(nodes, n)
        if not first <= start < last:
            continue
        is_whole = cursor == spans.starts[unsigned(owner >> MISMATCH_BITS)]
        if is_whole or not first <= end < last:
            _append(out, counts, columns + (not is_whole), (owner, cursor, start, end), True)
        elif _branches_at(tree, owner, cursor):
            for column in range(columns):
                cost = _cost(tree, cursor, column)
                low, high = mapped_directly(index, True, column, start - first, end - first)
                lives = (low < high) & ((owner & _MISMATCHES) + cost <= tree.mismatches)
                _append(out, counts, column, (owner + cost, cursor - 1, low, high), lives)
        elif spans.text[unsigned(cursor - 1)] < columns:
            symbol = spans.text[unsigned(cursor - 1)]
            low, high = mapped_directly(index, True, symbol, start - first, end - first)
            _append(out, counts, symbol, (owner, cursor - 1, low, high), low < high)


@inline
def _append(out: Ints, counts: Ints, to: int, node: tuple[int, int, int, int], kept: bool) -> None:
    count = counts[unsigned(to)]
    row, at = unsigned(to), unsigned(count)
    out[row, at, 0], out[row, at, 1], out[row, at, 2], out[row, at, 3] = node
    counts[unsigned(to)] = count + kept


@kernel
def next_round(tree: Tree, waiting: Ints, memory: int) -> tuple[int, Ints, Progress, Ints]:
    """Turns the last nodes into paths that fit in `memory` bytes. A seed has its end inverted.

    Returns how many nodes are left, the paths, and their search and its owners. A path is its
    owner, and the cursor from which it may branch.
    """
    spans, columns = tree.spans, tree.lookup.columns
    most = min(memory // PATH_BYTES, len(waiting) * columns) + columns
    paths, intervals = np.empty((most, 2), np.int64), np.empty((most, 2), np.int64)
    cursors, steps = np.empty(most, np.int64), np.empty(most, np.int64)
    substitutes, owners = np.empty(most, np.int64), np.empty(most, np.int64)
    left, count, is_ambiguous = len(waiting), 0, tree.forks.max() > 1
    while left and count + columns <= most and (memory > 0 or not count):
        left -= 1
        owner, cursor, start, end = _node(waiting, left)
        seed, spare = end < 0, tree.mismatches - (owner & _MISMATCHES)
        free, first = cursor - (not seed), spans.starts[owner >> MISMATCH_BITS]
        length = cursor - searchable_from(spans.text, first, free, columns)
        for column in range(ABSENT if seed else 0, 0 if seed else columns):
            cost = 0 if seed else _cost(tree, cursor, column)
            if cost <= spare and (seed or column != spans.text[unsigned(cursor - 1)]):
                paths[count, _OWNER], paths[count, _CURSOR] = owner + cost, free
                cursors[count], steps[count], substitutes[count] = cursor, length, column
                intervals[count, START], intervals[count, END] = start, ~end if seed else end
                traced = cost < spare or is_ambiguous
                owners[count] = count if traced else -1
                memory -= PATH_BYTES // 2 + traced * length * _VISIT_BYTES
                count += 1
    state = cursors[:count], steps[:count], intervals[:count], substitutes[:count]
    return left, paths[:count], Progress(spans.text, *state), owners[:count]


@kernel
def after_round(tree: Tree, paths: Ints, progress: Progress, visits: Ints) -> tuple[Ints, Ints]:
    """The branches that the paths have added, and the nodes of those that are whole patterns."""
    branches, count = np.empty((len(visits) + len(paths), 4), np.int64), 0
    whole, found = np.empty((len(paths), 4), np.int64), 0
    for visit in range(len(visits)):
        path, cursor, start, end = _node(visits, visit)
        if cursor <= paths[path, _CURSOR] and _branches_at(tree, paths[path, _OWNER], cursor):
            _put(branches, count, paths[path, _OWNER], cursor, start, end)
            count += 1
    for path in range(len(paths)):
        owner, cursor = paths[path, _OWNER], progress.cursors[path]
        start, end = progress.intervals[path, START], progress.intervals[path, END]
        if start >= end or cursor > paths[path, _CURSOR]:
            continue
        if cursor == tree.spans.starts[owner >> MISMATCH_BITS]:
            _put(whole, found, owner, cursor, start, end)
            found += 1
        elif tree.spans.text[cursor - 1] >= tree.lookup.columns:  # a symbol that the index lacks
            _put(branches, count, owner, cursor, start, end)
            count += 1
    return branches[:count], whole[:found]
