"""Chooses the records that `remove` takes out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import aclosing
from dataclasses import replace

import numpy as np

from streamfm.arrays import Flags
from streamfm.budget import Budget
from streamfm.engine.info import Info, stream_records
from streamfm.engine.producer import Producer
from streamfm.errors import CountOnlyError, InputError, UsageError, printable
from streamfm.format.records import Records
from streamfm.format.where import check_fields, parse_tests, passing
from streamfm.indexer.recover.records import OldIndex
from streamfm.indexer.settings import Build
from streamfm.indexer.sizes import LEAST_BYTES
from streamfm.storage import display_name

_NAME_BYTES = 128  # that a name takes in a dictionary, beside its own
_SHOWN = 100


class Selection:
    """The records that pass some tests and, if names are given, have one of them."""

    def __init__(
        self, where: str | Sequence[str], names: Iterable[str | bytes] | None, budget: Budget
    ) -> None:
        """Reads the names, and so may block."""
        if isinstance(names, str | bytes):
            raise TypeError("records must be a list of names, not one name or a path")
        self._tests, self.removed = parse_tests(where), 0
        if not self._tests and names is None:
            raise UsageError("say which records to remove, with --where or --records")
        self._found: dict[bytes, bool] | None = None if names is None else {}
        size = 0
        for name in () if names is None else names:
            key = name.encode(errors="surrogateescape") if isinstance(name, str) else name
            if not isinstance(key, bytes):
                raise TypeError(f"a record's name is text or bytes, not {type(key).__name__}")
            size += _NAME_BYTES + len(key)
            if self._found is not None and size + LEAST_BYTES <= budget.size:
                self._found[key] = False
        budget.require(size + LEAST_BYTES, "removing these records")

    def check(self, info: Info, index: str) -> None:
        """Refuses an index that cannot tell which records are meant."""
        if info.count_only:
            raise CountOnlyError(
                f"{index}: it was built with --count-only, so it cannot tell which text is a "
                "record's; build it again without those records"
            )
        check_fields([test.field for test in self._tests], info.fields, index)

    async def apply(self, olds: Sequence[OldIndex], build: Build) -> list[OldIndex]:
        """The indexes with the chosen records marked as dropped. Safe to cancel.

        Raises `InputError` if no record is chosen, or if all are.
        """
        marked: list[OldIndex] = []
        for old in olds:
            build.progress("choosing", len(marked), len(olds))
            marked.append(await self._marked(old))
        index, total = display_name(build.output), sum(old.header.records for old in olds)
        self.removed = total - sum(old.records for old in marked)
        missing = [name for name, found in (self._found or {}).items() if not found]
        first = f"'{printable(missing[0][:_SHOWN])}'" if missing else ""
        if not self.removed:
            tests = " and ".join(f"'{printable(str(test))}'" for test in self._tests)
            why = f"no record passes {tests}" if self._found is None else "the list is empty"
            if self._found and len(missing) == len(self._found):
                why = f"it has no record named {first}" + ", nor any of the others" * (
                    len(missing) > 1
                )
            elif self._found:
                why = f"no record of those names passes {tests}"
            raise InputError(f"{index}: nothing to remove: {why}; `info --records` lists them")
        if self.removed == total:
            raise InputError(
                f"{index}: that would remove all its {total:,} records, and an index cannot be "
                "empty; delete the index instead"
            )
        if missing:
            build.warnings.append(
                f"{index}: names that no record has: {len(missing):,}. The first is {first}."
            )
        self._found = None  # the rewriting may have all the memory
        return marked

    async def _marked(self, old: OldIndex) -> OldIndex:
        dropped, symbols = np.zeros(-(-old.header.records // 8), np.uint8), 0
        async with (
            await Producer.open(old.location) as producer,
            aclosing(stream_records(producer, [test.field for test in self._tests])) as blocks,
        ):
            old.check_same(producer.header)
            async for block in blocks:
                numbers = block.numbers[chosen := self._chosen(block)]
                np.bitwise_or.at(dropped, numbers >> 3, (1 << (numbers & 7)).astype(np.uint8))
                symbols += int(block.lengths[chosen].sum())
        return replace(
            old, dropped=dropped.tobytes() * bool(dropped.any()), dropped_symbols=symbols
        )

    def _chosen(self, block: Records) -> Flags:
        chosen = passing(self._tests, block)
        if self._found is not None:
            names = block.names.tolist()
            named = np.fromiter(map(self._found.__contains__, names), np.bool_, len(names))
            self._found.update((names[at], True) for at in np.flatnonzero(named).tolist())
            chosen &= named
        return chosen
