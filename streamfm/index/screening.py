"""Counts the windows of each query that occur, with far fewer searches than windows.

A *probe* searches back from the end of one window. If it matches `L >= k` symbols, that window and
those up to `L - k` to its left occur. If it fails at length `l <= k`, that window and those up to
`k - l` to its right do not. Each round probes the unsettled windows more densely than the last.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfm.arrays import Bytes, Ints, offsets_of, ranges, runs
from streamfm.index.backend import Backend
from streamfm.index.batches import Demand, held_by, spans_of
from streamfm.inputs import PatternBlock
from streamfm.jit import kernel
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


class Screening:
    """A request for the share of windows that occur."""

    def __init__(self, backend: Backend, k: int, step: int, strands: int) -> None:
        self._backend, self._k, self._step, self._strands = backend, k, step, strands
        self._strides = [1]
        if not backend.one_pass():
            widest = min(k // 2 // step, _STRETCH_WINDOWS)
            self._strides = [*(stride for stride in (widest, widest // 4) if stride > 1), 1]

    @property
    def demand(self) -> Demand:
        """What the first round takes; the later ones are split if they take more."""
        return Demand(
            lambda lengths: self._costs(self._windows(lengths)) + 2 * lengths,
            divisible=not self._backend.one_pass(),
        )

    async def screen(self, batch: PatternBlock) -> Ints:
        """The windows of each query, and how many are found. Cancelling abandons the batch."""
        backend, k, step = self._backend, self._k, self._step
        spans = await backend.workers.run(spans_of, batch.patterns, self._strands)
        windows = self._windows(batch.patterns.lengths)
        widest = max(1, min(_STRETCH_WINDOWS, backend.work // 2 // int(self._costs(np.array(1)))))
        counts = -(-windows // widest)
        queries = np.repeat(np.arange(len(windows)), counts)
        firsts = ranges(np.zeros_like(counts), counts) * widest
        sizes = (windows[queries] - firsts).clip(max=widest)
        starts = spans.starts[queries] + firsts * step
        mirrored = len(spans.text) - (starts + (sizes - 1) * step + k)
        found = np.zeros_like(windows)
        for a, b in runs(offsets_of(self._costs(sizes)), backend.work):
            own = np.concatenate([starts[a:b], mirrored[a:b]][: self._strands])
            offsets = offsets_of(np.tile(sizes[a:b], self._strands))
            states = np.zeros(offsets[-1], np.uint8)
            stretches = Stretches(own, offsets, states, k, step, self._strands)
            await self._settle(spans.text, stretches, held_by(batch, spans) + states.nbytes)
            np.add.at(found, queries[a:b], _count_found(stretches))
        return np.stack([windows, found], axis=1)

    def _windows(self, lengths: Ints) -> Ints:
        return ((lengths - self._k) // self._step + 1).clip(0)

    def _costs(self, windows: Ints) -> Ints:
        stride = self._strides[0]
        probe = int(self._backend.costs(np.array(self._k + (stride - 1) * self._step))) + 32
        return self._strands * (-(-windows // stride) * probe + windows)

    async def _settle(self, text: Bytes, stretches: Stretches, held: int) -> None:
        backend = self._backend
        for stride in self._strides:
            length = np.array(self._k + (stride - 1) * self._step)
            most = max(_STRETCH_WINDOWS, backend.work // int(backend.costs(length)))
            first = 0
            while first < len(stretches.starts):
                probes, last = await backend.workers.run(_probe, stretches, stride, first, most)
                if probes.shape[1]:
                    spans = Spans(text, probes[1].copy(), probes[2].copy())
                    lengths = await backend.longest_suffix(spans, held + probes.nbytes)
                    await backend.workers.run(_apply, stretches, probes.copy(), lengths)
                first = last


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
        window, stretch, matched = probes[0, probe], probes[3, probe], suffixes[probe, 0]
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
def _count_found(stretches: Stretches) -> Ints:
    found = np.zeros(len(stretches.starts) // stretches.strands, np.int64)
    for stretch in range(len(found)):
        for window in range(stretches.offsets[stretch], stretches.offsets[stretch + 1]):
            found[stretch] += stretches.states[window] == _FOUND
    return found
