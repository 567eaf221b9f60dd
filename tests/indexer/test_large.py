"""Rows and positions past 2**32, on data that is made only where it is asked for."""

import random
from dataclasses import replace

import numpy as np
import pytest

from streamfm.arrays import Strings, offsets_of
from streamfm.format import bwt, records, samples, tables
from streamfm.format.alphabet import SEPARATOR
from streamfm.format.header import codecs_for
from streamfm.format.pieces import PAGE_BYTES, Chunk, checksum, seed_of
from streamfm.format.sections import (
    CHECKSUM_BYTES,
    PAGE_PIECES,
    Codec,
    Kind,
    Section,
    directory_bytes,
)
from streamfm.indexer.array_files import PAIR, SYMBOL, ArrayFile
from streamfm.indexer.layout import Layout
from streamfm.indexer.merge.estimates import SparseTable, estimate
from streamfm.indexer.merge.interleave import _destinations, _interleave, _interleave_samples
from streamfm.indexer.suffixes import FLAG_BITS, SUFFIX, TextBlock, sort_block
from streamfm.indexer.text import Text
from streamfm.indexer.write.index import SampleWriter
from streamfm.indexer.write.records import RecordWriter
from streamfm.indexer.write.sections import Draft, Spool
from streamfm.indexer.write.tables import LevelWriter
from streamfm.storage import Access, Source
from tests.cases import tuned
from tests.synthetic import Periodic, write_synthetic

FAR = 1 << 32
STEPS = tables.Encoder(share=0)


