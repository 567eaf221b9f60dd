"""Sequences as people write them down, and the patterns that no sequence can match."""

from __future__ import annotations

import re
import string
from collections.abc import Callable

import numpy as np

from streamfm.arrays import Flags, Ints, Strings
from streamfm.errors import printable
from streamfm.inputs.checks import among, check_case
from streamfm.inputs.options import Reading

_BASES, _CODES = b"ACGTU", b"ACGTURYKMSWBDHVNI"
_PRIME = "(?:'|\N{PRIME}|\N{RIGHT SINGLE QUOTATION MARK}|\N{ACUTE ACCENT})"
_DASH = " *+(?:-|\N{EN DASH}|\N{MINUS SIGN})? *+"
#: A sequence between 5' and 3' or labels such as /5Phos/. The FASTA parser drops their digits.
_ENDS = re.compile(
    f"(?:5?{_PRIME}{_DASH})?(?:/5[^/]+/)?([A-Za-z ]++)(?:/3[^/]+/)?(?:{_DASH}3?{_PRIME})?".encode()
)
#: What is left of such marks in a cell of their own, when a row is cut at spaces.
END_MARK = re.compile(f"5{_PRIME}{_DASH}|{_DASH}3{_PRIME}|{_DASH}")
#: What order forms write in and around an oligo, as in FAM-GGC*G[Phos]AC/ZEN/C-BHQ1.
_INNER_MARKS = re.compile(r"/[^/]+/|\[[^\]]+\]|\([^)]+\)|[*+ ]")
_LABELLED = re.compile(r"(?i)(?:.*-)?[ACGTURYKMSWBDHVNI]{8,}(?:-.*)?")
_NO_BREAK = "\N{NO-BREAK SPACE}".encode()
#: Sequences are spaced in codons or in tens. Longer groups may be sequences of their own.
_LONGEST_GROUP = 10
#: Shorter cells are more likely names. Ambiguity codes spell more names, such as ACTB.
_SHORTEST_BASES, _SHORTEST_CODES, _SHORTEST_PEPTIDE = 4, 8, 5
_SHOWN = 40


def tidy(pattern: bytes, alphabet: str) -> bytes:
    """The pattern without its spaces and end marks if that leaves a sequence, else unchanged."""
    spaced = pattern.replace(_NO_BREAK, b" ").strip()
    if alphabet == "protein":
        joined = spaced.replace(b" ", b"")
        return joined if joined.rstrip(b"*").isalpha() and joined.isupper() else pattern
    match = _ENDS.fullmatch(spaced)
    joined = match[1].replace(b" ", b"") if match else b""
    return joined if joined and not joined.upper().translate(None, _CODES) else pattern


def is_plain_line(line: bytes, alphabet: str) -> bool:
    """Whether a first line is a pattern alone, and no title, header or row of a table."""
    text = tidy(line.strip(), alphabet)
    if alphabet == "dna":
        return not text.upper().translate(None, _CODES)
    is_one_case = text.isupper() or text.islower()
    return is_one_case and text.rstrip(b"*").isalpha() and not line.startswith((b"LOCUS ", b"ID "))


def is_labelled(cell: str) -> bool:
    """Whether a cell is an oligo with dyes or modifications, which `tidy` leaves in place."""
    bare = _INNER_MARKS.sub("", cell) if len(cell) < 1000 else ""
    return bool(_LABELLED.fullmatch(bare)) and not is_sequence(cell, "dna")


def is_sequence(cell: str | bytes, alphabet: str, *, loosely: bool = False) -> bool:
    """Whether a cell is a sequence and not a name. `loosely` allows for a typing error."""
    text = tidy(cell.encode(errors="replace") if isinstance(cell, str) else cell, alphabet)
    if alphabet == "protein":
        letters = text.rstrip(b"*")
        return len(letters) >= _SHORTEST_PEPTIDE and letters.isalpha() and letters.isupper()
    others = text.upper().translate(None, _BASES)
    if not others:
        return len(text) >= (1 if loosely and text.isupper() else _SHORTEST_BASES)
    if len(text) < _SHORTEST_CODES:
        return False
    if loosely and 4 * len(others) <= len(text):
        return True
    return not others.translate(None, _CODES) and 2 * len(others.replace(b"N", b"")) <= len(text)


