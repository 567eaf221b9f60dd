"""Finds which windows of some patterns occur, with far fewer searches than windows.

A *probe* searches back from the end of one window, and may go on past its start. If it gets past
the starts of some windows, they occur. If it fails inside its window, then so would every window
that holds the string on which it failed: this one, and some to its right.

Each round probes the open windows more densely than the last. Where passes are cheap, the first
round takes a few long probes, each of which settles a region that occurs whole. The next has just
enough probes to settle a region of which nothing occurs.

In memory rounds cost nothing. If one window is enough there, each probe waits for the one before
it, and takes the first window that is still open.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfm.arrays import NO_INTS, Bytes, Flags, Ints, Strings, offsets_of, ranges
from streamfm.engine.costs import PATTERN_BYTES, CostModel
from streamfm.engine.parts import Parts
from streamfm.engine.stages import WEEDING, Search
from streamfm.engine.tasks import Context, Share, Task
from streamfm.format.header import Header
from streamfm.jit import (
    inline,
    kernel,
    lean_kernel,
    popcount,
    shift_right,
    trailing_zeros,
    unsigned,
)
from streamfm.reader.reader import Reader
from streamfm.search.head import Spans

_PROBE_BYTES = PATTERN_BYTES + 16
_WIDE_SYMBOLS = 256  # of a long probe; if it fails, the steps beyond that were filed in vain
_CHAIN_WINDOWS = 256  # that are probed in turn; the chains of a longer span go side by side
_SAVED_SECONDS = 8e-9  # for each window, by a round of long probes


class Windows(NamedTuple):
    """The windows of some spans, numbered through. A reverse strand has them in reverse order."""

    text: Bytes
    offsets: Ints  #: per span, the number of its first window
    origins: Ints  #: per span, where that window starts in the text
    sizes: Ints  #: per span, the length of its windows
    step: int  #: from one window's start to the next
    edges: Ints  #: for windows of words: a row of starts and one of ends, instead of the above

    @classmethod
    def of_symbols(
        cls, spans: Spans, patterns: int, k: int, step: int, include_short: bool
    ) -> Windows:
        """Windows of `k` symbols. The spans after the first `patterns` are reverse strands."""
        lengths = spans.lengths
        sizes = lengths.clip(1, k) if include_short else np.full_like(lengths, k)
        counts = ((lengths - sizes) // step + 1).clip(0)
        origins = spans.starts.copy()
        origins[patterns:] += ((lengths - sizes) % step)[patterns:]
        no_words = np.empty((2, 0), np.int64)
        return cls(spans.text, offsets_of(counts), origins, sizes, step, no_words)

    @classmethod
    def of_words(
        cls, patterns: Strings, spans: Spans, k: int, step: int, include_short: bool
    ) -> Windows:
        """Windows of `k` words, in the patterns that these spans were made from."""
        offsets, edges = _word_windows(patterns.data, patterns.offsets, k, step, include_short)
        return cls(spans.text, offsets, NO_INTS, NO_INTS, step, edges + spans.starts[0])

    @property
    def nbytes(self) -> int:
        """The memory that they take beside the text."""
        return self.offsets.nbytes + self.origins.nbytes + self.sizes.nbytes + self.edges.nbytes

    def owners(self, numbers: Ints) -> Ints:
        """The span of each of these windows."""
        return self.offsets.searchsorted(numbers, "right") - 1

    def bounds(self, numbers: Ints, owners: Ints) -> tuple[Ints, Ints]:
        """Where these windows of these spans start in the text, and where they end."""
        if not len(self.origins):
            return self.edges[0, numbers], self.edges[1, numbers]
        starts = self.origins[owners] + (numbers - self.offsets[owners]) * self.step
        return starts, starts + self.sizes[owners]

    def within(self, owners: Ints, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
        """For ranges of these spans: the first window inside each, and the one after the last."""
        if not len(self.origins):
            return self.edges[0].searchsorted(starts), self.edges[1].searchsorted(ends, "right")
        firsts, origins = self.offsets[owners], self.origins[owners]
        last = firsts + (ends - self.sizes[owners] - origins) // self.step + 1
        return firsts - (origins - starts) // self.step, last.clip(max=self.offsets[owners + 1])


def own_bytes(patterns: Strings) -> Spans:
    """The patterns as they were given, which can be cut into windows but not searched."""
    return Spans(patterns.data, patterns.offsets[:-1], patterns.offsets[1:])


async def probe(
    reader: Reader,
    windows: Parts[Windows],
    k: int,
    *,
    mirrored: bool = False,
    enough: float | None = None,
) -> Parts[Ints]:
    """A bit for each window, which says whether it occurs.

    With `mirrored`, a window of either strand counts as the forward strand's. With `enough`, a
    pattern's other windows are left open once more than that share of them are found.
    """

    def start(context: Context, part: Windows, share: Share) -> Task[Ints]:
        needed = NO_INTS
        if enough is not None:  # one more than the share, so that no rounding can matter
            needed = (np.diff(part.offsets) * enough).astype(np.int64) + 1
            if context.decoded and needed.max(initial=1) == 1:
                return _Chains(part, mirrored)
        return _Probing(context, share, part, k, mirrored, needed)

    return await reader.scheduler.run(windows, start)


class _Chains(Task[Ints]):
    """The rounds that find one window of each pattern, if it has one that occurs."""

    def __init__(self, windows: Windows, mirrored: bool) -> None:
        offsets = windows.offsets
        counts = -(-np.diff(offsets) // _CHAIN_WINDOWS)
        spans = np.arange(len(counts)).repeat(counts)
        firsts = offsets[spans] + _CHAIN_WINDOWS * ranges(np.zeros_like(counts), counts)
        ends = np.minimum(firsts + _CHAIN_WINDOWS, offsets[spans + 1])
        self._chains = np.stack([spans, firsts, ends, *windows.bounds(firsts, spans)])
        self._windows, self._mirrored = windows, mirrored
        self._matched = np.zeros(len(counts), np.bool_)
        self.result = np.zeros(offsets[-1] // 64 + 1, np.int64)

    def next(self, context: Context, done: Search | None, share: Share) -> Search | None:
        count = self._chains.shape[1]
        if done:
            state = self._chains, self._matched, self.result, self._mirrored
            count = _follow_chains(self._windows, done.progress.cursors, *state)
        if not count:
            return None
        spans = Spans(self._windows.text, self._chains[3, :count], self._chains[4, :count])
        return Search(context.head.begin(spans, whole=False))


class _Probing(Task[Ints]):
    """The rounds that settle every window."""

    def __init__(
        self,
        context: Context,
        share: Share,
        windows: Windows,
        k: int,
        mirrored: bool,
        needed: Ints,
    ) -> None:
        self._windows, self._mirrored, self._needed = windows, mirrored, needed
        total, step = int(windows.offsets[-1]), windows.step
        self._open, self.result = np.full(total // 64 + 1, -1), np.zeros(total // 64 + 1, np.int64)
        self._most = max(1, share.allowance // _PROBE_BYTES)
        self._reach = not len(needed) or bool(needed.max() > 1)
        self._next, self._probes = 0, NO_INTS
        dense = k // 2
        if not windows.edges.size:
            dense = max(k - absent_length(context.head.header) + 1, k // 3)
        self._strides = [*(s for s in (dense // step, dense // step // 4) if s > 1), 1]
        seconds = 0 if context.decoded else context.pass_seconds(total / share.fraction)
        self._wide = (
            total / share.fraction * _SAVED_SECONDS > 2 * seconds and len(self._strides) > 1
        )
        if math.isinf(seconds):
            self._strides, self._most = [1], total + 1

    def next(self, context: Context, done: Search | None, share: Share) -> Search | None:
        windows, state = self._windows, (self._open, self.result, self._mirrored)
        if done:
            _settle(windows, self._probes, done.progress.cursors, *state, self._needed)
        while self._strides:
            wide = self._wide
            stride = max(_WIDE_SYMBOLS // windows.step, 1) if wide else self._strides[0]
            out = np.empty((4, min(self._most, windows.offsets[-1] - self._next)), np.int64)
            count, self._next = _probe(windows, *state, self._next, stride, wide, self._reach, out)
            self._probes, (starts, ends) = out[:2, :count].copy(), out[2:, :count]
            kind = f"probes {len(self._strides) + wide}"
            if self._next >= windows.offsets[-1]:
                self._next, self._wide, self._strides = 0, False, self._strides[not wide :]
            if len(starts):
                return Search(
                    context.head.begin(Spans(windows.text, starts, ends), whole=False), kind, 0.7
                )
        return None


def probing_load(
    costs: CostModel, one_pass: bool, lengths: Ints, k: int, step: int, strands: int
) -> tuple[Ints, Ints]:
    """The steps and the state's bytes of each pattern, in the round that settles absent windows."""
    k = min(k, int(lengths.max(initial=1)) or 1)
    windows = ((lengths - k) // step + 1).clip(1)
    probes = strands * (windows if one_pass else windows // max(k // 2 // step, 1) + 1)
    if not one_pass:  # a longer pattern takes more rounds
        probes = probes.clip(
            max=costs.working_bytes // 4 // (_PROBE_BYTES + k * costs.step_bytes) + 1
        )
    held = _PROBE_BYTES if costs.stages or one_pass else 0  # else only the part in hand has any
    return probes * int(costs.steps(np.array(k))), probes * held + strands * (lengths + 32)


def absent_length(header: Header) -> int:
    """The length from which a string that is absent is seldom found by chance."""
    bits, margin = WEEDING[header.alphabet.kind]
    return int(header.rows.bit_length() / bits) + margin


@inline
def first_bit(bits: Ints, at: int, end: int, invert: int) -> int:
    """The first bit from `at` that is set or, if `invert` is -1, clear. At most `end`."""
    while at < end:
        word = shift_right(bits[unsigned(at >> 6)] ^ invert, at)
        if word:
            return min(at + trailing_zeros(word), end)
        at = (at | 63) + 1
    return end


@inline
def _fill(bits: Ints, first: int, end: int, value: int) -> int:
    """Sets the bits from `first` up to `end` to `value`, 0 or -1. Returns how many that changes."""
    changed = 0
    while first < end:
        stop = min(end, (first | 63) + 1)
        mask = shift_right(-1, first - stop) << (first & 63)
        flips = (bits[unsigned(first >> 6)] ^ value) & mask
        bits[unsigned(first >> 6)] ^= flips
        changed, first = changed + popcount(flips), stop
    return changed


@inline
def end_of(windows: Windows, span: int, window: int) -> int:
    """Where a window of a span ends in the text."""
    if windows.edges.shape[1]:
        return int(windows.edges[1, window])
    return int(start_of(windows, span, window) + windows.sizes[unsigned(span)])


@inline
def start_of(windows: Windows, span: int, window: int) -> int:
    """Where a window of a span starts in the text."""
    if windows.edges.shape[1]:
        return int(windows.edges[0, window])
    return int(
        windows.origins[unsigned(span)] + (window - windows.offsets[unsigned(span)]) * windows.step
    )


@inline
def _first_from(windows: Windows, span: int, window: int, place: int) -> int:
    """The span's first window that starts at a place or later. It is near `window`."""
    first, end = windows.offsets[unsigned(span)], windows.offsets[unsigned(span + 1)]
    if not windows.edges.shape[1]:
        offset = place - windows.origins[unsigned(span)]
        return int(min(first + (offset if windows.step == 1 else -(-offset // windows.step)), end))
    while window > first and windows.edges[0, window - 1] >= place:
        window -= 1
    while window < end and windows.edges[0, window] < place:
        window += 1
    return window


@lean_kernel
def _probe(
    windows: Windows,
    open_: Ints,
    found: Ints,
    mirrored: bool,
    at: int,
    stride: int,
    wide: bool,
    reach: bool,
    out: Ints,
) -> tuple[int, int]:
    """Fills `out` with probes from window `at` on. Returns how many, and the next window.

    Its rows are their spans, windows, starts and ends. Wide probes end with each run of open
    windows, and the others begin with it.
    """
    total, most, span, count = windows.offsets[-1], out.shape[1], 0, 0
    while count < most:
        at = first_bit(open_, at, total, 0)
        if at == total:
            break
        while windows.offsets[unsigned(span + 1)] <= at:
            span += 1
        last = windows.offsets[unsigned(span + 1)]
        end = first_bit(open_, at, last, -1)
        window = at + (end - at - 1) % stride if wide else at
        after = total - 1 - end if mirrored and 2 * end >= total else end
        # If an absent window follows the run, its last one is likely absent too, and is put off.
        tail = end == last or shift_right(found[unsigned(after >> 6)], after) & 1
        while at < end and count < most:
            out[0, count], out[1, count] = span, window
            out[2, count] = start_of(windows, span, at if reach else window)
            out[3, count] = end_of(windows, span, window)
            count, at, window = count + 1, window + 1, window + stride
            if window >= end:
                at, window = at if tail else end, end - 1
    return count, at


@lean_kernel
def _settle(
    windows: Windows,
    probes: Ints,
    cursors: Ints,
    open_: Ints,
    found: Ints,
    mirrored: bool,
    needed: Ints,
) -> None:
    """Closes the windows that the probes have proved present or absent."""
    total, spans = windows.offsets[-1], len(windows.offsets) - 1
    for probe in range(len(cursors)):
        span, window = probes[0, probe], probes[1, probe]
        first, end = _first_from(windows, span, window, cursors[probe]), window + 1
        if first >= end:
            _fill(open_, window, first, 0)
            continue
        _fill(open_, first, end, 0)
        if mirrored:
            _fill(open_, total - end, total - first, 0)
            if 2 * span >= spans:
                span, first, end = spans - 1 - span, total - end, total - first
        new = _fill(found, first, end, -1)
        if len(needed):
            needed[span] -= new
            if needed[span] <= 0:
                first, end = windows.offsets[span], windows.offsets[span + 1]
                _fill(open_, first, end, 0)
                if mirrored:
                    _fill(open_, total - end, total - first, 0)


@lean_kernel
def _follow_chains(
    windows: Windows, cursors: Ints, chains: Ints, matched: Flags, found: Ints, mirrored: bool
) -> int:
    """Moves each chain past the windows that its probe has settled. Returns how many go on.

    A column of `chains` has the span, the window, the window at which the chain ends, and the
    window's start and end in the text. Those that go on are moved to the front.
    """
    total, spans, kept = windows.offsets[-1], len(matched), 0
    for chain in range(len(cursors)):
        if cursors[chain] <= chains[3, chain]:
            span, window = chains[0, chain], chains[1, chain]
            matched[span] = matched[spans - 1 - span if mirrored else span] = True
            window = total - 1 - window if mirrored and 2 * span >= spans else window
            found[window >> 6] |= 1 << (window & 63)
    for chain in range(len(cursors)):
        span, end = chains[0, chain], chains[2, chain]
        window = _first_from(windows, span, chains[1, chain], cursors[chain])
        if window < end and not matched[unsigned(span)]:
            at, kept = unsigned(kept), kept + 1
            chains[0, at], chains[1, at], chains[2, at] = span, window, end
            chains[3, at] = start_of(windows, span, window)
            chains[4, at] = end_of(windows, span, window)
    return kept


def count_bits(bits: Ints, offsets: Ints) -> Ints:
    """How many bits are set from each offset up to the next."""
    _count_bits(bits, offsets, counts := np.zeros(len(offsets) - 1, np.int64))
    return counts


@lean_kernel
def _count_bits(bits: Ints, offsets: Ints, counts: Ints) -> None:
    for n in range(len(counts)):
        first, end = offsets[n], offsets[n + 1]
        while first < end:
            stop = min(end, (first | 63) + 1)
            counts[n] += popcount(
                bits[first >> 6] & (shift_right(-1, first - stop) << (first & 63))
            )
            first = stop


@kernel
def _word_windows(
    data: Bytes, offsets: Ints, k: int, step: int, include_short: bool
) -> tuple[Ints, Ints]:
    """Words are runs of bytes that are not ASCII white space."""
    firsts = np.zeros(len(offsets), np.int64)
    edges, count = np.empty((2, (len(data) + len(offsets)) // 2 + 1), np.int64), 0
    for p in range(len(offsets) - 1):
        words, inside = 0, False
        for at in range(offsets[p], offsets[p + 1]):
            letter = not (data[at] == 32 or 9 <= data[at] <= 13)
            if letter and not inside:
                edges[0, count + words], words = at, words + 1
            if letter:
                edges[1, count + words - 1] = at + 1
            inside = letter
        size = min(k, max(words, 1)) if include_short else k
        windows = max((words - size) // step + 1, 0)
        for window in range(windows):
            word = count + window * step
            edges[0, count + window], edges[1, count + window] = (
                edges[0, word],
                edges[1, word + size - 1],
            )
        firsts[p + 1] = count = count + windows
    return firsts, edges[:, :count].copy()
