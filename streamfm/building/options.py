"""What a caller asks of one build."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from streamfm.building.layout import Layout
from streamfm.building.sizes import Sizes
from streamfm.errors import StreamFMError
from streamfm.format.alphabet import Alphabet
from streamfm.pipeline.budget import Budget

#: Takes the phase, the work done in it, and its total if known. Called from any thread.
Progress = Callable[[str, int, int | None], None]


@dataclass(frozen=True)
class Build:
    """How to build one index file."""

    output: Path
    alphabet: Alphabet
    budget: Budget
    threads: int = 1
    scratch: Path | None = None
    layout: Layout = field(default_factory=Layout)
    progress: Progress = lambda phase, done, total: None
    append: bool = False  #: add to the index at `output`; if there is none, start one
    force: bool = False  #: replace an existing output
    fingerprint: str | None = None  #: of the input; with one, an interrupted build can resume
    size: int | None = None  #: about how many symbols will come, if known
    stop: threading.Event = field(default_factory=threading.Event)  #: set it to cancel
    #: What reading the input showed. The blocks fill it, or the checkpoint if they are not read.
    notes: dict[str, list[str]] = field(default_factory=dict)
    sizes: Sizes | None = None  #: in place of those that follow from the budget

    def check_stop(self) -> None:
        """Raises if the build has been cancelled."""
        if self.stop.is_set():
            raise StreamFMError(f"{self.output}: the build was cancelled")
