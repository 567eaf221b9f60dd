"""The commands that make something: `build` an index, and `compile` the kernels."""

from __future__ import annotations

import os
import random
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numba

from streamfm.api import build_index, open_index
from streamfm.budget import Budget
from streamfm.build.driver import run_build
from streamfm.build.layout import Layout, Sizes
from streamfm.build.settings import Build, BuildSummary
from streamfm.cli.console import plural, rounded
from streamfm.cli.rows import table
from streamfm.cli.runner import Invocation, announcing_compilation
from streamfm.errors import StorageError, printable
from streamfm.format.alphabet import Alphabet
from streamfm.jit import KERNELS
from streamfm.storage import display_name


async def build(
    invocation: Invocation, inputs: tuple[str, ...], output: str, **options: Any
) -> None:
    """Builds the index. Cancelling leaves the output as it was."""
    if "-" in inputs:
        invocation.console.prompt("the text to index")
    if all(os.path.isfile(path) or os.path.isdir(path) for path in inputs):
        invocation.console.farewell = (
            "interrupted; the same command goes on from the last finished step"
        )
    with announcing_compilation(invocation.console):
        summary = await build_index(inputs, output, progress=invocation.console.progress, **options)
    for warning in summary.warnings:
        invocation.console.warn(warning)
    invocation.console.notice(_guesses(summary))
    invocation.console.notice(f"wrote {printable(display_name(output))}: {_sizes(summary)}")


def _guesses(summary: BuildSummary) -> str:
    case = " (case ignored)" if summary.ignore_case and summary.alphabet == "bytes" else ""
    return (
        f"format {' and '.join(summary.formats)}, alphabet {summary.alphabet}{case}, "
        f"encoding {' and '.join(summary.encodings)}"
    )


def _sizes(summary: BuildSummary) -> str:
    shards = f" in {summary.shards:,} shards" if summary.shards > 1 else ""
    return (
        f"{plural(summary.records, 'record')}, {plural(summary.symbols, 'symbol')}, "
        f"{plural(summary.unmatchable, 'unmatchable character')}, {rounded(summary.size)}{shards}"
    )


_LENGTH = 3000
_LAYOUT = Layout((1024, 128), 2)  # two tables, as a large index has
_SIZES = Sizes(block=4 * _LENGTH, slab=1 << 16, run=1 << 16)  # so that it takes several blocks


async def compile_all(invocation: Invocation) -> None:
    """Runs every kind of job on tiny files, which compiles each kernel as the jobs call it."""
    invocation.console.progress("compiling", 0, None)
    with tempfile.TemporaryDirectory() as folder:
        for kind, letters in ("dna", "ACGT"), ("bytes", "abcdefgh "):
            text = "".join(random.Random(0).choices(letters, k=_LENGTH))
            await _exercise(Path(folder, kind), kind, text)
    narrow, wide = numba.int32[::1], numba.int64[::1]
    for kernel in KERNELS:  # the largest blocks of a build have wide suffix arrays
        for signature in kernel.signatures * (kernel.__module__ == "streamfm.build.suffixes"):
            kernel.compile(tuple(wide if kind == narrow else kind for kind in signature))
    if any(getattr(kernel._cache, "unsaved", True) for kernel in KERNELS):
        raise StorageError(
            "the compiled kernels could not be saved; run this as a user who may write to the "
            "installation, or set NUMBA_CACHE_DIR to a writable folder"
        )
    invocation.console.notice(f"{len(KERNELS)} kernels are compiled")


async def _exercise(path: Path, kind: str, text: str) -> None:
    source = path.with_suffix(".fa")
    build = Build(
        path, Alphabet.of(kind), Budget(1 << 28), layout=_LAYOUT, append=True, sizes=_SIZES
    )
    for name in "first", "second":  # the second is appended
        source.write_text(f">{name}\n{text}\n")
        await run_build(
            replace(build, inputs=[str(source)], reading={"alphabet": kind}), None, None
        )
    patterns = [text[at : at + length] for at in range(0, 2000, 50) for length in (8, 100)]
    for resident in 0, None:
        async with open_index(path, resident=resident) as index:
            both = kind == "dna"
            await index.count(patterns, both_strands=both)
            await index.estimate(patterns)
            await index.screen(patterns, 20, words=not both)
            await index.count(patterns, mismatches=1, degenerate=both)
            await index.matches(patterns, 20)
            await index.extract(["first"])
            hits = await index.locate(patterns, both_strands=both, context=2)
    list(table({"name": hits.record_name}, as_json=False))
