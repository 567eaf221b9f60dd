"""Regions as samtools writes them."""

import pytest

from streamfm import InputError, Texts, build_index, open_index

RECORDS = {"c": "GGGCGGCGACCTCGCGGGTT", "c:3": "AC", "c:1-2": "TTA", "{d}": "CA", "d": "GT"}
REGIONS = {
    "c:16": "GGGTT",
    "c:16-": "GGGTT",
    "c:-4": "GGGC",
    "c:3": "AC",  # a record's own name wins, as it always has
    "c:3:2": "C",
    "{c}:3": "GCGGCGACCTCGCGGGTT",
    "{c}:1-2": "GG",
    "{c:1-2}": "TTA",
    "{c:1-2}:2-": "TA",
    "{d}": "CA",
    "{{d}}": "CA",
}
MISTAKES = {
    "c:21": "has 20 symbols",
    "c:0": "has 20 symbols",
    "c:1-2": "in braces",
    "e:5": "no record is named e:5 or e;",
    "e:1-5": "no record is named e;",
    "c:": "no record is named c:;",
}


async def test_regions(tmp_path):
    await build_index([Texts(RECORDS)], tmp_path / "x", alphabet="dna")
    async with open_index(tmp_path / "x") as index:
        assert await index.extract(REGIONS) == [text.encode() for text in REGIONS.values()]
        for region, message in MISTAKES.items():
            with pytest.raises(InputError, match=message):
                await index.extract([region])
