"""Tasks, which are what the scheduler runs, and the work that they ask for.

A task is one primitive's work on one part of a batch. It goes in rounds: it asks for a `Search` or
an `Ask`, and is given it back when that is done. Between two stages a task may be spilled, so all
its state is in its attributes, and they can be pickled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from streamfm.arrays import Ints
from streamfm.engine.arena import Arena, Asked, Filed
from streamfm.engine.costs import CostModel
from streamfm.engine.spilled import Values
from streamfm.format.sections import Kind, Section
from streamfm.search.bounds import Level
from streamfm.search.direct import Decoded
from streamfm.search.head import Head, Table
from streamfm.search.requests import collect, file_keys

R = TypeVar("R")


class Wait(Enum):
    """What work may wait for, other than a section."""

    SPACE = auto()  #: the arena is full until the next pass
    TURN = auto()  #: it could go on, but has run for long enough to let others have a turn


class Share(NamedTuple):
    """What a task has of its job. It is not spilled."""

    allowance: int  #: the bytes that its state may take; its rounds must fit them
    fraction: float  #: of the job's steps
    pass_steps: int  #: the most steps that it may take in one pass
    output: Any  #: where it puts what is too large for a result


@dataclass
class Context:
    """What the tasks of one job share. It is not spilled."""

    head: Head
    costs: CostModel
    arena: Arena
    table: Table  #: the finest that is resident
    decoded: Decoded | None  #: if the index is searched directly
    asked_of: Callable[[Section], Asked]
    pass_seconds: Callable[[float], float]  #: of one more pass, for so many steps
    spilled: bool
    run_steps: int
    finished_runs: int = 0
    weeding: dict[str, bool] = field(default_factory=dict)  #: by kind of search

    @property
    def first_stage(self) -> int:
        """The number of the resident table."""
        return self.head.stage_of(self.table)

    @property
    def finest(self) -> Level:
        """The level whose samples a search takes to B."""
        levels = self.head.levels
        return self.table.level if self.first_stage + 2 == len(levels) else levels[-2]

    def section_after(self, stage: int) -> Section:
        """The section that a stage asks of."""
        return (*self.head.header.tables, self.head.header[Kind.B])[stage + 1]


class Work(ABC):
    """Something that takes passes."""

    @abstractmethod
    def advance(self, context: Context, share: Share) -> Section | Wait | None:
        """Takes the answers that have come. Returns what it waits for next, or None when done."""


class Task(ABC, Generic[R]):
    """The work on one part, in one file."""

    result: R

    @abstractmethod
    def next(self, context: Context, done: Any, share: Share) -> Work | None:
        """Takes the work that it asked for, or at first None, and returns its next work.

        It returns None once it has set its result.
        """


class Pause(Work):
    """No work. A task that computes for long asks for it, so that it can be interrupted."""

    def advance(self, context: Context, share: Share) -> None:
        return None


class OneRound(Task[None]):
    """A task of one piece of work, which hands over its own results."""

    def __init__(self, work: Work) -> None:
        self._work, self.result = work, None

    def next(self, context: Context, done: Any, share: Share) -> Work | None:
        return None if done else self._work


class Ask(Work):
    """A value for each key of a section. With `answers`, it is done already."""

    def __init__(self, section: Section, keys: Ints, answers: Ints | None = None) -> None:
        self.section, self.keys = section, keys
        self.answers = np.empty_like(keys) if answers is None else answers
        self._first = 0 if answers is None else len(keys)  # the first key that is not filed
        self._runs: list[tuple[Filed, slice]] = []

    def advance(self, context: Context, share: Share) -> Section | Wait | None:
        arena = context.arena
        while self._runs:
            filed, keys = self._runs.pop()
            with arena.answers(filed) as answers:
                collect(answers, self.answers[keys])
            arena.unbook(keys.stop - keys.start)
            context.finished_runs += 1
        while count := min(len(self.keys) - self._first, context.run_steps):
            keys = slice(self._first, self._first + count)
            if not arena.book(count):
                break
            asked, fill = context.asked_of(self.section), partial(file_keys, self.keys[keys])
            new = arena.file(asked, Values(context.table), count, count, fill)
            if new is None:
                arena.unbook(count)
                break
            self._runs.append((new, keys))
            self._first = keys.stop
        return self.section if self._runs else Wait.SPACE if count else None
