"""Finds the strings that are near a pattern by trying each in the index.

`search.branches` has the method. Nodes wait on a stack, and the newest are taken first, as far as
they fit. So memory is bounded however wide a search gets, and when streaming there is about one
round for each mismatch. In DNA, many nodes first take their steps in `lockstep`, and can spill.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, Flags, Ints, Strings, offsets_of, ranges, runs
from streamfm.budget import MIB
from streamfm.engine.costs import PATTERN_BYTES, CostModel
from streamfm.engine.info import Info
from streamfm.engine.parts import Collector, Part, Parts
from streamfm.engine.stages import Search
from streamfm.engine.tasks import Context, Pause, Share, Task, Work
from streamfm.errors import UsageError, printable
from streamfm.format.pieces import BadPiece
from streamfm.jit import kernel
from streamfm.reader.lockstep import LockStep, Nodes, grouped
from streamfm.reader.reader import Reader
from streamfm.reader.searching import Tally, make_labels, patterns_of
from streamfm.reader.walks import Rows
from streamfm.search.branches import (
    MISMATCH_BITS,
    NODE_BYTES,
    PATH_BYTES,
    Tree,
    after_round,
    looked_up,
    next_entries,
    next_round,
    step_directly,
)
from streamfm.search.direct import Decoded
from streamfm.search.head import (
    END,
    START,
    Head,
    Spans,
    lay_out,
)
from streamfm.search.tolerance import Tolerance

MOST_MISMATCHES = 4
MOST_STEPS = 1 << 31  #: expected for one pattern: about a minute in memory, and hours on a network
_MOST_ROUNDS = 10_000  # of one streamed pattern; each takes a pass or two
_LARGEST_ROUND = 256 * MIB
#: The symbols that a branch tries, and how many behave as equally likely, for the estimate of work.
_SYMBOLS = {"dna": (4, 4), "protein": (22, 18), "bytes": (128, 12)}
_MOST_STATE = 8 * MIB  # of one pattern; a wider search takes more rounds
_MOST_NODES = 1 << 17  # of one step in memory; with so many, neighbours share pages of the index
_TREE_BYTES = 8  # for each byte that holds its patterns
_STEPS_PER_SEED = 3  # the steps that `load` counts for each seed
_Take = Callable[[Ints, Flags, Ints, Ints], None]
_NO_NODES = np.empty((0, 4), np.int64)


async def branch(
    reader: Reader,
    patterns: Parts[tuple[Strings, Ints]],
    tolerance: Tolerance,
    tally: Tally,
    limit: int,
) -> Parts[Rows]:
    """Counts the hits of some patterns, which come with their places in the batch.

    It gives the first `limit` rows of every string that is near enough.
    """
    memory = reader.costs.working_bytes // 8
    found = Collector(memory, reader.store.resources.scratch)

    def take(numbers: Ints, reverse: Flags, mismatches: Ints, intervals: Ints) -> None:
        starts, sizes = intervals[:, START], intervals[:, END] - intervals[:, START]
        tally.add(numbers, mismatches, sizes)
        if limit:
            labels = make_labels(numbers, reverse, mismatches)
            found.add(Rows(np.stack([labels, starts, sizes.clip(max=limit)])))

    async def search(parts: Parts[Any]) -> None:
        await reader.scheduler.run(
            parts, lambda context, part, _: _Branching(context.head, tolerance, *part), take
        )

    patterns = patterns.sparing(memory * bool(limit))
    if _steps_together(reader.info, reader.costs) and not patterns.interactive:
        patterns = await _in_lockstep(reader, patterns, tolerance, take, search)
    await search(patterns)
    return Parts(found.parts, patterns.held_bytes - memory * bool(limit))


def _steps_together(info: Info, costs: CostModel) -> bool:
    return info.alphabet == "dna" and costs.stages > 0


async def _in_lockstep(
    reader: Reader,
    patterns: Parts[tuple[Strings, Ints]],
    tolerance: Tolerance,
    take: _Take,
    search: Callable[[Parts[Any]], Awaitable[None]],
) -> Parts[tuple[Strings, Ints]]:
    """Searches the parts that gain by lock-step, a group at a time, and returns the others."""
    costs, workers, others = reader.costs, reader.store.workers, list[Part]()
    memory = max(costs.working_bytes - patterns.held_bytes, costs.working_bytes // 4)
    lockstep = await workers.run(LockStep, reader, memory, patterns.steps / _STEPS_PER_SEED)
    waiting = patterns.parts[::-1]

    def next_group() -> tuple[list[Part], Strings, Ints]:
        parts, values, size = [], [], 0
        while waiting and size < lockstep.memory:
            parts.append(waiting.pop())
            values.append(parts[-1].content.load())
            size += _TREE_BYTES * values[-1][0].nbytes
        strings, numbers = zip(*values, strict=True)
        return parts, Strings.join(strings), np.concatenate(numbers)

    def left_over(group: _Group, strings: Strings, blocks: list[Nodes]) -> list[Part]:
        """The survivors as parts of a search in rounds."""
        parts = Collector(lockstep.memory, reader.store.resources.scratch, "the branches")
        for some in grouped(blocks, lockstep.at_once):
            nodes = np.concatenate([block.content.load() for block in some])
            steps, state = load(costs, group.lengths(nodes), np.ones(len(nodes), np.int64), 1)
            for a, b in runs(offsets_of(state + steps * costs.step_bytes), costs.part_bytes):
                parts.add(nodes[a:b].copy(), b - a, int(steps[a:b].sum()), int(state[a:b].sum()))
        blocks.clear()
        return Parts[Ints](parts.parts).map(lambda nodes: group.carve(strings, nodes.copy())).parts

    while lockstep.pays(sum(part.steps for part in waiting) / _STEPS_PER_SEED):
        parts, strings, numbers = await workers.run(next_group)
        if not lockstep.pays(sum(part.steps for part in parts) / _STEPS_PER_SEED):
            others += parts
            continue
        group = await workers.run(_Group, reader.head, tolerance, strings, numbers)
        found = lockstep.survivors(group.tree(reader.head), partial(group.give, take))
        async with aclosing(found):
            async for blocks in found:
                rest = await workers.run(left_over, group, strings, blocks)
                await search(Parts(rest, patterns.held_bytes).sparing(2 * lockstep.memory))
    return replace(patterns, parts=others + waiting[::-1])


def likely_symbols(info: Info) -> int:
    """How many symbols a text behaves as if it had, were it random."""
    return _SYMBOLS[info.alphabet][1]


def expected_paths(info: Info, patterns: Strings, mismatches: Ints, choices: Ints) -> Ints:
    """About how many paths one strand of each pattern tries in all, were the text random.

    `choices` has, for each byte, how many symbols it matches.
    """
    sizes = info.symbols, *_SYMBOLS[info.alphabet]
    return _expected_paths(patterns.data, patterns.offsets, mismatches, choices, *sizes)


def most_paths(costs: CostModel) -> int:
    """How many one pattern may try. Streamed, a round has only as many as fit the memory."""
    each = min(costs.working_bytes // 4, _LARGEST_ROUND) // PATH_BYTES
    return min(MOST_STEPS, _MOST_ROUNDS * each) if costs.stages else MOST_STEPS


def load(costs: CostModel, lengths: Ints, paths: Ints, strands: int) -> tuple[Ints, Ints]:
    """The steps of each pattern's largest round, and the bytes of its state."""
    steps, state = strands * costs.steps(lengths), strands * (3 * lengths + PATTERN_BYTES)
    if not costs.stages:  # direct search takes small rounds
        return steps + paths, state
    paths = paths.clip(max=min(_MOST_STATE, costs.working_bytes // 4) // PATH_BYTES)
    return 2 * steps + 2 * paths, state + paths * (PATH_BYTES + lengths.clip(max=256))


def batch_load(
    info: Info, costs: CostModel, lengths: Ints, paths: Ints, strands: int
) -> tuple[Ints, Ints]:
    """As `load`, for the size of a batch. In lock-step, a path takes only about one node."""
    if not _steps_together(info, costs):
        return load(costs, lengths, paths, strands)
    steps, state = load(costs, lengths, 0 * paths, strands)
    return steps, state + NODE_BYTES * paths.clip(max=_MOST_STATE // NODE_BYTES)


def too_wide(pattern: bytes, paths: int, most: int, ceiling: int) -> UsageError:
    """The refusal of a pattern that would take absurdly long. No memory lifts the `ceiling`."""
    memory = ", or allow more memory" * bool(paths <= ceiling)
    return UsageError(
        f"the pattern '{printable(pattern[:40])}' would try about {paths:,} strings, and the limit "
        f"is {most:,}; allow fewer mismatches, or give a pattern with fewer degenerate codes"
        f"{memory}"
    )


class _Group:
    """Some patterns, laid out as the spans of one `Tree`, with their places in the batch."""

    def __init__(self, head: Head, tolerance: Tolerance, patterns: Strings, numbers: Ints) -> None:
        allowed = tolerance.allowed(patterns.lengths)
        allowed = np.concatenate([allowed, allowed[::-1]])[: tolerance.strands * len(allowed)]
        self._numbers, self._mismatches = numbers, int(allowed.max())
        self._spent = self._mismatches - allowed
        self.spans, *self._letters = _laid_out(head, patterns, tolerance)

    def tree(self, head: Head) -> Tree:
        """A new `Tree`. Keeping one would spill the lookup table with the task."""
        return Tree._make([self.spans, *self._letters, self._spent, self._mismatches, head.lookup])

    def give(self, take: _Take, whole: Ints) -> None:
        """Hands over the nodes that are whole patterns."""
        if len(whole):
            _, patterns, reverse, mismatches = self._owners(whole)
            take(self._numbers[patterns], reverse, mismatches, whole[:, 2:])

    def lengths(self, nodes: Ints) -> Ints:
        """The length of each node's pattern."""
        spans = nodes[:, 0] >> MISMATCH_BITS
        lengths: Ints = self.spans.ends[spans] - self.spans.starts[spans]
        return lengths

    def carve(self, patterns: Strings, nodes: Ints) -> tuple[Strings, Ints, Ints]:
        """The patterns and places that some nodes belong to, and those nodes for `adopt`."""
        spans, places, reverse, mismatches = self._owners(nodes)
        kept, places = np.unique(places, return_inverse=True)
        nodes[:, 0] = np.where(reverse, 2 * len(kept) - 1 - places, places) << MISMATCH_BITS
        nodes[:, 0] += mismatches
        nodes[:, 1] -= self.spans.ends[spans]
        return patterns.take(kept), self._numbers[kept], nodes

    def adopt(self, nodes: Ints) -> Ints:
        """Converts nodes from `carve` to this group's cursors and mismatches."""
        spans = nodes[:, 0] >> MISMATCH_BITS
        nodes[:, 0] += self._spent[spans]
        nodes[:, 1] += self.spans.ends[spans]
        return nodes

    def _owners(self, nodes: Ints) -> tuple[Ints, Ints, Flags, Ints]:
        spans, mismatches = np.divmod(nodes[:, 0], 1 << MISMATCH_BITS)
        return spans, *patterns_of(spans, len(self._numbers)), mismatches - self._spent[spans]


class _Branching(Task[None]):
    """Finds the interval of every string that is near enough to each span.

    Given `nodes`, it goes on from those only.
    """

    def __init__(
        self,
        head: Head,
        tolerance: Tolerance,
        patterns: Strings,
        numbers: Ints,
        nodes: Ints | None = None,
    ) -> None:
        self._group, self.result = _Group(head, tolerance, patterns, numbers), None
        self._spans = self._group.spans
        self._stack: list[Ints] = []  # in memory: an array for each step at which nodes multiply
        self._branches = self._half_chosen = _NO_NODES
        self._begun, self._paths = 0, NO_INTS
        if nodes is not None:
            self._branches, self._begun = _as_seeds(self._group.adopt(nodes)), len(self._spans.ends)
        # At one place of a span, branches have disjoint intervals, and so have the strings found.
        self._branches_left = head.header.rows * int((self._spans.lengths + 1).sum())
        self._rows_left = head.header.rows * len(self._spans.starts)

    def next(self, context: Context, done: Work | None, share: Share) -> Work | None:
        tree = self._group.tree(context.head)
        if context.decoded:
            return self._step_directly(context, tree, context.decoded, share)
        if isinstance(done, Search):
            visits = np.concatenate([_NO_NODES, *done.visits])
            branches, whole = after_round(tree, self._paths, done.progress, visits)
            self._take(share, len(branches), whole)
            self._branches = np.concatenate([self._branches, branches])
        memory = max(share.allowance - self._branches.nbytes, share.allowance // 32)
        while self._has_seeds and len(self._branches) <= memory // PATH_BYTES // 4:
            seeds = _as_seeds(self._seeds(tree, memory // PATH_BYTES + 1))
            self._branches = np.concatenate([seeds, self._branches])
        if not len(self._branches):
            return None
        left, self._paths, progress, owners = next_round(tree, self._branches, memory)
        self._branches = self._branches[:left].copy()
        return Search(progress, "paths", 0.95, owners)

    @property
    def _has_seeds(self) -> bool:
        return len(self._half_chosen) > 0 or self._begun < len(self._spans.starts)

    def _seeds(self, tree: Tree, most: int) -> Ints:
        chosen, self._half_chosen, self._begun = next_entries(
            tree, self._half_chosen, self._begun, most
        )
        return looked_up(tree, chosen)

    def _step_directly(
        self, context: Context, tree: Tree, index: Decoded, share: Share
    ) -> Work | None:
        costs, stack = context.costs, self._stack
        if not (stack or self._has_seeds):
            return None
        most = min(_MOST_NODES, costs.working_bytes // (64 * NODE_BYTES * costs.threads) + 2)
        nodes = stack.pop() if stack else self._seeds(tree, most // 2)
        taken, children, whole = step_directly(tree, index, nodes, most)
        self._take(share, taken, whole)
        stack += [rest for rest in (nodes[taken:], children) if len(rest)]
        return Pause()

    def _take(self, share: Share, branches: int, whole: Ints) -> None:
        """Accounts for so many branches, and hands over the nodes that are whole patterns."""
        self._branches_left -= branches
        self._rows_left -= int(np.diff(whole[:, 2:]).sum()) if len(whole) else 0
        if min(self._branches_left, self._rows_left) < 0:
            raise BadPiece("the tables give the same rows to different strings")
        self._group.give(share.output, whole)


def _as_seeds(nodes: Ints) -> Ints:
    """Marks nodes as seeds, which `next_round` continues with the pattern's own symbol."""
    nodes[:, -1] = ~nodes[:, -1]
    return nodes


def _laid_out(
    head: Head, patterns: Strings, tolerance: Tolerance
) -> tuple[Spans, Any, Bytes, Bytes]:
    """The spans, kinds, costs and forks of a `Tree`.

    A letter's kind is its byte, plus 256 on the reverse strand, plus 512 where it must match.
    """
    strands, exact = tolerance.strands, (tolerance.exact_start, tolerance.exact_end)
    if not (tolerance.is_ambiguous or any(exact)):
        nothing = np.empty(0, np.uint16), np.empty((0, 0), np.uint8), np.ones(1, np.uint8)
        return head.spans(patterns, strands), *nothing
    matches = tolerance.column_matches(head.header.alphabet, head.header.columns)
    firsts = np.where(matches.any(axis=2), matches.argmax(axis=2), 0xFF).astype(np.uint8)
    spans, letters = lay_out(patterns, strands, *firsts), patterns.data.astype(np.uint16)
    head_size, tail_size = (patterns.lengths.clip(max=size) for size in exact)
    letters[ranges(patterns.offsets[:-1], head_size)] |= 512
    letters[ranges(patterns.offsets[1:] - tail_size, tail_size)] |= 512
    padding = np.zeros(spans.starts[0], np.uint16)
    kinds = np.concatenate([padding, letters, letters[::-1] | 256][: strands + 1])
    differs, ambiguous = 1 - matches.reshape(512, -1), matches.sum(axis=2).ravel() > 1
    costs = np.concatenate([differs, differs * (MOST_MISMATCHES + 1)])
    return spans, kinds, costs, np.concatenate([1 + ambiguous, 2 * ambiguous]).astype(np.uint8)


@kernel
def _expected_paths(
    data: Bytes, offsets: Ints, allowed: Ints, choices: Ints, rows: int, tried: int, likely: int
) -> Ints:
    paths, counts = np.empty(len(offsets) - 1, np.int64), np.empty(MOST_MISMATCHES + 1)
    for p in range(len(paths)):
        mismatches, strings = allowed[p], counts[: allowed[p] + 1]
        strings[:], strings[0], present, total = 0, 1, float(rows), 1.0
        for at in range(offsets[p + 1] - 1, offsets[p] - 1, -1):
            fitting, every = min(choices[data[at]], likely), strings.sum()
            total += min(present, 1.0) * (
                every * (fitting - 1) + (every - strings[-1]) * (tried - fitting)
            )
            for count in range(mismatches, -1, -1):
                strings[count] = strings[count] * fitting + (
                    strings[count - 1] * (likely - fitting) if count else 0
                )
            present /= likely
            if every * present < 1e-3 or every > 1e200:
                break
        paths[p] = int(min(total + (offsets[p + 1] - offsets[p]) * mismatches * tried, 2.0**60))
    return paths
