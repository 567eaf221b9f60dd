"""Pieces that pass their checksums but that no build wrote: decoders and `verify` refuse them."""

import random
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zstandard

from streamfm import open_index
from streamfm.arrays import Strings, offsets_of
from streamfm.errors import IndexFormatError, MemoryBudgetError
from streamfm.format import bwt, codecs, records, samples, tables
from streamfm.format.header import Header
from streamfm.format.pieces import BadPiece, Chunk, checksum, piece_ranges, seed_of
from streamfm.format.sections import MAX_ROWS, Codec, Kind, Section, directory_bytes
from streamfm.indexer.layout import Layout
from streamfm.inspection import read_records, verify
from streamfm.shards.manifest import Manifest
from tests.cases import write_index
from tests.core.reader import Reader
from tests.core.test_damage import faults
from tests.indexer.support import build, rebuilt
from tests.shards.support import dna_case, write_collection

GOLDEN = sorted(p for p in (Path(__file__).parents[1] / "golden").glob("v*/*.sfm") if p.is_file())
GUARD = 0x5A


def chunk_of(payloads, first=0):
    data = np.frombuffer(bytearray().join(payload + bytes(8) for payload in payloads), np.uint8)
    offsets = offsets_of(np.array([len(payload) + 8 for payload in payloads]))
    return Chunk(first + np.arange(len(payloads)), data, offsets)


def mutated(rng, payload):
    at, noise = rng.choice([rng.randrange(16), rng.randrange(len(payload))]), rng.randbytes(9)
    byte = rng.choice([noise[:1], b"\0", b"\1", b"\xff"])
    return rng.choice([payload[:at] + byte + payload[at + 1 :], payload[:at], payload[:at] + noise])


def forged(rng, section, payload):
    """The payload with a change in it, or else in the content of a zstd frame in it."""
    at = payload.find(b"\x28\xb5\x2f\xfd")
    if at < 0 or rng.random() < 0.5:
        return mutated(rng, payload)
    frame = zstandard.ZstdDecompressor().decompressobj()
    content = mutated(rng, frame.decompress(payload[at:]))
    new, before = zstandard.compress(content), payload[:at]
    length = struct.pack("<I", len(payload) - at - len(frame.unused_data))
    if section.kind <= Kind.B and before.endswith(length):
        before = before[:-4] + struct.pack("<I", len(new))
    return before + new + frame.unused_data


def assert_decodes_within_bounds(section, chunk):
    """Decodes one piece into the middle of three slots. It may raise `BadPiece`."""
    low, high = chunk.keys(section.shift)
    if section.kind <= Kind.B:
        codec = bwt if section.kind == Kind.B else tables
        out = codec.allocate(section, 3)
        arrays = [out.masks, out.text] if codec is bwt else [out]
        sizes = (
            [(4 if out.two_bit else 1) << (section.shift - 6), high - low]
            if codec is bwt
            else [high - low + 1]
        )
        for array in arrays:
            array[:] = GUARD
        try:
            codec.decode(section, chunk, out, 1)
        finally:
            for array, size in zip(arrays, sizes, strict=True):
                assert (array[:size] == GUARD).all() and (array[2 * size :] == GUARD).all()
        if codec is tables:
            values = out[sizes[0] : 2 * sizes[0]]
            most = section.spacing if section.kind == Kind.TABLE else MAX_ROWS
            assert 0 <= values[0] <= values[-1] < MAX_ROWS
            assert 0 <= np.diff(values).min() <= np.diff(values).max() <= most
        elif section.ranks:
            ranks = bwt.piece_ranks(section, chunk)
            assert 0 <= ranks.min() <= ranks.max() < MAX_ROWS
    elif section.kind == Kind.RECORDS:
        found = codecs.decode(section, chunk)
        assert (found.lengths >= 0).all() and (found.names.lengths >= 0).all()
        assert found.names.offsets[-1] == len(found.names.data)
        assert not len(found) or found.starts[0] <= low <= found.starts[-1] + found.lengths[-1]
    elif section.kind == Kind.FIELD:
        numbers, values = codecs.decode(section, chunk)
        assert len(numbers) == len(values) <= high - low and (np.diff(numbers) == 1).all()
        assert (values.lengths >= 0).all() and values.offsets[-1] == len(values.data)
    elif section.kind == Kind.TEXT:
        assert len(codecs.decode(section, chunk)) == high - low
    else:
        keys, values = codecs.decode(section, chunk)
        assert (np.diff([low - 1, *keys, high]) > 0).all()
        assert ((values >= 0) & (values < MAX_ROWS)).all()


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_decoder_keeps_its_promises_or_refuses(path):
    rng, data = random.Random(path.stem), path.read_bytes()
    for number, section in enumerate(Header.unpack(data, "x").sections):
        payloads, refused = list(Reader(data).pieces(number)), 0
        for _ in range(300):
            piece = rng.randrange(len(payloads))
            try:
                chunk = chunk_of([forged(rng, section, payloads[piece])], piece)
                assert_decodes_within_bounds(section, chunk)
            except BadPiece as error:
                assert str(error).startswith(f"piece {piece} of ")
                refused += 1
        assert refused > 60, section.name


