"""What is written is what docs/format.md says, as a reader of that page finds."""

import asyncio
import itertools
import random
from dataclasses import replace

import numpy as np
import pytest

from streamfm.errors import IndexVersionError
from streamfm.format import bwt, codecs
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header
from streamfm.format.sections import Kind
from streamfm.indexer.layout import Layout
from streamfm.indexer.recover.stored import Stored
from streamfm.inspection import verify
from tests.cases import TINY, random_case, write_index
from tests.core.reader import Reader


def assert_reads(data, records, names, alphabet):
    """Holds every section against the records. Returns the reader."""
    reader, symbol_of = Reader(data), alphabet.symbol_of.tolist()
    text = [s for record in records for s in [*(symbol_of[b] for b in record), -1]]
    starts = itertools.accumulate((len(record) + 1 for record in records), initial=0)
    assert reader.records() == list(zip(names, starts, map(len, records), strict=False))

    rows, present = reader.bwt(), sorted(set(text) - {-1})
    assert sorted(s for s in rows if s >= 0) == sorted(s for s in text if s >= 0)
    below = {symbol: sum(s < symbol for s in rows) for symbol in [0, *present]}

    def lf(symbol, row):
        return below[symbol] + rows[:row].count(symbol)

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

    assert reader.ranked == (reader.version > 1 and bool(reader.of_kind(4)))
    size = 1 << reader.sections[reader.of_kind(3)[0]][3]
    for piece, ranks in enumerate(reader.ranks() if reader.ranked else ()):
        held = set([*rows, 0][piece * size : (piece + 1) * size]) - {-1}  # with the padding
        assert ranks == {symbol: lf(symbol, piece * size) for symbol in held}

    if not reader.of_kind(4):
        return reader
    spacing, suffix = reader.sections[reader.of_kind(4)[0]][4], reader.samples(4)
    matchable = [at for at, symbol in enumerate(text) if symbol >= 0]
    assert sorted(suffix.values()) == [p for p in matchable if p % spacing == 0 or text[p - 1] < 0]
    assert all(rows[row] == text[position - 1] for row, position in suffix.items())
    if reader.of_kind(7):
        assert reader.text() == b"".join(record + b"\0" for record in records)
        assert not reader.of_kind(5)
        return reader
    inverse, after = reader.samples(5), [at + 1 for at in matchable]
    assert list(inverse) == [p for p in after if p % (2 * spacing) == 0 or text[p] < 0]
    for position, row in list(inverse.items())[:40]:
        assert rows[row] == text[position - 1]
        assert suffix.get(lf(rows[row], row), position - 1) == position - 1
    return reader


def assert_decoders_agree(path, reader):
    stored = Stored(path)
    assert np.concatenate(list(stored.rows()))[: reader.rows].tolist() == reader.bwt()
    section = stored.header[Kind.B]
    assert section.ranks
    ranks = np.concatenate([bwt.piece_ranks(section, chunk) for chunk in stored.chunks(section)])
    assert ranks.shape == (section.pieces, 4 if stored.header.alphabet.is_dna else 256)
    for found, expected in zip(ranks, reader.ranks(), strict=True):
        assert {symbol: found[symbol] for symbol in expected} == expected
    if stored.header.has(Kind.TEXT):
        section = stored.header[Kind.TEXT]
        text = b"".join(codecs.decode(section, chunk).tobytes() for chunk in stored.chunks(section))
        assert text == reader.text().ljust(section.pieces << section.shift, b"\0")


@pytest.mark.parametrize("seed", range(40))
async def test_an_independent_reader(tmp_path, seed):
    case = random_case(random.Random(seed))
    case.layout = replace(case.layout, store_text=seed % 2 == 1)
    path, alphabet = case.write(tmp_path / "x.sfm"), Alphabet.of(case.kind, case.ignore_case)
    reader = assert_reads(path.read_bytes(), case.records, case.names, alphabet)
    assert bool(reader.of_kind(7)) == case.layout.store_text
    await asyncio.to_thread(assert_decoders_agree, path, reader)
    assert [fault async for fault in verify(path)] == []


@pytest.mark.parametrize("missing", [b"", b"\7"])
def test_separators_among_all_or_nearly_all_bytes(tmp_path, missing):
    records = [bytes(range(256)).replace(missing, b""), b"\0\0", b"b"]
    layout = replace(TINY, lookup_length=1, bwt_shift=9)
    path = write_index(tmp_path / "x.sfm", records, "bytes", layout)
    reader = assert_reads(path.read_bytes(), records, [b"r0", b"r1", b"r2"], Alphabet.of("bytes"))
    assert {form for kind, form in reader.forms if kind == 3} == {len(missing)}
    assert_decoders_agree(path, reader)


def test_only_repetitive_dna_is_compact(tmp_path):
    rng = random.Random(0)
    genome = bytes(rng.choices(b"ACGT", k=400_000))
    strains = [bytearray(genome[:2000]) for _ in range(200)]
    for strain in strains:
        strain[rng.randrange(2000)] = rng.choice(b"ACGTN")
    sizes = {}
    for name, records in ("one", [genome]), ("many", list(map(bytes, strains))):
        path = write_index(tmp_path / name, records, layout=Layout(sample_spacing=0))
        reader, stored = Reader(path.read_bytes()), Stored(path)
        assert np.concatenate(list(stored.rows()))[: reader.rows].tolist() == reader.bwt()
        sizes[name] = np.array([stored.header[Kind.B].length, stored.header.tables[-1].length])
        if name == "one":  # its last piece is mostly padding
            assert {piece[0] for piece in list(reader.pieces(2))[:-1]} == {0}
    assert (sizes["many"] * [10, 1] < sizes["one"]).all()


def test_an_unknown_codec_asks_for_an_upgrade(genome):
    header = Header.unpack(genome.path.read_bytes(), "x.sfm")
    sections = tuple(replace(s, codec=99) if s.kind == Kind.B else s for s in header.sections)
    with pytest.raises(IndexVersionError, match=r"codec 99.*upgrade"):
        Header.unpack(replace(header, sections=sections).pack(), "x.sfm")
