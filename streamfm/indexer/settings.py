"""What a caller asks of a build, and what the build reports."""

from __future__ import annotations

import threading
import unicodedata
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

from streamfm.budget import MIB, Budget
from streamfm.engine.info import Info
from streamfm.errors import InputError, StreamFMError, UsageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header
from streamfm.indexer.layout import Layout
from streamfm.indexer.sizes import LEAST_BYTES, Sizes
from streamfm.inputs import InputOptions, RecordReader
from streamfm.inputs.allowance import (
    ARROW_BYTES,
    FREE_WINDOW,
    naming_the_cap,
    window_bytes,
    without,
)
from streamfm.inputs.files import Input
from streamfm.storage import display_name
from streamfm.threads import Report

#: What reading takes beside a decompressor's window: blocks, the names seen, and spools.
_READING_BYTES = 32 * MIB


class NoSymbolsError(InputError):
    """The records have no symbol that can match, and an index needs one."""


@dataclass(frozen=True)
class Build:
    """The options of one build, of a file or of a collection."""

    output: str | Path
    alphabet: Alphabet  #: its kind means nothing until `shaped` has set that of the input
    budget: Budget
    threads: int = 1
    scratch: Path | None = None
    layout: Layout = field(default_factory=Layout)
    progress: Report = lambda phase, done, total: None
    append: bool = False  #: add to the index at `output`; if there is none, start one
    force: bool = False  #: replace an existing output
    inputs: Sequence[Input] = ()
    reading: InputOptions = field(default_factory=InputOptions)  #: as the user gave them
    loop: AbstractEventLoop | None = None  #: the caller's, on which async `Texts` are read
    fingerprint: str | None = None  #: of the input; with one, an interrupted build can resume
    size: int | None = None  #: about how many symbols will come, if known
    stop: threading.Event = field(default_factory=threading.Event)  #: set it to cancel
    warnings: list[str] = field(default_factory=list)
    #: The formats, encodings and warnings of the input. A checkpoint keeps them for a rerun.
    notes: dict[str, list[str]] = field(default_factory=dict)
    sizes: Sizes | None = None  #: in place of those that follow from the budget
    skip_indexed: bool = False  #: in an append, leave out the files that the index has
    skipped: int = 0  #: how many files that has taken out of `inputs`
    #: Sees the new file before it replaces the output, while that is locked, and may raise.
    approve: Callable[[Header], None] = lambda header: None

    def check_stop(self) -> None:
        """Raises if the build has been cancelled."""
        if self.stop.is_set():
            raise StreamFMError(f"{display_name(self.output)}: the build was cancelled")

    def input_options(self, *, sharded: bool) -> InputOptions:
        """How to read the input.

        Shards are built while an input is open, which leaves less for its decompressor's window.
        """
        return replace(
            self.reading,
            normalize=bool(self.alphabet.normalized),
            ignore_case=self.alphabet.ignore_case,
            scratch=self.scratch,
            window_limit=window_limit(self.budget, sharded=sharded),
        )

    def reader(self, *, sharded: bool = False) -> RecordReader:
        """A reader of the inputs. It blocks while it lists them, and looks at the first."""
        return RecordReader(
            self.inputs,
            self.input_options(sharded=sharded),
            output=self.output,
            warn=self.warnings.append,
            stop=self.stop,
            loop=self.loop,
        )

    def beside(self, reader: RecordReader) -> Build:
        """The same build with a budget that leaves room for pyarrow, if the reader needs that.

        Only a cap on the whole process has to cover it.
        """
        if not (reader.needs_pyarrow and self.budget.whole_process):
            return self
        budget = without(self.budget, ARROW_BYTES)
        budget.require(LEAST_BYTES, "building from Parquet or Arrow")
        return replace(self, budget=budget)

    def refuse_existing(self) -> None:
        """Refuses an output that exists, unless the build may replace it or add to it."""
        if not (self.force or self.append):
            raise InputError(
                f"{display_name(self.output)}: it exists; use --force to replace it, or --append "
                "to add to it"
            )

    def inheriting(self, old: Info) -> Build:
        """The build as an append to `old`. Refuses an option that `old` was not built with."""
        name, layout, spacing = display_name(self.output), self.layout, self.layout.sample_spacing
        for how, conflict in [
            ("without --ignore-case", self.alphabet.ignore_case and not old.ignore_case),
            ("without --normalize", self.alphabet.normalized and not old.normalized),
            ("without --count-only", spacing == 0 and not old.count_only),
            ("with --count-only", (spacing or layout.store_text) and old.count_only),
            ("with --count-only", (self.reading.keep or self.reading.metadata) and old.count_only),
            ("without --store-text", layout.store_text and not old.store_text),
            (
                f"with --sample-spacing {old.sample_spacing}",
                spacing not in (None, old.sample_spacing),
            ),
        ]:
            if conflict:
                raise UsageError(
                    f"{name}: it was built {how}, and an append cannot change that; leave the "
                    "option out, or build it anew with --force"
                )
        unicode = self.alphabet.normalized or unicodedata.unidata_version
        if old.normalized not in ("", unicode):
            raise UsageError(
                f"{name}: it was normalised by Unicode {old.normalized}, and this Python has "
                f"{unicode}; append with a Python of that Unicode, or build it anew with --force"
            )
        reading = replace(self.reading, keep=(*old.kept_fields, *self.reading.keep))
        layout = replace(layout, sample_spacing=old.sample_spacing, store_text=old.store_text)
        return replace(
            self,
            alphabet=Alphabet.of(old.alphabet, old.ignore_case, old.normalized),
            layout=replace(layout, kept_fields=tuple(reading.keep)),
            reading=reading,
        )

    def shaped(self, kind: str, old: Info | None) -> Build:
        """The build with the input's kind of alphabet, which in an append must be that of `old`."""
        if old and kind != old.alphabet:
            raise InputError(
                f"{display_name(self.output)}: its alphabet is {old.alphabet}, but the input was "
                f"taken for {kind}; index them apart, or insist with --alphabet {old.alphabet}"
            )
        alphabet = Alphabet.of(kind, self.alphabet.ignore_case, self.alphabet.normalized)
        # A shard is named after its layout, so the spacing is spelled out even if it is the usual.
        spacing, kept = self.layout.sampling, tuple(self.reading.keep)
        layout = replace(self.layout, sample_spacing=spacing, kept_fields=kept)
        return replace(self, alphabet=alphabet, layout=layout)

    def summary(self, formats: Iterable[str], encodings: Iterable[str], info: Info) -> BuildSummary:
        """What the build reports."""
        guesses = tuple(sorted(set(formats))), tuple(sorted(set(encodings)))
        sizes = info.records, info.symbols, info.unmatchable, info.size, info.shards
        warnings = tuple(dict.fromkeys(self.warnings))
        return BuildSummary(
            *guesses,
            info.alphabet,
            info.ignore_case,
            *sizes,
            warnings,
            info.normalized,
            self.skipped,
        )


def window_limit(budget: Budget, *, sharded: bool) -> int:
    """The largest window that a decompressor may have in a build."""
    return FREE_WINDOW + max(0, budget.size - _beside_window(sharded))


def explaining_windows(budget: Budget, *, sharded: bool) -> AbstractContextManager[None]:
    """Makes the refusal of a decompressor's window name the cap that would allow it."""
    beside = _beside_window(sharded)
    return naming_the_cap(
        lambda window: budget.option(max(LEAST_BYTES, window_bytes(window) + beside))
    )


def _beside_window(sharded: bool) -> int:
    return LEAST_BYTES if sharded else _READING_BYTES


@dataclass(frozen=True)
class BuildSummary:
    """What the input was taken for, and what the index holds. After an append, all of it."""

    formats: tuple[str, ...]
    encodings: tuple[str, ...]
    alphabet: str
    ignore_case: bool
    records: int
    symbols: int
    unmatchable: int  #: characters that keep their coordinates but match nothing, such as N
    size: int  #: of the index, in bytes
    shards: int
    warnings: tuple[str, ...]
    normalized: str = ""  #: the version of Unicode that normalised the text, if any did
    skipped: int = 0  #: the files that `skip_indexed` left out