def section_of(kind, codec, spacing=1):
    return Section(kind, codec, False, 6, spacing, 2, 0, 1 << 20)


@pytest.mark.parametrize("share", [0, 100])
@pytest.mark.parametrize(("first", "step"), [(0, 301), (MAX_ROWS - 300, 300), (-1, 0)])
def test_a_table_with_a_long_step_or_a_far_value(share, first, step):
    section, encoder = section_of(Kind.TABLE, Codec.STEPS, 300), tables.Encoder(share)
    sound = encoder.piece(MAX_ROWS - 301, np.array([0] * 63 + [300]))
    assert codecs.decode(section, chunk_of([sound]))[64] == MAX_ROWS - 1
    with pytest.raises(BadPiece, match="piece 1 of the table of spacing 300 has impossible"):
        codecs.decode(section, chunk_of([sound, encoder.piece(first, np.array([0] * 63 + [step]))]))


@pytest.mark.parametrize("keys", [[3, 3], [64], list(range(65))])
def test_samples_out_of_order_or_outside_their_piece(keys):
    piece = samples.encode(Kind.SUFFIX_SAMPLES, 1, np.array(keys), np.array(keys))
    with pytest.raises(BadPiece, match="impossible samples"):
        codecs.decode(section_of(Kind.SUFFIX_SAMPLES, Codec.SAMPLES), chunk_of([piece]))


@pytest.mark.parametrize("runs", [b"\x3f", b"\x3f\x02", b"\x3f\x01\x00", b"\x3f\xc0"])
def test_runs_that_do_not_fill_their_piece(runs):
    piece = b"\1" + struct.pack("<I", len(runs)) + zstandard.compress(runs)
    with pytest.raises(BadPiece, match="runs that do not fill it"):
        codecs.decode(section_of(Kind.B, Codec.BASES), chunk_of([piece]))


@pytest.mark.parametrize("kind", [Kind.RECORDS, Kind.TEXT])
def test_a_frame_that_claims_or_holds_too_much(kind):
    section, sound = section_of(kind, Codec[kind.name]), zstandard.compress(bytes(64))
    huge = b"\x28\xb5\x2f\xfd\xe0" + struct.pack("<Q", 1 << 40) + sound[6:]
    unsized = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(1 << 20))
    for frame in huge, unsized, sound[:6] + unsized[6:], sound + unsized:
        with pytest.raises(BadPiece):
            codecs.decode(section, chunk_of([frame]))


def test_dense_samples_are_cut_into_parts_that_fit():
    section = section_of(Kind.SUFFIX_SAMPLES, Codec.SAMPLES, 32)
    pieces = [
        samples.encode(section.kind, 32, np.arange(n), np.arange(n)) for n in (1, 1, 64, 64, 1)
    ]
    parts = codecs.parts_within(section, chunk_of(pieces), 1550)
    assert [part.numbers.tolist() for part in parts] == [[0, 1], [2], [3], [4]]


@pytest.mark.parametrize(
    "entries",
    [(31, 100, 200), (32, 39, 200), (32, 200, 100), (32, 99, 1 << 19), (32, 99, -1 << 63)],
)
def test_a_page_with_impossible_offsets(entries):
    section = section_of(Kind.TEXT, Codec.TEXT)
    assert (
        piece_ranges(chunk_of([struct.pack("<3q", 32, 40, 99)]), np.arange(2), section)[1][1] == 99
    )
    with pytest.raises(BadPiece, match="impossible place"):
        piece_ranges(chunk_of([struct.pack("<3q", *entries)]), np.arange(2), section)


