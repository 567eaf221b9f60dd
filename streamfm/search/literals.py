"""The literals that every match of a regular expression holds.

A condition may be weaker than it could be, which only costs time. One that is too strong would
lose hits.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

_LONGEST = 64  # of a literal, in bytes; longer ones are hardly rarer
_MOST_NEEDS = 6  # of the conditions that must all hold, so many are kept
_MOST_LITERALS = 1 << 12
_MOST_COPIES = 8  # of a repeated part that are spelt out
_DEEPEST = 40  # groups that are nested more deeply may match anything
#: Among alternatives, RE2 takes [Kk] and [Ss] to match the Kelvin sign and the long s too.
_THIRD_CASES = {(b"K", b"k"): "\u212a".encode(), (b"S", b"s"): "\u017f".encode()}


@dataclass(frozen=True)
class Condition:
    """Holds if all of its parts do, or else if any does. A literal holds in a text that has it."""

    needs_all: bool
    parts: tuple[Condition | bytes, ...]

    def literals(self) -> Iterator[bytes]:
        """Every literal in it, perhaps more than once."""
        for part in self.parts:
            yield from [part] if isinstance(part, bytes) else part.literals()

    def cheapest(self, counts: Mapping[bytes, int]) -> tuple[float, set[bytes]]:
        """The fewest hits of any set of literals of which a match must hold one, and that set.

        The hits are infinite if there is no such set.
        """
        options = [
            (counts[part], {part}) if isinstance(part, bytes) else part.cheapest(counts)
            for part in self.parts
        ]
        if self.needs_all:
            return min(options, key=lambda option: option[0], default=(math.inf, set()))
        return sum(hits for hits, _ in options), {one for _, some in options for one in some}

    @property
    def shortest(self) -> float:
        """A length that some literal has in any text for which this holds."""
        lengths = [len(p) if isinstance(p, bytes) else p.shortest for p in self.parts]
        return max(lengths, default=0) if self.needs_all else min(lengths, default=math.inf)


ANYTHING = Condition(True, ())
#: What is known of a part of an expression: all the strings that it can match, or a condition.
_Known = frozenset[bytes] | Condition
_EMPTY = frozenset([b""])


class Deriver:
    """Takes the tokens of an expression in order, and gives its condition."""

    def __init__(self, variants: int) -> None:
        """Neighbouring parts are joined while they have at most so many strings together."""
        self._variants = variants
        # By open group, by its alternative, and by the part of that which a repeat would take.
        self._groups: list[list[list[list[_Known]]]] = [[[]]]

    def add(self, strings: frozenset[bytes] | None) -> None:
        """Takes a part that matches only these strings, or with None one that may match any."""
        self._groups[-1][-1].append([ANYTHING if strings is None else self._listed(strings)])

    def repeat(self, least: int, most: int | None) -> None:
        """Repeats the last part."""
        parts = self._groups[-1][-1]
        known = self._whole(self._joined(parts.pop()))
        if isinstance(known, Condition):
            parts.append([known if least else ANYTHING])
        elif (least, most) == (0, 1):
            parts.append([self._listed(known | _EMPTY)])
        elif least == most and least <= _MOST_COPIES:
            parts.append([known] * least)
        else:  # the first copies follow what is before, and the last precede what is after
            copies: list[_Known] = [known] * min(least, _MOST_COPIES)
            parts.append([*copies, ANYTHING, *copies])

    def open(self) -> None:
        """Starts a group."""
        self._groups.append([[]])

    def branch(self) -> None:
        """Starts the next alternative."""
        self._groups[-1].append([])

    def close(self) -> None:
        """Ends a group."""
        known = self._either(self._groups.pop())
        self._groups[-1][-1].append(known if len(self._groups) <= _DEEPEST else [ANYTHING])

    def condition(self) -> Condition:
        """The condition of the whole expression."""
        condition = _condition(self._whole(self._either(self._groups[0])))
        return condition if len(set(condition.literals())) <= _MOST_LITERALS else ANYTHING

    def _either(self, branches: list[list[list[_Known]]]) -> list[_Known]:
        rows = [self._joined(known for part in parts for known in part) for parts in branches]
        if len(rows) == 1:
            return rows[0]
        wholes = list(map(self._whole, rows))
        sets = [known for known in wholes if isinstance(known, frozenset)]
        if len(sets) == len(wholes):
            return [self._listed(frozenset().union(*sets))]
        conditions = tuple(dict.fromkeys(map(_condition, wholes)))
        return [ANYTHING if ANYTHING in conditions else Condition(False, conditions)]

    def _joined(self, row: Iterable[_Known]) -> list[_Known]:
        """Parts that follow each other, with neighbouring strings joined where they stay few."""
        joined: list[_Known] = [_EMPTY]
        for known in row:
            last = joined[-1]
            if (
                isinstance(last, frozenset)
                and isinstance(known, frozenset)
                and (_EMPTY in (last, known) or self._fit(last, known))
            ):
                joined[-1] = frozenset(left + right for left in last for right in known)
            elif last == _EMPTY:
                joined[-1] = known
            else:
                joined.append(known)
        return joined

    def _fit(self, left: frozenset[bytes], right: frozenset[bytes]) -> bool:
        longest = sum(max(map(len, strings), default=0) for strings in (left, right))
        return len(left) * len(right) <= self._variants and longest <= _LONGEST

    def _listed(self, strings: frozenset[bytes]) -> _Known:
        strings |= {third for pair, third in _THIRD_CASES.items() if strings.issuperset(pair)}
        return strings if len(strings) <= self._variants else _condition(strings)

    def _whole(self, row: list[_Known]) -> _Known:
        """One part in place of several that follow each other."""
        if len(row) == 1:
            return row[0]
        needs = [need for need in dict.fromkeys(map(_condition, row)) if need != ANYTHING]
        needs.sort(key=lambda need: -need.shortest)
        return needs[0] if len(needs) == 1 else Condition(True, tuple(needs[:_MOST_NEEDS]))


def _condition(known: _Known) -> Condition:
    if isinstance(known, Condition):
        return known
    return ANYTHING if b"" in known else Condition(False, tuple(sorted(known)))