class Generated(Source):
    """The index of a periodic B. Each piece of a section is padded to one size."""

    name, access = "generated", Access.RANDOM

    def __init__(self, oracle):
        self.oracle, facts = oracle, oracle.facts
        shapes = [(Kind.LOOKUP, 6, 1), *((Kind.TABLE, 6, 1 << n) for n in range(27, 6, -4))]
        shapes.append((Kind.B, 12, 1))
        offset, sections = facts.length_for(len(shapes)), []
        for kind, shift, spacing in shapes:
            pieces = facts.pieces_in(kind, shift, spacing)
            length = directory_bytes(pieces) + pieces * self._stride(kind)
            coding = kind, codecs_for(kind, facts.alphabet)[0], False
            sections.append(Section(*coding, shift, spacing, pieces, offset, length))
            offset += length
        self.header, self.size = replace(facts, sections=tuple(sections)), offset

    async def read(self, starts, ends, *, buffer):
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            while start < end:
                first, data = self._around(start)
                yield np.frombuffer(data[start - first : end - first], np.uint8)
                start = first + len(data)

    async def replaced(self):
        return False

    async def close(self):
        pass

    @staticmethod
    def _stride(kind):
        return (1025 if kind == Kind.B else 320) + CHECKSUM_BYTES

    def _around(self, offset):
        """The header, page or piece that holds an offset, and where it starts."""
        if offset < self.header.sections[0].offset:
            return 0, self.header.pack()
        section = next(s for s in self.header.sections if offset < s.end)
        body, stride = section.offset + directory_bytes(section.pieces), self._stride(section.kind)
        if is_page := offset < body:
            number = (offset - section.offset) // PAGE_BYTES
            first, last = number * PAGE_PIECES, min((number + 1) * PAGE_PIECES, section.pieces)
            start = section.offset + number * PAGE_BYTES
            data = (body + stride * np.arange(first, last + 1)).tobytes()
        else:
            number = (offset - body) // stride
            start = body + number * stride
            data = self._piece(section, number).ljust(stride - CHECKSUM_BYTES, b"\0")
        return start, data + checksum(data, seed_of(self.header, section, pages=is_page), number)

    def _piece(self, section, number):
        oracle = self.oracle
        if section.kind == Kind.LOOKUP:
            return STEPS.piece(0, np.array([oracle.rows * (number == 0), *[0] * 63]))
        if section.kind == Kind.B:
            rows = oracle.symbols(number << 12, (number + 1) << 12)
            return bwt.Encoder(True, 12, 1, share=0).pieces(rows)[0]
        base, piece = divmod(number, section.pieces // 4)
        rows = (min((64 * piece + cell) * section.spacing, oracle.rows) for cell in range(65))
        values = [oracle.step(base, row) for row in rows]
        return STEPS.piece(values[0], np.diff(values))


def chunk_of(draft, numbers):
    payloads = list(draft.spools[0])
    pieces = [payloads[number] + bytes(CHECKSUM_BYTES) for number in numbers]
    data = np.frombuffer(bytearray().join(pieces), np.uint8)
    section = Section(
        draft.kind, draft.codec, True, draft.shift, draft.spacing, len(payloads), 0, 0, draft.ranks
    )
    return section, Chunk(np.array(numbers), data, offsets_of(np.array([len(p) for p in pieces])))


async def test_search_past_four_billion_rows():
    oracle = Periodic(5 * FAR + 12_345, period=1009)
    patterns = [b"A", b"T", b"TTG", *oracle.patterns(24, 22)]
    expected = [list(oracle.interval(pattern)) for pattern in patterns]
    async with tuned(Generated(oracle)) as index:
        assert (await index.intervals(patterns)).tolist() == expected
        assert (await index.count([b"T"])).tolist() == [oracle.counts[3]]
    assert oracle.counts[3] > FAR
    assert sum(start > FAR for start, _ in expected) > 10


async def test_the_synthetic_index_agrees_with_its_oracle(tmp_path):
    oracle = write_synthetic(tmp_path / "x.sfm", 2_500_001)
    rows = oracle.symbols(0, oracle.rows)
    assert oracle.rank(2, 1_234_567) == np.count_nonzero(rows[:1_234_567] == 2)
    patterns = [p for length in (1, 5, 30) for p in oracle.patterns(40, length)]
    expected = [oracle.count(pattern) for pattern in patterns]
    async with tuned(tmp_path / "x.sfm") as index:
        assert (await index.count(patterns)).tolist() == expected
    assert all(expected[::4])
    assert not all(expected)


@pytest.mark.parametrize("share", [0, 100])
def test_a_table_counts_on_from_far_rows(tmp_path, share):
    oracle = Periodic(5 * FAR)
    level = LevelWriter(oracle.facts, 4, 6, tmp_path, None, tables.Encoder(share))
    level.add_rows(oracle.symbols(0, 512))
    section, chunk = chunk_of(replace(level.draft, spools=level.draft.spools[3:]), [1])
    values = tables.allocate(section, 1)
    tables.decode(section, chunk, values)
    assert values[:65].tolist() == [oracle.step(3, row) for row in range(256, 513, 4)]


def test_a_piece_carries_far_ranks(tmp_path):
    oracle = Periodic(1 << 46)
    draft = Draft(Kind.B, 6, 1, [Spool(tmp_path / "b")], Codec.BASES, ranks=True)
    for piece in bwt.Encoder(True, 6, 1, 1, oracle.facts.first_rows).pieces(oracle.symbols(0, 192)):
        draft.spools[0].add(piece)
    expected = [[oracle.step(base, row) for base in range(4)] for row in (0, 128)]
    assert bwt.piece_ranks(*chunk_of(draft, [0, 2])).tolist() == expected


@pytest.mark.parametrize("kind", [Kind.SUFFIX_SAMPLES, Kind.INVERSE_SAMPLES])
def test_far_samples(tmp_path, kind):
    keys, values = FAR + np.array([-64, -1, 0, 64, 71]), np.array([0, FAR, 1, 9 * FAR + 7, FAR - 1])
    writer = SampleWriter(kind, 32, 24, tmp_path)
    writer.add(keys, values)
    found = samples.decode(*chunk_of(writer.finish(Periodic(FAR + 99).facts), [255, 256]))
    assert [column.tolist() for column in found] == [keys.tolist(), values.tolist()]


def test_a_record_of_four_billion_symbols(tmp_path):
    writer = RecordWriter(Layout(record_shift=24), tmp_path)
    writer.add(Strings.of([b"long", b"after"]), np.array([FAR + 5, 7]), {})
    [draft] = RecordWriter.drafts(Layout(record_shift=24), tmp_path, writer.finish())
    found = records.decode(*chunk_of(draft, [256]), repeats=True)
    assert (found.starts.tolist(), found.lengths.tolist()) == ([0, FAR + 6], [FAR + 5, 7])


def test_a_block_deep_inside_one_record(tmp_path):
    word = random.Random(0).randbytes(99)
    text = Text(tmp_path)
    with text.symbols.path.open("wb") as file:  # sparse
        file.seek(FAR - 50)
        file.write(word + b"\0")
    text.segments.add(np.array([[0, 7], [FAR + 50, FAR + 57]]))
    assert FAR - 100 < text.block_start(FAR + 50, 700) < FAR - 50
    rows, sampled = ArrayFile(tmp_path / "rows", SYMBOL), ArrayFile(tmp_path / "samples", PAIR)
    sort_block(TextBlock(text, FAR - 50, FAR + 50, None), 8, rows, sampled, lambda: None)
    order = sorted(range(100), key=lambda at: word[at:])
    assert rows.read(0, 100).tolist() == [word[at - 1] if at else SEPARATOR for at in order]
    positions = [FAR - 43 + at for at in order]
    found = [(r, v >> FLAG_BITS) for r, v in sampled.read(0, len(sampled)).tolist() if v & SUFFIX]
    assert found == [(row, p) for row, p in enumerate(positions) if p % 8 == 0 and row]


def test_a_merge_at_far_rows():
    (places,) = _destinations([FAR + np.array([1, 1, 3])])
    old, new = np.array([1, 2, 3], np.int16), np.array([7, 8, 9], np.int16)
    assert _interleave(old, new, places, FAR).tolist() == [1, 7, 8, 2, 3, 9]
    merged = _interleave_samples(np.array([[FAR + 1, 5 * FAR]]), np.array([[2, FAR]]), places, 0)
    assert merged.tolist() == [[FAR + 3, 5 * FAR], [FAR + 5, FAR]]


def test_estimates_across_gaps_of_four_billion_rows():
    """Symbol 1 has entries at rows 5 and `FAR + 9`, so the low bits of the second look near."""
    codes = np.array([[0, 0, 0, 0, 30]] * 2 + [[0, 100, 103, 0, 30]])
    entries, directory = np.array([5, 9, 20, 0], np.uint32), np.array([0, 1, 1, 1, 1, 3, 3])
    table, symbols = SparseTable(entries, directory, codes, 2), np.ones(1, np.int16)
    for row, expected in (4, 100), (9, 100), (FAR + 8, 101), (FAR + 9, 102), (FAR + 20, 103):
        estimate(table, symbols, bounds := np.array([0, row]))
        assert bounds[0] == expected
