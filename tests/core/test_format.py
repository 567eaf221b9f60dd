"""What is written is what docs/format.md says, as a reader of that page finds."""

import itertools
import random
from dataclasses import replace

import pytest

from streamfm.errors import IndexVersionError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header, Kind
from tests.cases import random_case
from tests.core.reader import Reader


@pytest.mark.parametrize("seed", range(25))
def test_an_independent_reader(tmp_path, seed):
    case = random_case(random.Random(seed))
    reader = Reader(case.write(tmp_path / "x.sfm").read_bytes())
    symbol_of = Alphabet.of(case.kind, case.ignore_case).symbol_of.tolist()
    text = [s for record in case.records for s in [*(symbol_of[b] for b in record), -1]]
    starts = itertools.accumulate((len(record) + 1 for record in case.records), initial=0)
    assert reader.records() == list(zip(case.names, starts, map(len, case.records), strict=False))

    bwt, present = reader.bwt(), sorted(set(text) - {-1})
    below = {symbol: sum(s < symbol for s in bwt) for symbol in present}

    def lf(symbol, row):
        return below[symbol] + bwt[:row].count(symbol)

    for section in reader.of_kind(2):
        spacing = reader.sections[section][4]
        for symbol, column in zip(present, reader.columns(section, len(present)), strict=True):
            cells = range(0, reader.rows // spacing + 2, 1 + reader.rows // spacing // 5)
            assert [column[cell] for cell in cells] == [lf(symbol, c * spacing) for c in cells]

    sizes, gaps = reader.columns(0, 2)
    for entry, word in enumerate(itertools.product(present, repeat=reader.lookup_length)):
        interval = [0, reader.rows]
        for symbol in reversed(word):
            interval = [lf(symbol, row) for row in interval]
        assert [sizes[entry] + gaps[entry + 1], sizes[entry + 1] + gaps[entry + 1]] == interval

    spacing, suffix, inverse = case.layout.sample_spacing, reader.samples(4), reader.samples(5)
    matchable = [at for at, symbol in enumerate(text) if symbol >= 0]
    assert sorted(suffix.values()) == [p for p in matchable if p % spacing == 0 or text[p - 1] < 0]
    after = [at + 1 for at in matchable]
    assert list(inverse) == [p for p in after if p % (2 * spacing) == 0 or text[p] < 0]
    for position, row in list(inverse.items())[:40]:
        assert bwt[row] == text[position - 1]
        assert suffix.get(lf(bwt[row], row), position - 1) == position - 1


def test_an_unknown_codec_asks_for_an_upgrade(genome):
    header = Header.unpack(genome.path.read_bytes(), "x.sfm")
    sections = tuple(replace(s, codec=99) if s.kind == Kind.B else s for s in header.sections)
    with pytest.raises(IndexVersionError, match=r"codec 99.*upgrade"):
        Header.unpack(replace(header, sections=sections).pack(), "x.sfm")
