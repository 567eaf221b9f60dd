"""Keeps the index and the scratch files of one timed process out of the page cache.

A thread flushes and drops their pages again and again, so that reading them a second time goes to
the disk, as it would if they were larger than the machine's memory. It touches no other file.
"""

import os
import stat
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from tools.bench.processes import OTHER_CORE, Command

#: Shorter than a pass over the index, and long enough that little of the read-ahead is lost.
_PAUSE_SECONDS = 0.1


@contextmanager
def kept_out_of_cache(command: Command) -> Iterator[Callable[[int], None]]:
    """Evicts the indexes that a command names, and gives a function that goes on doing so.

    That function takes the id of the process whose child runs the command.
    """
    indexes = [word for word in command if isinstance(word, Path) and word.suffix == ".sfm"]
    ended, jobs = threading.Event(), []

    def repeat(files: Callable[[], list[Path]]) -> None:
        os.sched_setaffinity(0, OTHER_CORE)  # of this thread alone
        while not ended.wait(_PAUSE_SECONDS):
            with suppress(FileNotFoundError, ProcessLookupError):  # a file closed, or it ended
                for path in files():
                    _evict(path)

    def started(parent: int) -> None:
        # Flushing scratch can take seconds, so the index has a thread of its own.
        jobs.append(threads.submit(repeat, lambda: indexes))
        jobs.append(threads.submit(repeat, lambda: _scratch_files(parent)))

    for index in indexes:
        _evict(index)
    with ThreadPoolExecutor(2) as threads:
        try:
            yield started
        finally:
            ended.set()
    for job in jobs:
        job.result()


def _scratch_files(parent: int) -> list[Path]:
    """The regular files that a process's children hold open, and that have no name."""
    found = []
    for child in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
        for path in Path(f"/proc/{child}/fd").iterdir():
            with suppress(FileNotFoundError):
                status = path.stat()
                if stat.S_ISREG(status.st_mode) and not status.st_nlink:
                    found.append(path)
    return found


def _evict(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        if stat.S_ISREG(os.fstat(descriptor).st_mode):  # the number may have been used again
            os.fdatasync(descriptor)  # only clean pages can be dropped
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)
