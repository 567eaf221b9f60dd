"""`compile`: runs the jobs that call every kernel, in a process for each core.

numba compiles one kernel at a time in a process. The others here only fill the cache: this one runs
their jobs again at the end, which takes a moment, and so it alone has to report a failure.
"""

from __future__ import annotations

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from streamfm.budget import MIB, available_memory, thread_count
from streamfm.cli.runner import Invocation
from streamfm.cli.warm_up import JOBS
from streamfm.errors import StorageError
from streamfm.jit import KERNELS

_PROCESS_BYTES = 500 * MIB
_ASSISTANT = f"import sys; sys.path = sys.argv[2:]; import {__name__} as m; m.assist(sys.argv[1])"


async def compile_all(invocation: Invocation) -> None:
    """Fails if the kernels cannot be kept. Cancelling keeps those that are done."""
    invocation.console.progress("compiling", 0, None)
    logging.getLogger("streamfm").setLevel(logging.WARNING)  # advice on these jobs helps nobody
    processes = min(thread_count(None), len(JOBS), available_memory() // _PROCESS_BYTES)
    with ExitStack() as stack:
        shared = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        assistants = [stack.enter_context(_start(shared)) for _ in range(processes - 1)]
        for assistant in assistants:
            stack.callback(assistant.kill)
        own, left = Path(tempfile.mkdtemp(dir=shared)), dict(enumerate(JOBS))
        for number in _claimed(shared):
            await left.pop(number)(own)
        while any(assistant.poll() is None for assistant in assistants):
            await asyncio.sleep(0.05)
        for job in left.values():
            await job(own)
    if any(getattr(kernel._cache, "unsaved", True) for kernel in KERNELS):
        raise StorageError(
            "the compiled kernels could not be saved; run this as a user who may write to the "
            "installation, or set NUMBA_CACHE_DIR to a writable folder"
        )
    invocation.console.notice(f"{len(KERNELS)} kernels are compiled")


def assist(shared: str) -> None:
    """Runs the jobs that no other process has taken, and ends early if its standard input does."""

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    own = Path(tempfile.mkdtemp(dir=shared))
    for number in _claimed(Path(shared)):
        asyncio.run(JOBS[number](own))
    os._exit(0)  # tearing numba down is slow


def _start(shared: Path) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", _ASSISTANT, str(shared), *sys.path]
    silent = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent)


def _claimed(shared: Path) -> Iterator[int]:
    """The number of each job that this process is the first to reach."""
    for number in range(len(JOBS)):
        try:
            (shared / str(number)).mkdir()
        except FileExistsError:
            continue
        yield number
