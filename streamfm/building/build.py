"""Builds an index from records. The output appears whole, or not at all."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamfm.building.layout import Layout
from streamfm.building.sorting import histogram, suffix_order, transform
from streamfm.building.text import Text, normalise
from streamfm.building.writer import IndexWriter, RecordWriter
from streamfm.errors import InputError, StorageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header
from streamfm.inputs import RecordBlock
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


def build_file(build: Build, blocks: Iterable[RecordBlock]) -> Header:
    """Sorts the records in memory, and renames the finished index into place."""
    output = build.output
    try:
        with tempfile.TemporaryDirectory(prefix=f".{output.name}.", dir=output.parent) as folder:
            header = _write(build, blocks, Path(folder))
            os.replace(Path(folder, "index"), output)
    except OSError as error:
        raise StorageError(f"{output}: cannot write the index: {error.strerror}") from error
    return header


def _write(build: Build, blocks: Iterable[RecordBlock], scratch: Path) -> Header:
    records = RecordWriter(build.layout, scratch)
    parts = list(normalise(blocks, build.alphabet, records))
    if not any(len(part.symbols) for part in parts):
        raise InputError("there are no symbols to index")
    text = Text.join(parts)
    del parts
    separators, *counts = histogram(text.symbols)[:257].tolist()
    symbols = records.extent - records.records
    outline = Header(0, build.alphabet, 0, records.records, symbols, separators, tuple(counts), ())
    writer = IndexWriter(outline, build.layout, scratch)
    inverse = []
    for slab in transform(text, suffix_order(text.symbols), build.layout.sample_spacing):
        writer.add_rows(slab.symbols)
        writer.suffix_samples.add(slab.suffix_rows, slab.suffix_positions)
        inverse.append(np.stack([slab.inverse_positions, slab.inverse_rows]))
    positions, rows = np.hstack(inverse)
    order = np.argsort(positions)
    writer.inverse_samples.add(positions[order], rows[order])
    with Path(scratch, "index").open("wb") as file:
        header = writer.finish(file, records)
        file.flush()
        os.fsync(file.fileno())
    return header
