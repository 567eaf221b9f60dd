"""Counts the windows of each query that occur, with far fewer searches than windows.

A *probe* searches back from the end of one window. If it matches `L >= k` symbols, that window and
those up to `L - k` to its left occur. If it fails at length `l <= k`, that window and those up to
`k - l` to its right do not. Each round probes the unsettled windows more densely than the last.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from streamfm.arrays import Bytes, Column, Flags, Fractions, Ints, Strings, offsets_of, ranges, runs
from streamfm.jit import kernel
from streamfm.pipeline.backend import Backend, Sink
from streamfm.pipeline.index_file import IndexFile
from streamfm.queries.query import Query, RowQuery, at_least, spans_of
from streamfm.search.head import Spans

_UNSETTLED, _ABSENT, _FOUND = 0, 1, 2
_STRETCH_WINDOWS = 1 << 12


class Stretches(NamedTuple):
    """Runs of windows, forward strands first. A reverse strand has its windows in reverse order."""

    starts: Ints  #: where each one's first window starts in the text
    offsets: Ints  #: and where its windows' states start
    states: Bytes
    k: int
    step: int
    strands: int


@dataclass(frozen=True)
class Screen(RowQuery[Flags]):
    """How many windows of `k` symbols a pattern has at every `step`, and how many are found."""

    name = "screen"
    columns = "windows", "found"
    k: int = field(metadata={"meaning": "the length of a window"})
    step: int = 1
    both_strands: bool | None = None  #: by default, both in DNA

    def checked(self, backend: Backend) -> Self:
        both = backend.alphabet.is_dna if self.both_strands is None else self.both_strands
        k, step = at_least("k", self.k, 1), at_least("step", self.step, 1)
        return Query.checked(replace(self, k=k, step=step, both_strands=both), backend)

    def costs(self, backend: Backend, lengths: Ints) -> Ints:
        """What the first round takes; the later ones are split if they take more."""
        return self._window_costs(backend, self._windows(lengths)) + 2 * lengths

    def symbol_bytes(self, backend: Backend) -> int:
        return super().symbol_bytes(backend) if backend.one_pass() else 0

    async def run(
        self, file: IndexFile, patterns: Strings, held_bytes: int, sink: Sink | None
    ) -> Flags:
        """Whether each window is found."""
        spans = await file.workers.run(spans_of, patterns, self.strands)
        windows, memory = self._windows(patterns.lengths), file.working_bytes
        widest = (
            min(_STRETCH_WINDOWS, memory // 2 // int(self._window_costs(file, np.array(1)))) or 1
        )
        counts = -(-windows // widest)
        queries = np.repeat(np.arange(len(windows)), counts)
        firsts = ranges(np.zeros_like(counts), counts) * widest
        sizes = (windows[queries] - firsts).clip(max=widest)
        starts = spans.starts[queries] + firsts * self.step
        mirrored = len(spans.text) - (starts + (sizes - 1) * self.step + self.k)
        found = [np.empty(0, np.bool_)]
        for a, b in runs(offsets_of(self._window_costs(file, sizes)), memory):
            own = np.concatenate([starts[a:b], mirrored[a:b]][: self.strands])
            offsets = offsets_of(np.tile(sizes[a:b], self.strands))
            states = np.zeros(offsets[-1], np.uint8)
            stretches = Stretches(own, offsets, states, self.k, self.step, self.strands)
            await self._settle(file, spans.text, stretches, held_bytes + states.nbytes)
            found.append(states[: offsets[b - a]] == _FOUND)
        return np.concatenate(found)

    def combine(self, one: Flags, other: Flags) -> Flags:
        return one | other

    def rows(self, patterns: Strings, result: Flags) -> Ints:
        windows = self._windows(patterns.lengths)
        return np.stack([windows, _count_found(result, offsets_of(windows))], axis=1)

    def table(self, results: Ints) -> dict[str, Column]:
        return super().table(results) | {"fraction": Fractions.of(results[:, 1], results[:, 0])}

    def named(self, row: Any) -> dict[str, Any]:
        return super().named(row) | {"fraction": round(row[1] / max(row[0], 1), 4)}

    def _windows(self, lengths: Ints) -> Ints:
        return ((lengths - self.k) // self.step + 1).clip(0)

    def _strides(self, backend: Backend) -> list[int]:
        widest = 1 if backend.one_pass() else min(self.k // 2 // self.step, _STRETCH_WINDOWS)
        return [*(stride for stride in (widest, widest // 4) if stride > 1), 1]

    def _window_costs(self, backend: Backend, windows: Ints) -> Ints:
        stride = self._strides(backend)[0]
        probe = int(backend.costs(np.array(self.k + (stride - 1) * self.step))) + 32
        return self.strands * (-(-windows // stride) * probe + windows)

    async def _settle(
        self, file: IndexFile, text: Bytes, stretches: Stretches, held_bytes: int
    ) -> None:
        for stride in self._strides(file):
            length = np.array(self.k + (stride - 1) * self.step)
            most, first = max(_STRETCH_WINDOWS, file.working_bytes // int(file.costs(length))), 0
            while first < len(stretches.starts):
                probes, first = await file.workers.run(_probe, stretches, stride, first, most)
                if probes.shape[1]:
                    spans = Spans(text, probes[1].copy(), probes[2].copy())
                    done = await file.search(spans, held_bytes + probes.nbytes, whole=False)
                    await file.workers.run(
                        _apply, stretches, probes.copy(), spans.ends - done.cursors
                    )


def is_matched(results: Ints, min_fraction: float) -> Flags:
    """For each row of `Screen`: whether a window is found, and at least this share of them."""
    windows, found = results.T
    matched: Flags = (found > 0) & (found / windows.clip(1) >= min_fraction)
    return matched


@kernel
def _probe(stretches: Stretches, stride: int, first: int, most: int) -> tuple[Ints, int]:
    """Probes, at most `most`, from this stretch on: the window, start, end and stretch of each."""
    states, offsets = stretches.states, stretches.offsets
    probes = np.empty((min(most, offsets[-1] - offsets[first]), 4), np.int64)
    count = 0
    for stretch in range(first, len(stretches.starts)):
        before, window = count, offsets[stretch]
        reach = window  # the leftmost unsettled window that no probe covers
        while window < offsets[stretch + 1]:
            if states[window] != _UNSETTLED:
                reach = window + 1
            else:
                ends_run = window + 1 == offsets[stretch + 1] or states[window + 1] != _UNSETTLED
                starts_run = window == offsets[stretch] or states[window - 1] != _UNSETTLED
                if starts_run or ends_run or window - reach + 1 == stride:
                    if count == len(probes):
                        return probes[:before].T, stretch
                    origin = stretches.starts[stretch] - offsets[stretch] * stretches.step
                    probes[count, 0], probes[count, 3] = window, stretch
                    probes[count, 1] = origin + reach * stretches.step
                    probes[count, 2] = origin + window * stretches.step + stretches.k
                    count, reach = count + 1, window + 1
            window += 1
    return probes[:count].T, len(stretches.starts)


@kernel
def _apply(stretches: Stretches, probes: Ints, suffixes: Ints) -> None:
    """Settles what the probes prove. A window found on one strand is settled on the other too."""
    states, offsets, k, step = stretches.states, stretches.offsets, stretches.k, stretches.step
    half = len(stretches.starts) // 2
    for probe in range(probes.shape[1]):
        window, stretch, matched = probes[0, probe], probes[3, probe], suffixes[probe]
        if matched < k:
            for w in range(
                window, min(window + (k - matched - 1) // step + 1, offsets[stretch + 1])
            ):
                states[w] = max(states[w], _ABSENT)
            continue
        for w in range(window - (matched - k) // step, window + 1):
            states[w] = _FOUND
            if stretches.strands == 2:
                other = stretch + half if stretch < half else stretch - half
                states[offsets[other + 1] - 1 - (w - offsets[stretch])] = _FOUND


@kernel
def _count_found(found: Flags, offsets: Ints) -> Ints:
    counts = np.zeros(len(offsets) - 1, np.int64)
    for pattern in range(len(counts)):
        counts[pattern] = found[offsets[pattern] : offsets[pattern + 1]].sum()
    return counts
