"""Naive search, written from the documented meaning of each query and sharing no code with it."""

import string

COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")
PROTEIN = (string.ascii_uppercase + "*").encode()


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

    def screen(self, query, k, step=1, both_strands=False):
        windows = [query[start : start + k] for start in range(0, len(query) - k + 1, step)]
        return [len(windows), sum(self.count(window, both_strands) > 0 for window in windows)]
