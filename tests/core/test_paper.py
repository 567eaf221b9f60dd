"""The example of Gagie's paper, through the stages that real queries use."""

import numpy as np
import pytest

from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header
from streamfm.indexer.layout import Layout
from streamfm.indexer.write.index import IndexWriter
from streamfm.queries.explain import explain
from tests.cases import tuned

TEXT = b"110111100101110101010001111"  # cyclic, with no separator
B = b"110111011001001011111010110"


@pytest.fixture
async def index(tmp_path):
    assert bytes(r[-1] for r in sorted(TEXT[i:] + TEXT[:i] for i in range(len(TEXT)))) == B
    counts = tuple(B.count(symbol) for symbol in range(256))
    outline = Header(0, Alphabet.of("bytes"), 0, 1, len(B), 0, counts, ())
    writer = IndexWriter(outline, Layout((9, 3), 0, 0, bwt_shift=6), tmp_path)
    writer.add_rows(np.array(list(B), np.int16))
    with (tmp_path / "paper.sfm").open("wb") as file:
        writer.finish(file, [], lambda: None)
    async with tuned(tmp_path / "paper.sfm") as index:
        yield index


async def test_the_bounds_narrow_as_in_the_paper(index):
    explanation = await explain(index._session.backend, b"0101")
    assert explanation.spacings == [9, 3, 1]
    assert explanation.bounds[:, :, :2].tolist() == [
        [[10, 10], [2, 3], [10, 13], [2, 6]],
        [[10, 10], [2, 3], [11, 12], [3, 4]],
        [[10, 10], [3, 3], [12, 12], [4, 4]],
    ]
    assert explanation.bounds[:, :, 2:].tolist() == [
        [[27, 27], [10, 10], [17, 18], [6, 7]],
        [[27, 27], [10, 10], [17, 18], [6, 7]],
        [[27, 27], [10, 10], [17, 17], [7, 7]],
    ]


async def test_every_short_pattern_of_the_cyclic_text(index):
    assert (await index.intervals(["0101"])).tolist() == [[4, 7]]
    patterns = [f"{n:b}"[1:].encode() for n in range(2, 512)]
    expected = [sum((TEXT * 2).startswith(p, i) for i in range(len(TEXT))) for p in patterns]
    assert (await index.count(patterns)).tolist() == expected
