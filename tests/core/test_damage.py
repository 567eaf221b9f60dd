"""A damaged index gives the right answer or an error of ours, and `verify` always notices."""

import random
from dataclasses import replace

import pytest
from xxhash import xxh3_64_intdigest

from streamfm import IndexFormatError, IndexVersionError, MemoryBudgetError, open_index
from streamfm.format.header import Header
from streamfm.format.sections import Kind
from streamfm.indexer.layout import Layout
from streamfm.indexer.write.sections import Draft, Spool, assemble
from streamfm.inspection import verify
from tests.cases import hit_rows, write_index
from tests.core.reader import Reader
from tests.core.recording import Recording
from tests.oracle import Oracle

SMALL = Layout((32, 4), 1, 2, table_shift=6, bwt_shift=6, sample_shift=7, record_shift=7)
RECORDS = [bytes(random.Random(3).choices(b"ACGT", k=90)), b"GATNNTACA"]
PATTERNS = [RECORDS[0], b"GAT", b"TA"]


@pytest.fixture(scope="module", params=["dna", "bytes"])
def sound(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "small.sfm"
    oracle = Oracle(RECORDS, request.param)
    hits = [(n, *hit) for n, pattern in enumerate(PATTERNS) for hit in oracle.hits(pattern)]
    return write_index(path, RECORDS, request.param, SMALL).read_bytes(), (hits, oracle.records)


async def answers(data):
    async with open_index(Recording(data), memory="64M", resident=0, threads=1) as index:
        return hit_rows(await index.locate(PATTERNS)), await index.extract(["r0", "r1"])


async def faults(data):
    try:
        return [fault async for fault in verify(Recording(data))]
    except IndexFormatError as error:
        return [str(error)]


def resealed(header):
    """These header bytes with a good checksum."""
    return header[:-8] + xxh3_64_intdigest(header[:-8]).to_bytes(8, "little")


async def test_every_byte_damaged_in_turn(sound):
    data, right = sound
    assert await answers(data) == right
    assert await faults(data) == []
    for at in range(len(data)):
        damaged = data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]
        assert await faults(damaged), at
        if at % 3 == 0:  # which falls several times in every piece
            with pytest.raises(IndexFormatError):  # these queries need every piece
                await answers(damaged)


async def test_every_byte_of_compact_pieces_and_stored_text_damaged_in_turn(tmp_path):
    layout = replace(SMALL, store_text=True, text_shift=6, compact_share=100)
    data = write_index(tmp_path / "x.sfm", [b"GATNacag" * 12], "dna", layout).read_bytes()
    assert await faults(data) == []
    for at in range(Header.length_in(data, "x"), len(data)):
        found = await faults(data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :])
        assert len(found) == 1 and "fails its checksum" in found[0], at


async def test_every_truncation(sound):
    data, _ = sound
    for size in range(0, len(data), 7):
        assert await faults(data[:size]), size
        with pytest.raises(IndexFormatError):
            await answers(data[:size])


async def test_verify_says_what_and_where(sound):
    data = bytearray(sound[0])
    header = Header.unpack(sound[0], "x")
    end = header[Kind.B].end
    data[end - 1] ^= 1
    data[header.tables[1].offset] ^= 1
    page, piece, extra = await faults(bytes(data) + b"!")
    assert page.startswith(f"bytes {header.tables[1].offset:,} to ")
    assert "table of spacing 4, directory page 0" in page
    assert piece.endswith(f"to {end - 1:,}: B, piece 1, fails its checksum")
    assert "the file goes on" in extra


async def test_impossible_sizes_under_a_good_checksum(sound):
    data, right = sound
    length = Header.length_in(data, "x")
    used = [*range(8, 64), *range(56 + 8 * 65, 56 + 8 * 66), *range(56 + 2048, length - 8)]
    refused = 0
    for at in used:
        for value in {0, 0x40, 0xFF, data[at] ^ 1} - {data[at]}:
            forged = resealed(data[:at] + bytes([value]) + data[at + 1 : length]) + data[length:]
            try:
                assert await answers(forged) == right  # padding, which nothing reads
            except (IndexFormatError, MemoryBudgetError):
                refused += 1
    assert refused > 2 * len(used)


async def test_consistent_but_huge_sizes_are_refused_without_allocating(sound):
    data, _ = sound
    header = Header.unpack(data, "x")
    counts = tuple(count << 38 for count in header.counts)
    huge = replace(header, counts=counts, symbols=sum(counts))
    sections, offset = [], header.sections[0].offset
    for section in header.sections:
        pieces = huge.pieces_in(section.kind, section.shift, section.spacing)
        sections.append(replace(section, pieces=pieces, offset=offset, length=64 * pieces))
        offset = sections[-1].end
    forged = replace(huge, sections=tuple(sections)).pack() + data[header.sections[0].offset :]
    unsized = Recording(forged)
    unsized.size = None
    with pytest.raises(IndexFormatError, match="cut short"):
        await answers(forged)
    with pytest.raises(MemoryBudgetError):
        await open_index(unsized, memory="1G")
    assert await faults(forged)


async def test_a_newer_version_is_refused_by_name(sound):
    data, _ = sound
    with pytest.raises(IndexVersionError, match="format version 4"):
        await answers(data[:8] + b"\4" + data[9:])


@pytest.mark.parametrize("optional", [True, False])
async def test_an_unknown_section(sound, tmp_path, optional):
    data, right = sound
    header, reader, drafts = Header.unpack(data, "x"), Reader(data), []
    for number, section in enumerate(header.sections):
        shape = section.kind, section.shift, section.spacing
        drafts.append(Draft(*shape, [Spool(tmp_path / "s")], section.codec, section.ranks))
        for payload in reader.pieces(number):
            drafts[-1].spools[0].add(payload)
    drafts.insert(4, Draft(77, 0, 0, [Spool(tmp_path / "s")], 77))
    drafts[4].spools[0].add(b"from the future")
    with (tmp_path / "x.sfm").open("wb") as file:
        header = assemble(file, header, drafts, lambda: None)
    data = (tmp_path / "x.sfm").read_bytes()
    if optional:
        assert await answers(data) == right
        assert await faults(data) == []
    else:
        needed = replace(
            header, sections=tuple(replace(s, optional=False) for s in header.sections)
        )
        with pytest.raises(IndexVersionError, match="section of kind 77"):
            await answers(needed.pack() + data[header.sections[0].offset :])


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "it is empty"), (b">a\nACGT\n", "looks like FASTA"), (b"\x1f\x8b\x08", "compressed")],
)
async def test_other_files(data, cause):
    with pytest.raises(IndexFormatError, match=f"not a streamfm index: .*{cause}"):
        await answers(data)
