"""What a Dask worker is handed. A scheduler imports this too, so it imports no numba.

A task's work is one pickled call, opaque to Dask: nothing in it is hashed or taken for a key.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from streamfm.errors import MemoryBudgetError
from streamfm.pipeline.budget import PROCESS_BYTES, Budget, available_memory, format_size


class Place(NamedTuple):
    """What a worker gives one task."""

    budget: Budget
    scratch: Path
    abandoned: Callable[[], bool]  #: whether nobody waits for the result any more


def share_of(memory_limit: int, threads: int) -> int:
    """The budget of one thread's task. Dask spills, and then pauses, above two thirds."""
    return (memory_limit * 2 // 3 - PROCESS_BYTES) // threads


def hold(shared: bytes) -> bytes:
    """The arguments that many tasks share. As a task's result, they outlive any worker."""
    return shared


def perform(call: bytes, shared: bytes | None = None) -> Any:
    """Calls the pickled function with this worker's `Place`, and with the shared arguments."""
    from distributed import get_worker

    worker = get_worker()
    limit = worker.memory_manager.memory_limit or available_memory()
    task = worker.state.tasks[worker.get_current_task()]
    budget = Budget(share_of(limit, worker.state.nthreads))
    place = Place(budget, Path(worker.local_directory), lambda: task.state == "cancelled")
    try:
        return pickle.loads(call)(place, *(pickle.loads(shared) if shared else ()))
    except MemoryBudgetError as error:
        raise MemoryBudgetError(
            f"{error}. That is on a worker, whose memory limit of {format_size(limit)} leaves "
            f"{format_size(max(budget.size, 0))} to each thread; raise the limit, or use fewer"
        ) from None
