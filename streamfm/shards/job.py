"""What a user asked a build for, and how its blocking work stays off the event loop."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, TypeVar

from streamfm.building.build import Progress
from streamfm.building.layout import Layout
from streamfm.building.summary import BuildSummary
from streamfm.errors import InputError, UsageError
from streamfm.format.alphabet import Alphabet
from streamfm.index.info import Info
from streamfm.inputs import RecordReader
from streamfm.pipeline.budget import Budget
from streamfm.storage import display_name, is_url

R = TypeVar("R")


class ReaderOptions(TypedDict):
    """How the inputs are to be read."""

    format: str
    field: str | None
    encoding: str | None
    alphabet: str


@dataclass(frozen=True)
class Job:
    """One call of `build_index`."""

    inputs: list[str]
    output: str
    options: ReaderOptions
    ignore_case: bool
    count_only: bool
    force: bool
    append: bool
    budget: Budget
    threads: int
    scratch: Path | None
    progress: Progress
    warnings: list[str]
    stop: threading.Event

    def reader(self) -> RecordReader:
        """Lists the inputs and looks at the first. It blocks."""
        output = None if is_url(self.output) else Path(self.output)
        warn = self.warnings.append
        return RecordReader(self.inputs, output=output, warn=warn, stop=self.stop, **self.options)

    def refuse_existing(self) -> None:
        """To be called if there is an output already."""
        if not (self.force or self.append):
            raise InputError(
                f"{display_name(self.output)}: it exists; use --force to replace it, or --append "
                "to add to it"
            )

    def check_flags(self, old: Info) -> None:
        """Refuses to append in a way that the old index was not built."""
        for flag, asked, had in [
            ("--ignore-case", self.ignore_case, old.ignore_case),
            ("--count-only", self.count_only, old.count_only),
        ]:
            if asked and not had:
                raise UsageError(
                    f"{display_name(self.output)}: it was built without {flag}, and an append "
                    "cannot change that; leave the option out, or build it anew with --force"
                )

    def shape(self, kind: str, old: Info | None) -> tuple[Alphabet, Layout]:
        """The alphabet and the layout for input of this kind. An append inherits both."""
        if old and kind != old.alphabet:
            raise InputError(
                f"{display_name(self.output)}: its alphabet is {old.alphabet}, but the input was "
                f"taken for {kind}; index them apart, or insist with --alphabet {old.alphabet}"
            )
        flags = old or self
        layout = Layout(sample_spacing=0) if flags.count_only else Layout()
        return Alphabet.of(kind, flags.ignore_case), layout

    def summary(self, formats: Iterable[str], encodings: Iterable[str], info: Info) -> BuildSummary:
        """What the build reports."""
        guesses = tuple(sorted(set(formats))), tuple(sorted(set(encodings)))
        sizes = info.records, info.symbols, info.unmatchable, info.size, info.shards
        return BuildSummary(*guesses, info.alphabet, info.ignore_case, *sizes, tuple(self.warnings))


async def stoppable(function: Callable[[], R], stop: threading.Event) -> R:
    """Calls a function on a thread of its own. Cancelling sets `stop`, and waits for it to end."""
    thread = ThreadPoolExecutor(1, "streamfm-build")
    future = asyncio.get_running_loop().run_in_executor(thread, function)
    thread.shutdown(wait=False)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        stop.set()
        while not future.done():
            with suppress(Exception, asyncio.CancelledError):
                await asyncio.shield(future)
        future.exception()  # it follows from the stop, and must not be logged as lost
        raise