def is_primer(cell: str) -> bool:
    """Whether a cell holds only a primer.

    A cell that is too long to be a name may have any number of ambiguity codes.
    """
    text = tidy(cell.encode(errors="replace"), "dna")
    is_long = len(text) >= 2 * _SHORTEST_CODES and not text.upper().translate(None, _CODES)
    return is_long or is_sequence(text, "dna")


class PatternCheck:
    """Tidies the patterns for a DNA or protein index, and warns of those that cannot match."""

    def __init__(self, reading: Reading, allow_codes: bool) -> None:
        self._reading, self._is_dna = reading, reading.alphabet == "dna"
        self._letters = _CODES if allow_codes else _BASES
        self._count = self._with_codes = 0
        self._example = ""

    def apply(
        self, patterns: Strings, lines: Ints, where: Callable[[int], str], *, tidy: bool = True
    ) -> Strings:
        """Returns the patterns tidied, and counts those that cannot match.

        `lines` has each pattern's line number, which `where` turns into words for a message.
        """
        if self._reading.alphabet == "bytes":
            check_case(self._reading, patterns.data, "a pattern")
            return patterns
        faulty = self._faulty(patterns)
        if len(faulty) and tidy:
            data = patterns.data
            marked = (data == ord(" ")) | (data == ord("'")) | (data == ord("/")) | (data >= 0x80)
            if len(untidy := _lacking(patterns, ~marked)):
                patterns = self._tidied(patterns, untidy)
                faulty = self._faulty(patterns)
        if len(faulty):
            if not self._count:
                self._example = f"{where(lines[faulty[0]])}: '{_shown(patterns[faulty[0]])}'"
            self._count += len(faulty)
            if self._is_dna:
                beyond_codes = _lacking(patterns, among(patterns.data, _CODES))
                self._with_codes += len(faulty) - len(beyond_codes)
        return patterns

    def _faulty(self, patterns: Strings) -> Ints:
        if self._is_dna:
            return _lacking(patterns, among(patterns.data, self._letters))
        letters = among(patterns.data, string.ascii_letters.encode())
        return _lacking(patterns, letters | (patterns.data == ord("*")))

    def _tidied(self, patterns: Strings, untidy: Ints) -> Strings:
        values = patterns.tolist()
        for number in untidy.tolist():
            given = values[number]
            values[number] = tidy(given, self._reading.alphabet)
            groups = [len(group) for group in given.split() if group.isalpha()]
            may_be_named = len(groups) == 2 and groups[0] < groups[1]
            may_be_several = len(groups) > 1 and min(groups) > _LONGEST_GROUP
            if values[number] != given and (may_be_named or may_be_several):
                self._reading.warn_once(
                    "joined",
                    f"'{_shown(given)}' is searched as one sequence, without its spaces. "
                    "Put a tab after a name, and give each sequence a line of its own.",
                )
        return Strings.of(values)

    def report(self) -> None:
        """After the last pattern: warns of those that cannot match."""
        if not self._count:
            return
        subject = "1 pattern has" if self._count == 1 else f"{self._count:,} patterns have"
        causes = ["ambiguity codes"] * bool(self._with_codes)
        causes += ["a title, a label, a second column?"] * (self._with_codes < self._count)
        advice = " With --degenerate, a code matches each of its bases." * bool(self._with_codes)
        self._reading.warn(
            f"{subject} characters that a {'DNA' if self._is_dna else 'protein'} index cannot "
            f"match ({', '.join(causes)}). The first is {self._example}.{advice}"
        )


def _lacking(patterns: Strings, fine: Flags) -> Ints:
    """The numbers of the patterns with a byte that is not fine."""
    if fine.all():
        return np.empty(0, np.int64)
    filled = np.flatnonzero(patterns.lengths)
    return filled[~np.logical_and.reduceat(fine, patterns.offsets[filled])]


def _shown(pattern: bytes) -> str:
    return printable(pattern[:_SHOWN]) + "..." * (len(pattern) > _SHOWN)
