"""The cost model: one estimate of time, from which every choice of strategy follows.

A pass costs the bytes that it reads and decodes, and its seeks or round trips. A step costs a fixed
time in each stage, and more if its requests are spilled. No choice here changes an answer.

    grow a batch         until a pass is a twentieth of its time, or memory and scratch are full
    spill it             if that costs less than the passes that it saves
    weed it              if a second pass costs less than the steps of the absent patterns
    load or copy         once doing without has cost half as much as loading would
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from streamfm.arrays import Ints
from streamfm.budget import MIB
from streamfm.format.codecs import DECODERS
from streamfm.format.sections import Kind, Section
from streamfm.scratch.space import Scratch
from streamfm.search.requests import SLOT_BYTES

# Seconds, as measured on one core of a 3 GHz server. Only their ratios matter.
STAGE_SECONDS = 12e-9  #: of one request: refining, filing and gathering
DIRECT_SECONDS = 10e-9  #: of one step in memory
#: The least that loading the kernels of the stages, or of walks, takes. Compiling takes seconds,
#: but only once, and a model that went by that would load large indexes for ever after.
KERNELS_SECONDS = 0.003
DECODE_SECONDS = 0.3e-9  #: of one decoded byte; zstd takes about three times as long
#: A disk, as seconds for a request and bytes a second. The page cache speeds up a pass and
#: spilling alike, so their ratio holds there too.
DISK_SPEED, NETWORK_SPEED = (50e-6, 1e9), (10e-3, 100e6)

#: The requests that a step takes in the stage of B, as measured on genomes and on English.
USUAL_REQUESTS = {"dna": 1.2, "protein": 1.6, "bytes": 2.2}
PATTERN_BYTES = 112  #: the span of one search, its progress, its place in a run, and its result
_SPILLED_BYTES = 70  # the time to spill one request in one stage, as bytes at the disk's speed
_VISIT_SECONDS = 150e-6  # to load one run's part of a slab, and to store it
_LEAST_VISIT = 50_000  # bytes; a smaller part would take longer to seek than to read
_PASS_SHARE = 1 / 20
_FIRST_SHARE = 1 / 4  # memory costs time when it is first touched, so short jobs take less of it
_DENSE_PASSES = 8  # any further passes of a query are a walk's, and read little
_LEAST_BATCH = 192 * MIB  # a smaller one saves no memory that matters
_FILL = 0.88  # of the memory or scratch, since a batch's cost is only an estimate
_LARGEST_PART = 24 * MIB  # its state then stays in the last cache; very large budgets exceed it
DIRECT_PART = 6 * MIB  #: likewise, beside the index that is searched directly
_WEEDING_SECONDS = 40e-9  # for each pattern, to cut it into runs twice


@dataclass
class CostModel:
    """Estimates for one file, or for the average shard of a collection."""

    working_bytes: int
    threads: int
    scratch: Scratch | None  #: None where a batch cannot be spilled
    lookup_length: int
    requests_per_step: float  #: a guess at first, and then what the last large run showed
    stages: int  #: that stream a section; 0 if the index is searched directly
    pass_seconds: float  #: of a pass that needs every piece; infinite if there is only one
    frugal: bool = True  #: whether to leave memory unused where it would gain little
    #: By kind of search: the share of the later steps that weeding saves, as last seen.
    absent: dict[str, float] = field(default_factory=dict)

    def steps(self, lengths: Ints) -> Ints:
        """The steps that a search for a pattern of each length is expected to take."""
        steps: Ints = (lengths - self.lookup_length).clip(self.lookup_length // 2)
        return steps

    @property
    def link_bytes(self) -> int:
        """What a step takes beside its requests: its column and its links."""
        return 5 + math.ceil(4 * min(self.requests_per_step, 2 * (self.requests_per_step - 1)))

    @property
    def step_bytes(self) -> int:
        """All the memory of a step.

        Direct search needs none, but counting one byte keeps a batch from taking too long.
        """
        if not self.stages:
            return 1
        return self.link_bytes + math.ceil(SLOT_BYTES * max(self.requests_per_step, 1))

    @property
    def part_bytes(self) -> int:
        """The size of a part. Every thread has one in hand, even if the batch is spilled."""
        largest = (
            max(_LARGEST_PART, self.working_bytes // 64 * self.spills())
            if self.stages
            else DIRECT_PART
        )
        return min(self.working_bytes // (4 * self.threads), largest)

    @property
    def step_seconds(self) -> float:
        """The time of a step whose requests stay in memory."""
        return (
            (self.stages + 1) * STAGE_SECONDS * self.requests_per_step
            if self.stages
            else DIRECT_SECONDS
        )

    @property
    def spilling_seconds(self) -> float:
        """What spilling adds to a step."""
        return self.stages * self.requests_per_step * _SPILLED_BYTES / DISK_SPEED[1]

    def spills(self, passes: int = 2) -> bool:
        """Whether a batch of so many passes that outgrows memory should be spilled, and not cut."""
        if not (self.stages and self.scratch and self.scratch.limit > self.working_bytes // 2):
            return False
        steps = self.working_bytes / self.step_bytes
        return max(passes, 2) * self.pass_seconds > self.spilling_seconds * steps

    def batch_limits(self, passes: int, earlier: int = 0) -> tuple[int, int]:
        """The size in bytes from which a batch is spilled, and the size at which it ends.

        The query takes about so many `passes`, and its `earlier` batches have taken so many bytes.
        """
        memory = int(self.working_bytes * _FILL)
        if not self.stages:  # only walks and records take passes
            return (min(memory, _LEAST_BATCH * passes // 8),) * 2
        seconds = self.step_seconds + self.spills(passes) * self.spilling_seconds
        even = passes * self.pass_seconds / seconds * self.step_bytes  # its steps match its passes
        ample = max(_LEAST_BATCH, even / _PASS_SHARE)
        if self.spills(passes) and self.scratch and ample > memory:
            # Each run is visited once for each slab, so visits grow with the square of the batch.
            pair = self.working_bytes**2 / (4 * self.threads)  # a run's bytes times a slab's
            balanced = math.sqrt(passes * self.pass_seconds * pair / _VISIT_SECONDS)
            most = min(ample, max(balanced, 8 * memory), max(pair / _LEAST_VISIT, 64 * memory))
            most = min(most, self.scratch.free * _FILL * _FILL)
            return memory, max(memory, int(most))
        if self.frugal:  # later batches grow, since they share the cost of touching more memory
            first = even * min(1, _DENSE_PASSES / passes) / _FIRST_SHARE
            wanted = max(_LEAST_BATCH, first, math.sqrt(first * earlier) / 2)
            memory = int(min(memory, ample, wanted))
        return memory, memory

    def weeds(
        self,
        kind: str,
        guess: float,
        patterns: float,
        later: float,
        pass_seconds: float,
        spilled: bool,
    ) -> bool:
        """Whether to search a few steps first, and the `later` steps only for what survives."""
        saved = (
            self.absent.get(kind, guess)
            * later
            * (self.step_seconds + spilled * self.spilling_seconds)
        )
        return saved > pass_seconds + patterns * _WEEDING_SECONDS


def scan_seconds(section: Section, pieces: float, medium: tuple[float, float] | None) -> float:
    """The time to read and decode so many pieces of a section. A `medium` of None is memory."""
    share = min(1, pieces / section.pieces)
    decoded = DECODERS[section.codec].decoded_bytes(section) * section.pieces
    slow = section.kind == Kind.B and decoded > 2.5 * section.length  # bit planes only double
    seconds = share * decoded * DECODE_SECONDS * (3 if slow else 1)
    return seconds + (share * section.length / medium[1] if medium else 0)


def worth_loading(spent: float, loading: float) -> bool:
    """Whether to load something now, given the time `spent` for lack of it, this pass included.

    Whatever is asked later, this never costs more than three times the best choice.
    """
    return 2 * spent >= loading
