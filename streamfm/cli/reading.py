"""A command's patterns, read as its options say and as its index needs them."""

from __future__ import annotations

import asyncio
import os
from collections.abc import AsyncGenerator, Callable, Generator, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, replace
from functools import partial

from streamfm.budget import thread_count
from streamfm.cli.console import Console
from streamfm.cli.options import PatternInput, Target
from streamfm.cli.runner import Invocation
from streamfm.inputs import (
    EntryWriter,
    InputOptions,
    PatternBlock,
    parse_patterns,
    patterns_from_arguments,
)
from streamfm.inputs.allowance import PatternAllowance, naming_the_cap
from streamfm.inputs.patterns import parse_pattern_files
from streamfm.reader.backend import Backend
from streamfm.session.batches import longest_pattern
from streamfm.threads import iterate_in_thread

_AMPLE_BYTES = 2 << 30  # with so much working memory, and a second core, blocks are read ahead
_BLOCKS_AHEAD = 24  # about a batch, which is then parsed while the one before is searched


@dataclass(frozen=True)
class PatternReader:
    """Reads files of patterns, or the patterns of `-e`. Only files have an `allowance`."""

    console: Console
    source: PatternInput
    options: InputOptions
    allowance: PatternAllowance | None

    @classmethod
    async def of(
        cls,
        invocation: Invocation,
        source: PatternInput,
        target: Target,
        copies: int = 0,
        paths: Sequence[str] = (),
    ) -> PatternReader:
        """Checks the options, and finds the memory for reading and `copies`. Safe to cancel.

        If `paths` are given, they are the files that will be read, in place of the source's own.
        """
        options = InputOptions(
            format=source.pattern_format,
            field=source.field,
            id_field=source.id_field,
            encoding=source.encoding,
            newline=source.newline,
            skip_bad=source.skip_bad,
            strip_escapes=source.strip_escapes,
            scratch=target.scratch,
        )
        allowance = None
        if source.path is not None:
            allowance = await asyncio.to_thread(
                PatternAllowance, paths or source.path, target.memory, copies
            )
            options = replace(options, window_limit=allowance.window_limit)
        return cls(invocation.console, source, options, allowance)

    async def blocks(
        self, backend: Backend, *, allow_codes: bool, writers: Sequence[EntryWriter] = ()
    ) -> AsyncGenerator[PatternBlock]:
        """The patterns, parsed in a thread. Cancelling or closing stops the reading."""
        path, warn, options = self.source.path, self.console.warn, self._options_for(backend)
        if path is None:
            values = [os.fsencode(argument) for argument in self.source.arguments]
            yield patterns_from_arguments(values, options, allow_codes=allow_codes, warn=warn)
            return
        if path == "-":
            self.console.prompt("patterns, one to a line")
        parse = partial(parse_patterns, path, options, writers=writers, allow_codes=allow_codes)
        async with aclosing(self._parsed(backend, parse)) as blocks:
            async for block in blocks:
                yield block

    def blocks_of_files(
        self, backend: Backend, files: Iterable[tuple[str, Sequence[EntryWriter]]]
    ) -> AsyncGenerator[PatternBlock]:
        """As `blocks` for each path and its writers, with an empty block after each file.

        `files` is iterated in the thread, as each file's turn comes.
        """
        options = self._options_for(backend)
        return self._parsed(backend, partial(parse_pattern_files, files, options, allow_codes=True))

    async def _parsed(
        self, backend: Backend, parse: Callable[..., Generator[PatternBlock]]
    ) -> AsyncGenerator[PatternBlock]:
        assert self.allowance is not None
        blocks = iterate_in_thread(
            lambda stop: parse(longest=longest_pattern(backend), warn=self.console.warn, stop=stop),
            _BLOCKS_AHEAD * (backend.working_bytes >= _AMPLE_BYTES and thread_count(None) > 1),
        )
        with naming_the_cap(self.allowance.option_for):
            async with aclosing(blocks):
                async for block in blocks:
                    yield block

    def _options_for(self, backend: Backend) -> InputOptions:
        info = backend.info
        return replace(
            self.options,
            alphabet=info.alphabet,
            normalize=bool(info.normalized),
            ignore_case=info.ignore_case,
        )
