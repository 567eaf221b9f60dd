"""Runs cases in a child process, and starts another after a case that ended it."""

import asyncio
import faulthandler
import gc
import logging
import mmap
import os
import re
import resource
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import uvloop

from streamfm import OnePassError
from tools.fuzzer.trials import Trial, Trials

#: A case hangs if it computes for so long, or if it waits for six times as long.
HANG_SECONDS = 20
_SPARE_BYTES = 48 << 20  # beyond the budget: the stacks of threads, and the forged file itself
_NEXT, _ANSWERS, _ERRORS, _FINDINGS = range(4)


def watch(trials: Trials, cases: Sequence[int]) -> int:
    """Prints each finding and a summary, and returns the number of findings."""
    began = time.monotonic()
    warnings.simplefilter("error", RuntimeWarning)  # numpy warns of overflows
    logging.disable(logging.WARNING)
    uvloop.run(_check_sound(trials))
    gc.freeze()
    tally, ready = np.frombuffer(mmap.mmap(-1, 32), np.int64), time.monotonic()
    while tally[_NEXT] < len(cases):
        if not (child := os.fork()):
            _run_child(trials, cases, tally)
        if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            hung = -status in (signal.SIGPROF, signal.SIGALRM)
            case = cases[min(tally[_NEXT], len(cases) - 1)]
            what = "It hangs." if hung else f"The process ended with status {status}."
            _report(trials, case, trials[case], what)
            tally[[_NEXT, _FINDINGS]] += 1
    print(
        f"{len(cases):,} cases in {time.monotonic() - ready:.0f} s, after {ready - began:.0f} s "
        f"to compile and check: {tally[_ANSWERS]:,} answered, {tally[_ERRORS]:,} refused, "
        f"{tally[_FINDINGS]:,} findings"
    )
    return int(tally[_FINDINGS])


async def _check_sound(trials: Trials) -> None:
    """An index that was only taken apart and sealed again must answer, or no case means much."""
    for trial in trials.sound():
        if (error := await trial.run()) and not isinstance(error, OnePassError):
            raise SystemExit(f"{trial}: {error}")


def _run_child(trials: Trials, cases: Sequence[int], tally: np.ndarray) -> None:
    """Never returns. The signals end it even inside a kernel, and print where it was."""
    faulthandler.enable()
    for number in signal.SIGPROF, signal.SIGALRM:
        faulthandler.register(number, chain=True)
    try:
        uvloop.run(_run_cases(trials, cases, tally))
        os._exit(0)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


async def _run_cases(trials: Trials, cases: Sequence[int], tally: np.ndarray) -> None:
    lost: list[dict] = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: lost.append(context))
    usual = resource.getrlimit(resource.RLIMIT_DATA)
    for case in cases[tally[_NEXT] :]:
        signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
        signal.setitimer(signal.ITIMER_REAL, 6 * HANG_SECONDS)
        trial = trials[case]
        allowed = _data_bytes() + trial.budget + _SPARE_BYTES
        resource.setrlimit(resource.RLIMIT_DATA, (allowed, usual[1]))
        try:
            try:
                error = await trial.run()
            finally:
                resource.setrlimit(resource.RLIMIT_DATA, usual)
            assert not lost, f"the loop was left with {lost.pop()}"
            tally[_ERRORS if error else _ANSWERS] += 1
            if len(cases) == 1:
                print(f"{trial}\n{error or 'It answers.'}", flush=True)
        except Exception:
            _report(trials, case, trial, traceback.format_exc(None if len(cases) == 1 else -3))
            tally[_FINDINGS] += 1
        tally[_NEXT] += 1
        if tally[_NEXT] % 10_000 == 0:
            print(f"{tally[_NEXT]:,} cases", file=sys.stderr, flush=True)


def _data_bytes() -> int:
    """What counts against `RLIMIT_DATA` now."""
    return int(re.findall(rb"VmData:\s*(\d+)", Path("/proc/self/status").read_bytes())[0]) << 10


def _report(trials: Trials, case: int, trial: Trial, what: str) -> None:
    print(f"--seed {trials.seed} --replay {case}: {trial}\n{what}\n", flush=True)
