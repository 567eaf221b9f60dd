"""The tests that choose records by their fields, as `--where` gives them."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings
from streamfm.errors import CountOnlyError, UsageError, printable
from streamfm.format.ordering import compare, run_starts
from streamfm.format.records import Records
from streamfm.jit import lean_kernel

_TEST = re.compile(r"(.*?)( *)(!=|<=|>=|=|<|>)(.*)", re.DOTALL)
_MISTYPED = re.compile(r"==|=[<>] *[-+.\d]|<>")
#: A number with separators or spaces, which would be compared as text: "999" is above "1,000".
_SPELT_NUMBER = re.compile(
    r" *[-+]?(\d{1,3}([,_' ]\d{3})+(\.\d*)?|\d+,\d+) *| +[-+]?[.\d]+ *|[-+]?[.\d]+ +"
)
#: Whether each operator passes a value that is less, equal and greater.
_ORDERS = {
    "<": [True, False, False],
    "<=": [True, True, False],
    ">": [False, False, True],
    ">=": [False, True, True],
}
_STAR = ord("*")


@dataclass(frozen=True)
class Test:
    """A condition on one field: `=` or `!=` with a glob, or `<`, `<=`, `>` or `>=` with a value.

    A glob must match the whole value, and has `*`, `?` and `[...]` as in `fnmatch`. The other
    operators compare as numbers if both sides are numbers, and else as text. An empty value passes
    none of those.
    """

    field: str
    operator: str
    value: str

    __test__ = False  # pytest would collect the class by its name

    @classmethod
    def parse(cls, text: str) -> Test:
        """Parses a test as a user wrote it.

        Spaces after the operator are dropped only if there are spaces before it too.
        """
        if not isinstance(text, str):
            raise UsageError(f"--where takes text such as 'file=*.fna', not {type(text).__name__}")
        start = f"--where '{printable(text)}'"
        try:
            _encoded(text)
        except UnicodeError:
            raise UsageError(f"{start}: it is not valid Unicode") from None
        if not (match := _TEST.fullmatch(text)) or not match[1]:
            raise UsageError(
                f"{start}: write FIELD=GLOB, FIELD!=GLOB, or FIELD with <, <=, > or >= and a "
                "value, in quotes so that the shell leaves it alone"
            )
        field, spaces, operator, value = match.groups()
        if _MISTYPED.match(operator + value):
            raise UsageError(
                f"{start}: the operators are =, !=, <, <=, > and >=; if a glob starts with such "
                "a sign, put the sign in brackets"
            )
        value = value.lstrip(" ") if spaces else value
        if operator in _ORDERS and not value:
            raise UsageError(f"{start}: a value must follow {operator}")
        if operator in _ORDERS and _SPELT_NUMBER.fullmatch(value):
            raise UsageError(
                f"{start}: write a number with no separators or spaces, as in 1000 or 1.5"
            )
        return cls(field, operator, value)

    def __str__(self) -> str:
        return self.field + self.operator + self.value

    def passes(self, values: Strings) -> Flags:
        """Whether each value passes. A run of equal values is tested once."""
        starts = run_starts(values)
        if 2 * len(starts) > len(values):
            return self._passes_each(values)
        return self._passes_each(values.take(starts)).repeat(np.diff(starts, append=len(values)))

    def may_pass(self, extremes: Sequence[bytes]) -> bool:
        """Whether any of a set of values could pass, given the set's `ordering.extremes`.

        False is certain, and True is not.
        """
        if self.passes(Strings.of(extremes)).any():
            return True
        filled = [value for value in extremes if value]
        if self.operator in _ORDERS or len(filled) < 2:
            return False
        start = _encoded(re.split(r"[*?[]", self.value)[0])  # of every value that matches
        return self.operator == "!=" or min(filled)[: len(start)] <= start <= max(filled)

    def _passes_each(self, values: Strings) -> Flags:
        if self.operator in _ORDERS:
            signs = compare(values, _encoded(self.value))
            passed: Flags = np.array(_ORDERS[self.operator])[signs + 1] & (values.lengths > 0)
            return passed
        if re.search(r"[?[\udc80-\udcff]", self.value):  # these need characters, and not bytes
            match = re.compile(fnmatch.translate(self.value)).match
            texts = (value.decode(errors="surrogateescape") for value in values)
            matched = np.fromiter(map(bool, map(match, texts)), np.bool_, len(values))
        else:
            matched, glob = np.empty(len(values), np.bool_), Strings.of([_encoded(self.value)])
            _match_stars(values.data, values.offsets, glob.data, matched)
        return matched if self.operator == "=" else ~matched


def parse_tests(where: str | Iterable[str] | None) -> tuple[Test, ...]:
    """The tests of a `where` argument: none, one or several."""
    return tuple(map(Test.parse, [where] if isinstance(where, str) else where or ()))


def passing(tests: Iterable[Test], records: Records) -> Flags:
    """Whether each record passes all the tests. The records must carry the tests' fields."""
    passed = np.ones(len(records), np.bool_)
    for test in tests:
        passed &= test.passes(records.values(test.field))
    return passed


def check_fields(wanted: Iterable[str], known: Sequence[str], index: str) -> None:
    """Refuses a field that an index lacks. `known` is its `Info.fields`, and `index` its name."""
    for field in wanted:
        if not known:
            raise CountOnlyError(
                f"{index}: it was built with --count-only, so it cannot tell records apart and has "
                "no fields; build it again without that option"
            )
        if field not in known:
            close = get_close_matches(field, known, 1)
            way_out = "to store more, build it again with --keep or --metadata"
            way_out = f"did you mean '{printable(close[0])}'?" if close else way_out
            way_out = "build it again to store each record's file" if field == "file" else way_out
            raise UsageError(
                f"{index}: it has no field '{printable(field)}', only "
                f"{', '.join(map(printable, known))}; {way_out}"
            )


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


@lean_kernel
def _match_stars(data: Bytes, offsets: Ints, glob: Bytes, matched: Flags) -> None:
    """Matches a glob whose only wildcard is `*`. At a mismatch, the last star takes a byte more."""
    for i in range(len(matched)):
        at, end = offsets[i], offsets[i + 1]
        place, star, taken = 0, -1, 0
        while at < end or place < len(glob):
            if place < len(glob) and glob[place] == _STAR:
                star, place = place, place + 1
                taken = at = end if place == len(glob) else at
            elif at < end and place < len(glob) and glob[place] == data[at]:
                at, place = at + 1, place + 1
            elif star >= 0 and taken < end:
                taken += 1
                at, place = taken, star + 1
            else:
                break
        matched[i] = at == end and place == len(glob)
