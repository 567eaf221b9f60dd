"""Awkward texts for inexact and maximal matches, and their comparison with naive search."""

import random

from tests.cases import TINY, Case, hit_rows, match_rows

_LETTERS = {"dna": b"ACGT", "protein": b"ACDEFGHIKLMNPQRSTVWY", "bytes": b"abcdeAB .,"}
_PALINDROME = b"GGAATTCC"


class Sample(Case):
    """Records with near repeats, gaps and a palindrome, and patterns that come close to them."""

    @classmethod
    def of(cls, kind):
        rng, letters, gap = random.Random(kind), _LETTERS[kind], b"N" if kind == "dna" else b"-"
        one, two, three = (bytes(rng.choices(letters, k=120)) for _ in range(3))

        def changed(text, *places):
            text = bytearray(text)
            for at in places:
                text[at] = letters[letters.index(text[at]) - 1]
            return bytes(text)

        records = [
            one + _PALINDROME + two[:40],
            changed(one, 15, 60, 63) + one[:30],
            two[:50] + gap + two[51:] + b"AT" * 20,
            three + changed(one[:40], 12, 22),
        ]
        patterns = [
            one[10:26],
            changed(one[50:70], 0, 19),
            two[42:58],  # it would cover the gap
            one[10:17] + gap + one[18:26],
            one[10:15] + b"RYK" + one[18:26],
            one[-6:] + _PALINDROME + two[:30],
            changed(one[:70], 30) + three[20:60],
            records[0][-10:] + records[1][:10],  # it would span two records
            _PALINDROME,
            b"ATATATATAT",
            b"A",
        ]
        return cls(kind, False, records, patterns, TINY)


async def check_inexact(index, case, most, both=False, degenerate=False):
    options = {"both_strands": both, "mismatches": most, "degenerate": degenerate}
    oracle = case.oracle
    every = [oracle.near(pattern, most, both, degenerate) for pattern in case.patterns]
    assert (await index.count(case.patterns, **options)).tolist() == list(map(len, every))
    rows = [(number, *hit) for number, own in enumerate(every) for hit in own]
    assert near_rows(await index.locate(case.patterns, **options)) == rows
    kept = near_rows(await index.locate(case.patterns, max_hits=3, **options))
    assert kept == sorted(set(kept) & set(rows), key=lambda row: (*row[:3], -row[4]))
    for number, own in enumerate(every):
        fewest = sorted(hit[-1] for hit in own)[:3]
        assert sorted(row[-1] for row in kept if row[0] == number) == fewest
    firsts = {row[:2]: row for row in rows[::-1]}
    found = await index.locate(case.patterns, per_record=True, **options)
    assert near_rows(found) == sorted(firsts.values())


async def check_matches(index, case, least, both=False):
    oracle, patterns = case.oracle, case.patterns
    expected = [(n, *m) for n, own in enumerate(patterns) for m in oracle.matches(own, least, both)]
    assert match_rows(await index.matches(patterns, least, both_strands=both)) == expected
    found = await index.matches(patterns, least, both_strands=both, max_hits=2)
    assert match_rows(found) == [row for row in expected for _ in range(min(row[-1], 2))]
    columns = found.record.tolist(), found.record_start.tolist(), found.strand.tolist()
    rows = list(zip(match_rows(found), *columns, strict=True))
    assert len(set(rows)) == len(rows)
    for (n, start, end, _), record, at, strand in rows:
        assert (record, at, at + end - start, strand) in oracle.hits(patterns[n][start:end], both)


async def check_per_record(index, case, both=False):
    oracle, patterns = case.oracle, case.patterns
    firsts = [{hit[0]: hit for hit in oracle.hits(pattern, both)[::-1]} for pattern in patterns]
    for limit in None, 2:
        hits = await index.locate(patterns, both_strands=both, per_record=True, max_hits=limit)
        expected = [
            (n, *hit) for n, own in enumerate(firsts) for hit in sorted(own.values())[:limit]
        ]
        assert hit_rows(hits) == expected
        assert hits.counts.tolist() == [oracle.count(pattern, both) for pattern in patterns]


def near_rows(hits):
    """(pattern, record, start, end, strand, mismatches) for each hit."""
    return [(*row, n) for row, n in zip(hit_rows(hits), hits.mismatches.tolist(), strict=True)]
