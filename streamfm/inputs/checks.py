"""Watches for repeated names, DNA mixed with protein, and letters whose case is not ignored."""

from __future__ import annotations

import re

import numpy as np

from streamfm.arrays import Bytes, Flags, Ints, Strings
from streamfm.inputs.blocks import Parsed
from streamfm.inputs.detect.signatures import AMINO_ACIDS_ONLY, NUCLEOTIDES
from streamfm.inputs.options import Reading
from streamfm.jit import lean_kernel, multiply_high, unsigned

#: This many names are remembered, in a table of 16 MiB. Later ones are only compared with them.
NAMES_REMEMBERED = 1 << 20
_A = ord("a")
_MULTIPLIER = 0x2545F4914F6CDD1D
#: A record shorter than this could be either DNA or protein by chance.
_SHORTEST = {"dna": 20, "protein": 100}


class SeenNames:
    """The hashes of names. Two different names are taken for the same with odds of 1 in 2^63."""

    def __init__(self) -> None:
        self._table = np.zeros(2 * NAMES_REMEMBERED, np.int64)
        self._free = NAMES_REMEMBERED

    @property
    def is_half_full(self) -> bool:
        """Whether half of the room for names is used."""
        return self._free <= NAMES_REMEMBERED // 2

    def first_repeat(self, names: Strings) -> int | None:
        """Remembers the names. Returns the place of the first that was seen before, if any."""
        found = _first_repeat(names.data, names.offsets, self._table, self._free)
        self._free -= len(names)
        return found if found >= 0 else None

    def first_known(self, names: Strings) -> int | None:
        """As `first_repeat`, but these names are not remembered."""
        found = _first_repeat(names.data, names.offsets, self._table, 0)
        return found if found >= 0 else None


@lean_kernel
def _first_repeat(data: Bytes, offsets: Ints, table: Ints, free: int) -> int:
    mask, first = len(table) - 1, -1
    for number in range(len(offsets) - 1):
        digest = _MULTIPLIER
        for at in range(offsets[number], offsets[number + 1]):
            digest ^= data[unsigned(at)]
            digest = multiply_high(digest, _MULTIPLIER) ^ digest * _MULTIPLIER
        slot = (digest >> 1) & mask
        digest |= 1  # zero marks a free slot
        while table[slot] and table[slot] != digest:
            slot = (slot + 1) & mask
        if table[slot]:
            first = number if first < 0 else first
        elif number < free:
            table[slot] = digest
    return first


def among(text: Bytes, letters: bytes) -> Flags:
    """Which bytes are one of these ASCII letters, in either case."""
    found = np.empty(len(text), np.bool_)
    _among(text, sum(1 << (letter - _A) for letter in set(letters.lower())), found)
    return found


@lean_kernel
def _among(text: Bytes, letters: int, found: Flags) -> None:
    """`letters` has a bit for each letter. A shift is vectorised, where a table would not be."""
    for at in range(len(text)):
        place = np.uint32(min(np.uint8((text[at] | 0x20) - _A), np.uint8(31)))
        found[at] = np.uint32(np.uint32(letters) >> place) & 1


def check_case(reading: Reading, text: Bytes, subject: str) -> None:
    """Warns if case is to be ignored, and the text has letters or accents beyond ASCII."""
    options = reading.options
    if not options.ignore_case or options.normalize or "case" in reading.warned:
        return
    others = text[text >= 0x80].tobytes().decode(errors="ignore")
    if others.swapcase() != others or re.search("[\u0300-\u036f]", others):
        reading.warn_once(
            "case",
            f"{subject} has letters beyond ASCII, but --ignore-case covers only A to Z. "
            "An index built with --normalize ignores the case of all, and how accents are written.",
        )


class MixedAlphabets:
    """Finds a record of protein in a file of DNA, or the other way round."""

    def __init__(self, alphabet: str) -> None:
        self._alphabet = alphabet
        self._length = self._marked = self._line = (
            0  # of the record that the last part left unfinished
        )

    def first_line(self, parsed: Parsed) -> int | None:
        """The line of the first such record that ends in this part of the file."""
        is_dna = self._alphabet == "dna"
        marks = among(parsed.text, AMINO_ACIDS_ONLY if is_dna else NUCLEOTIDES)
        bounds = np.concatenate([[0], parsed.starts, [len(parsed.text)]])
        lengths, marked = np.diff(bounds), np.diff(np.searchsorted(np.flatnonzero(marks), bounds))
        lines = np.append(self._line, parsed.lines)
        lengths[0] += self._length
        marked[0] += self._marked
        self._length, self._marked, self._line = lengths[-1], marked[-1], lines[-1]
        strange = 10 * marked > lengths if is_dna else marked == lengths
        strange &= lengths >= _SHORTEST[self._alphabet]
        strange[-1] &= not parsed.unfinished
        return int(lines[strange.argmax()]) if strange.any() else None
