"""Standard output and standard error: results, notices and one line of progress.

Nothing reaches standard error unescaped, and the line of progress is erased before anything else
is written. Any thread may call anything here. rich is imported only when progress is first drawn.
"""

from __future__ import annotations

import os
import re
import select
import stat
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from streamfm.errors import StorageError, printable

if TYPE_CHECKING:
    from rich.progress import Progress

_PATIENCE = 0.5  # seconds of silence before progress is drawn
_FRAME = 0.1
_ERASE = "\r\x1b[K"
_SPECIAL = re.compile(r"[\x00-\x1f\\\x7f-\x9f\udc80-\udcff]")
_ESCAPE = re.compile(rb"\\([tnr\\]|x[0-9a-f]{2})")


class ReaderGone(Exception):
    """Nobody reads standard output any more, as after `| head`."""


class Status(NamedTuple):
    """What the line of progress says."""

    text: str
    done: int = 0
    total: int | None = None


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    """Writes every byte, even where another process has made the descriptor non-blocking."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def say(message: str) -> None:
    """Writes one line to standard error. Escapes that are already in it stay as they are."""
    safe = "".join(c if c.isprintable() else printable(c) for c in message)
    _to_standard_error(f"{safe}\n")


def escaped(name: bytes) -> bytes:
    """A name as tab-separated rows have it. Unlike `rows`, this needs no numba."""
    text = name.decode(errors="surrogateescape")
    return _SPECIAL.sub(lambda special: printable(special[0]), text).encode()


def unescaped(name: bytes) -> bytes:
    """The name that a tab-separated row stands for."""
    return _ESCAPE.sub(lambda found: found[0].decode("unicode_escape").encode("latin-1"), name)


def plural(number: int, noun: str) -> str:
    """Such as "1 record" or "2,000 records"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rounded(size: int) -> str:
    """A number of bytes, for people."""
    power = min(max(size.bit_length() - 1, 0) // 10, 5)
    return f"{size / 1024**power:.1f} {' KMGTP'[power]}iB" if power else plural(size, "byte")


class Console:
    """What one command prints. With `quiet`, only results."""

    def __init__(self, quiet: bool) -> None:
        self.farewell = ""  #: what to say if a signal ends the command
        self.preface: Callable[[], str] = lambda: ""  #: what the line of progress starts with
        self._quiet = quiet
        self._lock = threading.Lock()
        self._status: Callable[[], Status] | None = None
        self._phase = "", 0.0, 0  # its name, when it began, and how much was done by then
        self._closed = threading.Event()
        self._drawn = False
        self._writing = False
        self._began = self._last_output = time.monotonic()
        # What goes down a pipe may well come out on the same terminal.
        self._shared = not stat.S_ISREG(os.fstat(1).st_mode)
        if not quiet and os.isatty(2) and os.environ.get("TERM") != "dumb":
            threading.Thread(target=self._animate, daemon=True).start()

    def write(self, data: bytes | memoryview) -> None:
        """Writes results, unbuffered. Raises `ReaderGone` or `StorageError`."""
        if self._shared:
            with self._lock:
                self._erase()
                self._writing = True
        try:
            write_all(1, data)
        except (BrokenPipeError, ConnectionResetError):
            raise ReaderGone from None
        except OSError as error:
            raise StorageError(f"standard output: cannot write: {error.strerror}") from error
        finally:
            if self._shared:
                self._last_output, self._writing = time.monotonic(), False

    def notice(self, message: str) -> None:
        """Tells the user something."""
        if not self._quiet:
            with self._lock:
                self._erase()
                say(f"streamfm: {message}")

    def warn(self, message: str) -> None:
        """Tells the user that the results may not be what was meant."""
        self.notice(f"warning: {message}")

    def watch(self, status: Callable[[], Status] | None) -> None:
        """Shows progress, by asking `status` ten times a second from another thread."""
        self._status = status

    def progress(self, phase: str, done: int, total: int | None) -> None:
        """Shows progress as the library reports it, and the time left at the rate so far."""
        now = time.monotonic()
        if phase != self._phase[0] or done < self._phase[2]:
            self._phase = phase, now, done
        _, began, first = self._phase
        if not total or done == first:  # a bar at 0 % would look stuck
            self.watch(lambda: Status(f"{phase}: {done:,}" if done and not total else phase))
            return
        end = now + (now - began) * (total - done) / (done - first)
        self.watch(lambda: Status(f"{phase}, {_clock(end - time.monotonic())} left", done, total))

    def prompt(self, what: str) -> None:
        """Says what to type, if standard input is a terminal."""
        if os.isatty(0):
            self.close()  # progress would overwrite the typing
            self.notice(f"type {what}, and then Ctrl-D")

    def close(self) -> None:
        """Erases the progress for good."""
        self._closed.set()
        if self._lock.acquire(timeout=_PATIENCE):  # its holder may be blocked on standard error
            self._erase()
            self._lock.release()

    def _erase(self) -> None:
        if self._drawn:
            _to_standard_error(_ERASE)
            self._drawn = False

    def _due(self) -> bool:
        silent = not self._writing and time.monotonic() - self._last_output > _PATIENCE
        return silent and not self._closed.is_set()

    def _animate(self) -> None:
        display = None
        while not self._closed.wait(_FRAME):
            if (status := self._status) and self._due():
                display = display or _display()
                now = status()
                now = now._replace(text=self.preface() + now.text)
                line = _render(display, now, int(time.monotonic() - self._began))
                with self._lock:
                    if self._due():
                        _to_standard_error(f"\r{line}\x1b[K")
                        self._drawn = True


def _to_standard_error(text: str) -> None:
    with suppress(OSError):  # there is nowhere left to report it
        write_all(2, text.encode())


def _clock(seconds: float) -> str:
    hours, rest = divmod(max(0, round(seconds)), 3600)
    return f"{hours}:{rest // 60:02}:{rest % 60:02}" if hours else f"{rest // 60}:{rest % 60:02}"


def _display() -> Progress:
    from rich import console, progress

    display = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(20),
        progress.TaskProgressColumn(),
        console=console.Console(stderr=True),
    )
    display.add_task("", total=None)
    return display


def _render(display: Progress, status: Status, seconds: int) -> str:
    task = display.tasks[0]
    task.description = f"{_clock(seconds)} {printable(status.text)}"
    task.completed, task.total = status.done, status.total or None
    with display.console.capture() as captured:
        display.console.print(display.get_renderable(), width=display.console.width - 1)
    return captured.get().partition("\n")[0]
