"""Runs `screen`. Cancelling abandons the batch in hand, and no unfinished file appears."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, closing
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

from streamfm.cli.options import PatternInput, Target
from streamfm.cli.outputs import is_standard_output
from streamfm.cli.queries import opened, show_work
from streamfm.cli.reading import PatternReader
from streamfm.cli.runner import Invocation
from streamfm.cli.screen import sources
from streamfm.cli.screen.copies import Copies, FileCopies
from streamfm.cli.screen.folders import FolderCopies
from streamfm.cli.screen.layout import check_layout
from streamfm.cli.screen.report import GroupReport, PlainReport, Report
from streamfm.cli.screen.summary import Summary
from streamfm.errors import UsageError
from streamfm.inputs import PatternBlock
from streamfm.queries.screen import Screen, Screening
from streamfm.queries.screen_groups import ScreenGroups
from streamfm.reader.backend import Backend
from streamfm.session.patterns import as_pairs

_SUMMARY_SHARE = 16  # the summary's counts may take this part of the working memory
#: The readers, the outputs, and what gives the patterns once the index is open.
_Prepared = tuple[list[PatternReader], Copies, Callable[[Backend], AsyncGenerator[PatternBlock]]]


async def screen(
    invocation: Invocation,
    target: Target,
    as_json: bool,
    no_rows: bool,
    summary: str | None,
    **given: Any,
) -> None:
    """Prints the rows, and writes the outputs. `given` has the options of the query and files."""
    console, min_fraction = invocation.console, given["min_fraction"]
    files = _Files(invocation, target, *(given[own.name] for own in fields(_Files)[2:]))
    no_rows = no_rows or any(map(is_standard_output, [*files.outputs, summary or ""]))
    if no_rows and as_json and summary is None:
        console.warn("--json is for the rows, and none are printed")
    query: Screening[Any] = Screen.of(given)
    if given["by"] is not None:  # the summary counts the rows that --best leaves out
        query = ScreenGroups.of(given | {"best": given["best"] and summary is None})
    readers, copies, read = await files.prepared(summary)
    write_summary = _writer(invocation, summary)
    with closing(copies):
        async with opened(invocation, target, readers=readers) as session:
            backend = session.backend
            query = query.checked(backend)
            if query.words and not query.whole_words:
                console.notice("--words also finds '5 apples' in '15 applesauce'; -w would not")
            kind: Callable[..., Report] = partial(PlainReport, min_fraction=min_fraction)
            if isinstance(query, ScreenGroups):
                kind = partial(GroupReport, best=given["best"])
            report = kind(
                query=query,
                console=console,
                as_json=None if no_rows else as_json,
                has_pairs=files.has_pairs,
                copies=copies,
            )
            if write_summary is not None:
                memory = backend.working_bytes // _SUMMARY_SHARE
                report.summary = Summary(write_summary, as_json, memory, backend.resources.scratch)
            show_work(invocation, session)
            blocks = read(backend)
            if files.has_pairs and isinstance(query, ScreenGroups):
                blocks = as_pairs(blocks)
            async with aclosing(blocks):
                first = await anext(blocks, None)  # which settles the format
                await asyncio.to_thread(copies.start)
                # A search may stop early, unless the fraction is that of several patterns together.
                is_shared = min_fraction and (files.has_pairs or copies.may_hold_tables)
                if no_rows and not is_shared and isinstance(query, Screen):
                    query = replace(query, enough=min_fraction)
                async with (
                    aclosing(_after(first, blocks)) as again,
                    aclosing(session.answers(query, again)) as answers,
                ):
                    async for answer in answers:
                        await report.add(answer)
                        del answer
            await asyncio.to_thread(report.finish)


def _writer(invocation: Invocation, summary: str | None) -> Callable[[memoryview], None] | None:
    if summary is None:
        return None
    if is_standard_output(summary):
        return invocation.console.write
    return invocation.files.create("--summary", summary).write


@dataclass(frozen=True)
class _Files:
    """The options that say which files are read and written."""

    invocation: Invocation
    target: Target
    source: PatternInput
    more: Sequence[str]
    include: Sequence[str]
    exclude: Sequence[str]
    mate: str | None
    interleaved: bool
    matched: Sequence[str]
    unmatched: Sequence[str]

    @property
    def outputs(self) -> list[str]:
        return [*self.matched, *self.unmatched]

    @property
    def has_pairs(self) -> bool:
        return self.interleaved or self.mate is not None

    async def prepared(self, summary: str | None) -> _Prepared:
        """Refuses what cannot work, before the index is opened."""
        path = self.source.path
        self.invocation.files.protect([self.target.index, path, self.mate])
        is_many = path is not None and (bool(self.more) or sources.is_folder(path))
        if is_many and self.mate is not None:
            raise UsageError("--mate goes with one file of PATTERNS; screen each pair by itself")
        # A shell's pattern may match only one file, and its copy then goes to the folder too.
        to_folder = self.mate is None and any(map(sources.is_folder, self.outputs))
        if is_many or to_folder or self.include or self.exclude:
            return await self._many([path or "-", *self.more], [self.target.stats, summary])
        return await self._one()

    async def _one(self) -> _Prepared:
        own = [self.source]
        own += [] if self.mate is None else [replace(self.source, patterns=self.mate)]
        each = len(self.outputs) // len(own)
        readers = [await PatternReader.of(self.invocation, one, self.target, each) for one in own]
        copies = FileCopies(self.invocation, self.matched, self.unmatched, len(own))
        read = partial(sources.of_one_file, readers, copies, self.interleaved)
        return readers, copies, read

    async def _many(self, given: list[str], others: list[str | None]) -> _Prepared:
        invocation, target, console = self.invocation, self.target, self.invocation.console
        files = await asyncio.to_thread(
            sources.listed, given, self.source, self.include, self.exclude, console.warn
        )
        invocation.files.protect(paths := [file.path for file in files])
        folders = [("--matched", folder) for folder in self.matched]
        folders += [("--unmatched", folder) for folder in self.unmatched]
        await asyncio.to_thread(check_layout, folders, files, [target.index, *given], others)
        reader = await PatternReader.of(invocation, self.source, target, len(folders), paths)
        copies = FolderCopies(console, self.matched, self.unmatched, files)
        read = partial(sources.of_many_files, reader, paths, copies, self.interleaved)
        return [reader], copies, read


async def _after(
    first: PatternBlock | None, rest: AsyncGenerator[PatternBlock]
) -> AsyncGenerator[PatternBlock]:
    if first is not None:
        yield first
        async for block in rest:
            yield block
