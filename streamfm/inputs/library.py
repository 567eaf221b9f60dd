"""`read_patterns`, the library's way to a file of patterns."""

from __future__ import annotations

import logging
import os
from collections.abc import AsyncGenerator, Generator, Sequence
from dataclasses import dataclass, replace
from threading import Event

from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.files import list_files
from streamfm.inputs.formats import PATTERN_FORMATS
from streamfm.inputs.options import InputOptions, Reading, check_choice
from streamfm.inputs.patterns import parse_patterns
from streamfm.threads import iterate_in_thread

_log = logging.getLogger("streamfm.inputs")


def read_patterns(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    format: str = "auto",
    field: str | Sequence[str] | None = None,
    id_field: str | None = None,
    encoding: str | None = None,
    newline: str = "any",
    skip_bad: bool = False,
    strip_escapes: bool = False,
    alphabet: str = "auto",
    scratch: str | os.PathLike[str] | None = None,
) -> PatternFiles:
    """The named patterns of a file, a folder, a URL or `"-"`, or of a list of them, for any query.

    The keywords are the command's options; `format` is its `--pattern-format`. Nothing is read
    until a query asks for it, and each query reads the files anew, a block at a time. Warnings
    are logged, and a file that cannot be read makes the query raise `InputError`.

    As for the command, the index's alphabet decides how a file is read, unless `alphabet` is given.
    """
    sources = [source] if isinstance(source, str | os.PathLike) else source
    check_choice("format", format, PATTERN_FORMATS)
    options = InputOptions(
        format=format,
        field=field,
        id_field=id_field,
        encoding=encoding,
        newline=newline,
        skip_bad=skip_bad,
        strip_escapes=strip_escapes,
        alphabet=alphabet,
        scratch=scratch,
    )
    return PatternFiles(tuple(os.fspath(path) for path in sources), options)


@dataclass(frozen=True, repr=False)  # a URL may hold a password
class PatternFiles:
    """Files of patterns, as an iterable and an async iterable of `PatternBlock`.

    Until `for_index` has given the alphabet, a file is read as text unless it plainly holds
    sequences.
    """

    sources: tuple[str, ...]
    options: InputOptions
    longest: int = 1 << 40  #: the most bytes in one pattern

    def for_index(
        self, alphabet: str, *, ignore_case: bool, normalized: bool, longest: int
    ) -> PatternFiles:
        """The same files, to be read as the command would read them for such an index."""
        alphabet = alphabet if self.options.alphabet == "auto" else self.options.alphabet
        options = replace(
            self.options, alphabet=alphabet, ignore_case=ignore_case, normalize=normalized
        )
        return PatternFiles(self.sources, options, longest)

    def __iter__(self) -> Generator[PatternBlock]:
        return self._blocks(None)

    def __aiter__(self) -> AsyncGenerator[PatternBlock]:
        """The blocks, parsed in a thread. Cancelling or closing stops the reading."""
        return iterate_in_thread(self._blocks)

    def _blocks(self, stop: Event | None) -> Generator[PatternBlock]:
        reading = Reading(self.options, _log.warning, stop=stop, longest=self.longest)
        for file in list_files(self.sources, None, reading):
            # Only the query knows whether ambiguity codes are meant, so it warns of them.
            yield from parse_patterns(
                file.path,
                self.options,
                longest=self.longest,
                allow_codes=True,
                warn=_log.warning,
                stop=stop,
            )
