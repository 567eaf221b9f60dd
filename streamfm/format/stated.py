"""Refuses a size that a file states, if the format allows it but the memory budget does not."""

from __future__ import annotations

from streamfm.budget import Budget, format_size
from streamfm.errors import MemoryBudgetError

_PLANNED_BYTES = 4 << 20  # every memory plan leaves each thread this much for a chunk


def afford(budget: Budget | None, size: int, name: str, copies: int = 1) -> None:
    """Raises `MemoryBudgetError` unless `copies` times `size` bytes fit the budget.

    `name` is the file that states the size. None stands for the default budget.
    """
    if size <= _PLANNED_BYTES:
        return
    budget = budget or Budget.of(None)
    if copies * size > budget.size:
        raise MemoryBudgetError(
            f"{name}: reading it takes {format_size(size)} at once, which is too much for the "
            f"budget; try {budget.option(2 * copies * size)}"
        )
