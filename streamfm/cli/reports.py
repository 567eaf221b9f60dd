"""`info` and `verify`. Cancelling either leaves nothing open.

`info` imports numba only for `--show` and `--where`.
"""

from __future__ import annotations

import asyncio
import json
from contextlib import aclosing, suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from streamfm import inspection
from streamfm.cli.console import ReaderGone, escaped, plural
from streamfm.cli.runner import Invocation
from streamfm.engine.info import Info
from streamfm.errors import IndexFormatError, UsageError, printable
from streamfm.format.records import Records
from streamfm.format.sections import USUAL_SAMPLE_SPACING
from streamfm.storage import display_name


async def info(
    invocation: Invocation,
    index: str,
    records: bool,
    as_json: bool,
    show: tuple[str, ...],
    where: tuple[str, ...],
) -> None:
    """Prints the header's facts, or a row per record."""
    if not records:
        if show or where:
            raise UsageError("--show and --where apply to the list of records; give --records too")
        facts = facts_of(await inspection.read_info(index))
        text = json.dumps(facts) + "\n" if as_json else as_lines(facts)
        invocation.console.write(text.encode())
        return
    if where:
        from streamfm.format.where import parse_tests, passing  # imports numba
    tests = parse_tests(where) if where else ()
    fields = [*show, *(test.field for test in tests)]
    async with aclosing(inspection.read_records(index, fields, checked=True)) as blocks:
        async for block in blocks:
            if tests:
                block = block.take(np.flatnonzero(passing(tests, block)))
            await asyncio.to_thread(invocation.console.write, _records(block, show, as_json))


async def verify(invocation: Invocation, index: str) -> None:
    """Prints a line per fault, and fails if there is one."""
    name, faults = printable(display_name(index)), 0
    invocation.console.progress("verifying", 0, None)
    with suppress(ReaderGone):
        async with aclosing(inspection.verify(index)) as found:
            async for fault in found:
                faults += 1
                invocation.console.write(f"{fault}\n".encode(errors="backslashreplace"))
    if faults:
        raise IndexFormatError(
            f"{name}: damaged in {plural(faults, 'place')}; copy it again, or rebuild it"
        )
    invocation.console.notice(f"{name}: no damage")


def facts_of(info: Info) -> dict[str, Any]:
    """What `info --json` prints. A key that the first release lacked appears only if it matters."""
    facts = asdict(info)
    spacing = 0 if info.count_only else USUAL_SAMPLE_SPACING
    for key, usual in ("store_text", False), ("sample_spacing", spacing), ("normalized", ""):
        if facts[key] == usual:
            del facts[key]
    if info.format_version < 3:  # such an index stores no fields
        del facts["fields"]
    if not info.kept_fields:
        del facts["kept_fields"]
    return facts


def as_lines(facts: dict[str, Any]) -> str:
    """What `info` prints: a line for each single value, then for each field and each section."""
    single = {key: value for key, value in facts.items() if isinstance(value, int | str)}
    lines = [f"{key}\t{str(value).lower()}\n" for key, value in single.items()]
    lines += [f"field\t{printable(name)}\n" for name in facts.get("fields", ())]
    lines += [f"section\t{printable(name)}\t{size}\n" for name, size in facts["sections"].items()]
    return "".join(lines)


def _records(block: Records, show: tuple[str, ...], as_json: bool) -> bytes:
    rows = zip(block.names, block.lengths.tolist(), *map(block.values, show), strict=True)
    if not as_json:
        form = b"%s\t%d" + b"\t%s" * len(show) + b"\n"
        return b"".join([form % (escaped(name), n, *map(escaped, more)) for name, n, *more in rows])
    lines = []
    for name, length, *values in rows:
        fields = {"fields": dict(zip(show, map(_text, values), strict=True))} if show else {}
        lines.append(json.dumps({"name": _text(name), "length": length, **fields}) + "\n")
    return "".join(lines).encode()


def _text(value: bytes) -> str:
    return value.decode(errors="surrogateescape")
