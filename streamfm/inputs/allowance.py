"""The memory that reading needs beside the index: for the window of xz or zstd, and for pyarrow."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import islice

from streamfm.budget import MIB, Budget
from streamfm.errors import MemoryBudgetError, StreamFMError
from streamfm.inputs.bytes.chunks import STANDARD_INPUT, peek, read_chunks
from streamfm.inputs.bytes.compression import WindowError, decompress
from streamfm.inputs.bytes.document import COLUMNAR_MARK
from streamfm.inputs.files import File
from streamfm.inputs.files.archives import documents_of
from streamfm.inputs.formats import COLUMNAR_FORMATS, PACKED_SUFFIXES, format_by_name
from streamfm.inputs.messages import place
from streamfm.inputs.options import InputOptions, Reading
from streamfm.storage import display_name, is_url

#: A window of this size, as xz and zstd have by default, is part of what any process needs.
FREE_WINDOW = 8 * MIB
#: What pyarrow takes for its code and a reader, and for each copy that it writes.
ARROW_BYTES, _COPY_BYTES = 72 * MIB, 32 * MIB
_STEP = 1 << 14
#: A pipe's window cannot be measured beforehand, so large budgets set an eighth aside for it.
_LEAST_FOR_PIPE, _PIPE_SHARE, _MOST_FOR_PIPE = 512 * MIB, 8, 120 * MIB


def without(budget: Budget, taken: int) -> Budget:
    """The budget less `taken` bytes. When it advises a larger --memory, it adds them back."""
    return replace(budget, size=budget.size - taken, overhead=budget.overhead + taken)


def window_bytes(window: int) -> int:
    """What a decompressor's window takes of a budget."""
    return max(0, window - FREE_WINDOW)


@contextmanager
def naming_the_cap(option_for: Callable[[int], str | None]) -> Iterator[None]:
    """Adds to a `WindowError` the --memory that would do, if `option_for(window)` names one."""
    try:
        yield
    except WindowError as error:
        if (option := option_for(error.needed)) is None:
            raise
        raise MemoryBudgetError(f"{error} The least that would do is {option}") from None


class PatternAllowance:
    """The memory that reading pattern files takes of a budget. The index gets the rest.

    `taken` is that amount, and `reason` explains it to the user. Creating this reads the start of
    each file, and so blocks.
    """

    def __init__(self, paths: str | Iterable[str], budget: Budget, copies: int = 0) -> None:
        self._budget, self._is_unseen = budget, False
        window, is_columnar, path = 0, False, ""
        for given in [paths] if isinstance(paths, str) else paths:
            needed, needs_arrow = self._needs(given)
            if not path or (needs_arrow and not is_columnar) or needed > window:
                path = given
            window, is_columnar = max(window, needed), is_columnar or needs_arrow
        name = display_name(path)
        self.taken = window_bytes(window) + (ARROW_BYTES + copies * _COPY_BYTES) * is_columnar
        #: With no cap to keep, a window that was not foreseen may use the memory that is spare.
        self.window_limit = max(window, FREE_WINDOW, budget.size * budget.default)
        size, cause = (self.taken, "pyarrow") if is_columnar else (window, "its decompressor")
        cause = "the spreadsheet" if format_by_name(name) == "excel" else cause
        self.reason = f"{place(path)}: {cause} takes {size >> 20:,} MiB"

    def _needs(self, path: str) -> tuple[int, bool]:
        """The window to set aside for a file, and whether it needs pyarrow."""
        budget, name, window, is_columnar = self._budget, display_name(path), 0, False
        is_unseen = path == STANDARD_INPUT or not (
            PACKED_SUFFIXES.search(name) if is_url(path) else os.path.isfile(path)
        )
        self._is_unseen |= is_unseen
        if not is_unseen:
            window, is_columnar = _look_at(path)
        elif budget.size >= _LEAST_FOR_PIPE and not budget.default:
            window = FREE_WINDOW + min(budget.size // _PIPE_SHARE, _MOST_FOR_PIPE)
        return window, is_columnar or format_by_name(name) in COLUMNAR_FORMATS

    def option_for(self, window: int) -> str | None:
        """The least --memory that lets a pipe have this window, or None if none would help."""
        if not self._is_unseen or window_bytes(window) > _MOST_FOR_PIPE:
            return None
        return self._budget.option(max(_LEAST_FOR_PIPE, _PIPE_SHARE * window_bytes(window)))


def _look_at(path: str) -> tuple[int, bool]:
    """The window that a file needs, or 0 if the free one will do; and whether it needs pyarrow.

    Damage is ignored here, and reported when the file is parsed.
    """
    reading = Reading(InputOptions(window_limit=FREE_WINDOW), block_size=_STEP)
    head = b""
    with closing(read_chunks(path, _STEP)) as chunks, suppress(StreamFMError):
        try:
            head, content = peek(decompress(chunks, path, reading), lambda head: len(head) > 16)
            if head.startswith(b"PK\3\4"):  # a spreadsheet is held in memory
                with closing(documents_of(File(path, 0, 0, False), reading)) as documents:
                    for document in islice(documents, 1):
                        document.close()
                return 0, False
            while reading.window > FREE_WINDOW and next(content, None):
                pass
        except WindowError as error:
            return error.needed, bool(COLUMNAR_MARK.match(head))
    return 0, bool(COLUMNAR_MARK.match(head))
