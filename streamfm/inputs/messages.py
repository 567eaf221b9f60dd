"""The phrases and errors that the messages about input files share."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from threading import Event

from streamfm.errors import InputError, printable
from streamfm.storage import display_name

KEYS_SHOWN, _KEY_WIDTH, _PATHS_SHOWN = 12, 40, 3


def place(path: str, line: int | None = None, unit: str = "line") -> str:
    """How a message names a file, and a line in it."""
    name = printable(display_name(path))
    return name if line is None else f"{name}, {unit} {line}"


def unreadable(path: str, error: OSError) -> InputError:
    """The error for a path that the system would not open or read."""
    return InputError(f"{place(path)}: cannot be read: {error.strerror}. Check the path.")


def check_stop(path: str, stop: Event | None) -> None:
    """Raises `InputError` if `stop` is set."""
    if stop is not None and stop.is_set():
        raise InputError(f"{place(path)}: reading was stopped.")


def listed(names: Iterable[str]) -> str:
    """Keys or columns, for a message."""
    first = [printable(name[:_KEY_WIDTH]) for name in islice(names, KEYS_SHOWN + 1)]
    return ", ".join(first[:KEYS_SHOWN] + ["..."] * (len(first) > KEYS_SHOWN)) or "none"


def first_few(names: list[str]) -> str:
    """The first few names, for a message."""
    return ", ".join(
        [*map(printable, names[:_PATHS_SHOWN]), *["..."] * (len(names) > _PATHS_SHOWN)]
    )