@pytest.fixture(params=["dna", "bytes"])
def twins(request, tmp_path):
    """Two indexes with the same header's counts and the same sections, and a third with text."""
    layout = Layout((64, 8), 2, 4, 6, 6, 6, 6, text_shift=6, compact_share=1.5)
    rng, made = random.Random(1), []
    for name, store_text in ("one", False), ("other", False), ("storing", True):
        text = bytes(rng.sample(b"ACGT" * 100, 400))
        texts = [text[: (cut := rng.randrange(70, 300))], text[cut:]]
        chosen = replace(layout, store_text=store_text)
        made.append(write_index(tmp_path / name, texts, request.param, chosen).read_bytes())
    return made


async def test_verify_finds_sections_that_contradict_each_other(twins):
    one, other, storing = twins
    assert await faults(rebuilt(one)) == await faults(rebuilt(storing)) == []

    def taking(section, only=slice(None)):
        def swap(number, pieces):
            if number == section:
                pieces[only] = list(Reader(other).pieces(number))[only]
            return pieces

        return swap

    def replacing(section, piece):
        return lambda number, pieces: [piece, *pieces[1:]] if number == section else pieces

    far = samples.encode(Kind.SUFFIX_SAMPLES, 4, np.array([5]), np.array([402]))
    lookup = tables.Encoder(0).piece(0, np.full(64, 7))
    form = b"\1" * Header.unpack(storing, "x").alphabet.is_dna
    for data, message in [
        (rebuilt(one, replacing(0, lookup)), "lookup reaches past the last row"),
        (rebuilt(one, taking(1)), "B disagrees with the table of spacing 64"),
        (rebuilt(one, taking(2)), "B disagrees with the table of spacing 8"),
        (rebuilt(one, replacing(2, lookup)), "spacing 8 starts with the wrong value"),
        (rebuilt(one, taking(3, slice(2, 3))), "piece 2 of B has ranks that disagree"),
        (rebuilt(one, replacing(3, b"")), "piece 0 of B has an impossible form"),
        (rebuilt(one, replacing(4, far)), "has a sample outside the text"),
        (rebuilt(one, taking(6, slice(1))), "records does not go on from the one before"),
        (rebuilt(one, symbols=401), "records disagree with the header"),
        (rebuilt(storing, replacing(6, form + zstandard.compress(b"A" * 64))), "text disagrees"),
    ]:
        (fault,) = await faults(data)
        assert message in fault


async def test_verify_finds_a_page_that_leaves_a_gap(twins):
    data, header = bytearray(twins[0]), Header.unpack(twins[0], "x")
    section = header[Kind.RECORDS]
    end = section.offset + directory_bytes(section.pieces) - 8
    for offset, message in (section.end - 1, "leaves a gap"), (1 << 50, "impossible place"):
        data[end - 8 : end] = struct.pack("<q", offset)
        data[end : end + 8] = checksum(
            bytes(data[section.offset : end]), seed_of(header, section, pages=True), 0
        )
        (fault,) = await faults(bytes(data))
        assert message in fault


@pytest.mark.parametrize("section", range(7))
def test_a_forged_index_is_not_appended_to(tmp_path, section):
    path = tmp_path / "x.sfm"
    layout = Layout((64, 8), 1, store_text=True)
    build(path, [b"banana"], layout=layout)
    path.write_bytes(
        rebuilt(
            path.read_bytes(), lambda n, pieces: [b"?", *pieces[1:]] if n == section else pieces
        )
    )
    with pytest.raises(IndexFormatError, match="piece 0 of"):
        build(path, [b"cabana"], layout=layout, append=True)


@pytest.mark.parametrize("kind", [Kind.TABLE, Kind.B, Kind.SUFFIX_SAMPLES, Kind.TEXT])
def test_a_header_whose_pieces_would_decode_past_any_plan(twins, kind):
    header = Header.unpack(twins[2], "x")
    sections = [replace(s, shift=21) if s.kind == kind else s for s in header.sections]
    fitted = [replace(s, pieces=header.pieces_in(s.kind, s.shift, s.spacing)) for s in sections]
    with pytest.raises(IndexFormatError, match=f"impossible sizes for {header[kind].name}"):
        Header.unpack(replace(header, sections=tuple(fitted)).pack(), "x")


