"""Naive search, written from the documented meaning of each query and sharing no code with it."""

import re
import string
from itertools import islice

COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")
PROTEIN = (string.ascii_uppercase + "*").encode()
CODES = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "U": "T", "I": "ACGT"}
CODES |= {"B": "CGT", "D": "AGT", "H": "ACT", "V": "ACG", "N": "ACGT", **{b: b for b in "ACGT"}}


def context_of(text, start, end, size):
    """Up to `size` bytes on each side of a hit, without a character that would be cut."""
    first, last, at = max(0, start - size), end + size, 0
    for character in text.decode(errors="surrogateescape"):
        following = at + len(character.encode(errors="surrogateescape"))
        first = following if at < first < following else first
        last = at if at < last < following else last
        at = following
    return text[first:start], text[end:last]


class Oracle:
    """Answers queries over records, given as a list of bytes."""

    def __init__(self, records, kind, ignore_case=False):
        self.kind, self.ignore_case = kind, ignore_case
        self.records = [self.normal(record) for record in records]

    def normal(self, text):
        if self.kind == "dna":
            return bytes(c if c in b"ACGT" else ord("N") for c in text.upper().replace(b"U", b"T"))
        if self.kind == "protein":
            return bytes(c if c in PROTEIN else ord("-") for c in text.upper())
        return text.lower() if self.ignore_case else text

    def hits(self, pattern, both_strands=False):
        """(record, start, end, strand), in the order of the output."""
        pattern = self.normal(pattern)
        unmatchable = {"dna": b"N", "protein": b"-"}.get(self.kind)
        if not pattern or (unmatchable and unmatchable in pattern):
            return []
        strands = [(pattern, int(self.kind == "dna"))]
        if both_strands:
            strands.append((pattern[::-1].translate(COMPLEMENT), -1))
        found = []
        for number, record in enumerate(self.records):
            for text, strand in strands:
                start = record.find(text)
                while start >= 0:
                    found.append((number, start, start + len(text), strand))
                    start = record.find(text, start + 1)
        return sorted(found, key=lambda hit: (hit[0], hit[1], -hit[3]))

    def count(self, pattern, both_strands=False):
        return len(self.hits(pattern, both_strands))

    def longest_suffix(self, pattern, both_strands=False):
        for start in range(len(pattern)):
            if count := self.count(pattern[start:], both_strands):
                return [len(pattern) - start, count]
        return [0, 0]

    def screen(self, query, k, step=1, both_strands=False, words=False, include_short=False):
        units = [m.span() for m in re.finditer(rb"\S+" if words else rb"(?s).", query)]
        k = min(k, len(units) or 1) if include_short else k
        firsts = range(0, len(units) - k + 1, step)
        windows = [query[units[first][0] : units[first + k - 1][1]] for first in firsts]
        return [len(windows), sum(self.count(window, both_strands) > 0 for window in windows)]

    def near(self, pattern, mismatches, both_strands=False, degenerate=False):
        """(record, start, end, strand, mismatches) of each place within so many substitutions."""
        gap = {"dna": b"N", "protein": b"-"}.get(self.kind, b"")
        allowed = [bytes([symbol]) for symbol in self.normal(pattern)]
        if degenerate:
            allowed = [CODES.get(chr(code), "").encode() for code in pattern.upper()]
        strands = [(allowed, int(self.kind == "dna"))]
        if both_strands:
            strands.append(([own.translate(COMPLEMENT) for own in allowed[::-1]], -1))
        found = []
        for number, record in enumerate(self.records):
            for start in range(len(record) - len(pattern) + 1 if pattern else 0):
                text = record[start : start + len(pattern)]
                for sets, strand in strands if not (gap and gap in text) else []:
                    wrong = (at for at, symbol in enumerate(text) if symbol not in sets[at])
                    if (differing := len(list(islice(wrong, mismatches + 1)))) <= mismatches:
                        found.append((number, start, start + len(text), strand, differing))
        return found

    def matches(self, pattern, least, both_strands=False):
        """(start, end, count) of each part that occurs, and cannot be made longer."""
        found, end = [], 0
        for start in range(len(pattern)):
            before, end = end, max(end, start)
            while end < len(pattern) and self.count(pattern[start : end + 1], both_strands):
                end += 1
            if end > before and end - start >= least:
                found.append((start, end, self.count(pattern[start:end], both_strands)))
        return found
