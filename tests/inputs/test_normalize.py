"""Normalisation agrees with its definition, wherever a block ends."""

# ruff: noqa: RUF001

import random
import sys
import time
import unicodedata

import pytest

from streamfm.arrays import Strings
from streamfm.errors import InputError, UsageError
from streamfm.inputs import RecordBlock
from streamfm.inputs.normalize import normalize, normalize_records

from .support import RecordReader, heard, peak_memory, records, unpack

PARTS = [
    *(c.encode() for c in "aZe9 <=.\0\n_ÉßİΐПﬁ½㎒’\u00a0天ｶﾞ각ㅏ😀𝐀ΣͅୋＡ"),
    *(chr(c).encode() for c in (0x301, 0x323, 0x338, 0x1100, 0x1161, 0x11A8, 0xB47, 0xB3E, 0xF73)),
    *(b"\xff", b"\x80", b"\xcc", b"\xe2\x80", b"\xf0\x9f", b"\xed\xa0\x80"),
]


def defined(data):
    text = unicodedata.normalize("NFKC", data.decode("utf-8", "surrogateescape")).casefold()
    spaced = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in text)
    return " ".join(filter(None, spaced.split(" "))).encode()


def test_every_character():
    known = [c for c in map(chr, range(sys.maxunicode)) if unicodedata.category(c)[0] != "C"]
    texts = ["e".join(known[at : at + 99]).encode() for at in range(0, len(known), 99)]
    assert normalize(Strings.of(texts)).tolist() == list(map(defined, texts))


def test_random_texts_cut_anywhere():
    for seed in range(400):
        rng = random.Random(seed)
        parts = rng.sample(PARTS, rng.randint(1, 12))
        texts = [b"".join(rng.choices(parts, k=rng.randrange(20))) for _ in range(4)]
        packed, wanted = Strings.of(texts), list(map(defined, texts))
        assert normalize(packed).tolist() == wanted, seed
        step, starts, blocks = rng.choice([1, 2, 3, 7, 50]), packed.offsets[:-1], []
        for at in range(0, len(packed.data) + 1, step):
            here = starts[(at <= starts) & (starts < at + step)] - at
            blocks.append(
                RecordBlock(packed.data[at : at + step], here, Strings.of([b""] * len(here)))
            )
        assert [text for _, text in unpack(normalize_records(blocks))] == wanted, seed


@pytest.mark.parametrize("unit", ["天".encode(), b"\x80", b"\xff"])
def test_text_without_ascii_is_not_gathered(unit):
    first = Strings.of([unit * 100])
    more = RecordBlock(first.data, first.offsets[:0], Strings.of([]))
    blocks = [RecordBlock(first.data, first.offsets[:1], first), *[more] * 50]
    marked = RecordBlock(Strings.of(["é".encode() + unit * 100]).data, more.starts, more.names)
    assert next(normalize_records(blocks)).text.tobytes() == defined(unit * 99)
    assert max(len(block.text) for block in normalize_records(blocks[:1] + [marked] * 50)) < 400


@pytest.mark.parametrize("unit", ["\u0301\u0323", "\u0f73\u0301", "\uff9e\u0301\u0334"])
def test_a_long_run_of_marks_takes_linear_time(unit):
    short = f"É a{unit * 900}b\udcff 한 e\u0301".encode(errors="surrogateescape")
    assert normalize(Strings.of([short])).tolist() == [defined(short)]
    start = time.process_time()
    assert len(normalize(Strings.of([f"a{unit * 60_000}".encode()])).data) > 200_000
    assert time.process_time() - start < 4  # sorted by insertion, it takes about 20 s


def test_the_limit_on_a_run_of_marks(monkeypatch):
    monkeypatch.setattr("streamfm.inputs.normalize._MOST_MARK_BYTES", 1000)
    with pytest.raises(InputError, match="over 1 MiB of combining marks"):
        normalize(Strings.of([("a" + "\U0001d165" * 300).encode()]))


def test_memory_does_not_grow_with_a_character_that_expands(save):
    ligature = "\ufdfa".encode()
    records(save(ligature), normalize=True)  # loads the kernels
    reader, sizes = RecordReader([save(ligature * 200_000)], normalize=True), []
    assert peak_memory(lambda: sizes.extend(len(block.text) for block in reader)) < 10 << 20
    assert sum(sizes) == 200_000 * len(defined(ligature))
    given = Strings.of([ligature * 200_000, b"", ligature])
    assert peak_memory(lambda: normalize(given)) < 2 * sum(sizes) + (4 << 20)


@pytest.mark.parametrize("step", [1, 5])
def test_a_block_may_be_cut_anywhere(monkeypatch, step):
    monkeypatch.setattr("streamfm.inputs.normalize._STEP", step)
    given = [text.encode() for text in ["", "E\u0301 — ß!", "", "", "ﬁn", " 한\u11a8 ", ""]]
    assert normalize(Strings.of(given)).tolist() == list(map(defined, given))


def test_records_are_normalised_as_they_are_read(save):
    save("  Janet’s  ducks\r\nlay “16” eggs. E\u0301cole ПРИВЕТ!\n")
    text = "janet s ducks lay 16 eggs école привет".encode()
    assert heard(records, "in", normalize=True, block_size=3) == ([(b"in", text)], "")
    with pytest.raises(UsageError, match="--normalize is for text"):
        records(save(">a\nACGT\n"), normalize=True)