@pytest.mark.parametrize(
    "change", [{"size": 5}, {"head": 1}, {"store_text": True}, {"sample_spacing": 8}]
)
async def test_a_manifest_that_disagrees_with_its_shard(tmp_path, change):
    case = dna_case(1, records=2)
    case.layout = replace(case.layout, lookup_length=7)
    path = await write_collection(tmp_path / "c", case, 200) / "manifest.json"
    sound = Manifest.unpack(path.read_bytes(), "m")
    if change.keys() & {"size", "head"}:
        change = {"shards": (sound.shards[0], replace(sound.shards[1], **change))}
    path.write_bytes(replace(sound, **change).pack())
    assert "not the shard that the manifest lists" in [fault async for fault in verify(path)][-1]
    async with open_index(path) as index:
        with pytest.raises(IndexFormatError, match="not the shard that the manifest lists"):
            await index.count(["A"])


async def test_verify_adds_up_a_manifest(tmp_path):
    path = await write_collection(tmp_path / "c", dna_case(1, records=2), 200) / "manifest.json"
    sound = Manifest.unpack(path.read_bytes(), "m")
    for change in {"unmatchable": 1}, {"sections": {"B": 1}}, {"format_version": 1}:
        path.write_bytes(replace(sound, **change).pack())
        (fault,) = [fault async for fault in verify(path)]
        assert "its totals are not those of its shards" in fault


async def test_records_that_reach_past_the_text(twins, tmp_path):
    (tmp_path / "x").write_bytes(rebuilt(twins[0], records=1))
    with pytest.raises(IndexFormatError, match="impossible records"):
        [block async for block in read_records(tmp_path / "x")]


async def test_a_manifest_that_would_parse_past_the_budget(tmp_path):
    path = await write_collection(tmp_path / "c", dna_case(1, records=2), 200) / "manifest.json"
    sound = Manifest.unpack(path.read_bytes(), "m")
    path.write_bytes(replace(sound, sections=dict.fromkeys(map(str, range(99_999)), 0)).pack())
    with pytest.raises(MemoryBudgetError, match="this manifest") as refusal:
        await open_index(path, memory="20M")
    async with open_index(path, memory=str(refusal.value).split('"')[1]) as index:
        assert (await index.info()).records == 2


@pytest.mark.parametrize(("count", "size"), [(1, 30 << 20), (40, 1 << 20)])
async def test_names_that_would_expand_past_the_budget(tmp_path, count, size):
    sound = write_index(tmp_path / "x", [b"ACGT" * 15 + b"GGG"] * count).read_bytes()
    name, length, compressor = Strings.of([bytes(size)]), np.array([63]), zstandard.ZstdCompressor()
    named = [
        records.encode(
            [records.Records(np.array([n]), np.array([64 * n]), length, name)], compressor
        )
        for n in range(count)
    ]
    (tmp_path / "x").write_bytes(rebuilt(sound, lambda n, old: named + old[-1:] if n == 7 else old))
    async with open_index(tmp_path / "x", memory="32M", threads=1) as index:
        with pytest.raises(MemoryBudgetError, match="too much for the budget"):
            await index.locate(["GGG"])
    async with open_index(tmp_path / "x", memory="1G", threads=1) as index:
        assert len(await index.locate(["GGG"])) == count


async def test_tables_by_which_every_string_occurs_do_not_branch_for_ever(tmp_path):
    layout = Layout((128,), 0, 0, table_shift=6, bwt_shift=7)  # count-only, so it must branch
    sound = write_index(tmp_path / "x", dna_case(1).records, layout=layout).read_bytes()
    steep = [tables.Encoder(0).piece(0, np.full(64, 128))] * 4
    (tmp_path / "x").write_bytes(rebuilt(sound, lambda n, old: steep if n == 1 else old))
    async with open_index(tmp_path / "x", resident=0) as index:
        for pattern in "N" * 8, "N" * 40:
            with pytest.raises(IndexFormatError, match="same rows to different strings"):
                await index.count([pattern], degenerate=True)
