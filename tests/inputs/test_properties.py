"""Random records in random forms read back the same, and damage gives only our own errors."""

import json
import random
import zipfile

import pytest

from streamfm.errors import StreamFMError
from streamfm.inputs import EntryWriter, RecordBlock, read_bed_rows

from .support import (
    ARCHIVES,
    ENCODINGS,
    PACKINGS,
    TABLES,
    RecordReader,
    gz,
    pattern_block,
    patterns,
    records,
    split,
    workbook,
    zipped,
)

FORMATS = ["fasta", "fastq", "jsonl", "lines", "genbank", "embl"]
QUALITIES = "@>+;#I5~!"


def word(rng, letters, lengths):
    return "".join(rng.choices(letters, k=rng.choice(lengths)))


def wrap(text, width):
    return [text[at : at + width] for at in range(0, len(text), width)] or [""]


def entry_lines(rng, format, name, sequence):
    header = rng.choice(["", " "]) + name + rng.choice(["", " a >note", "\t@x"])
    width = rng.choice([1, 7, 8, 64, 999, 999])
    if format == "fastq":
        quality = word(rng, QUALITIES, [len(sequence)])
        plus = rng.choice(["+", "+", "+" + name])
        return [
            "@" + header,
            *wrap(sequence, width),
            plus,
            *wrap(quality, rng.choice([width, 3, 30])),
        ]
    numbered = [" ".join(wrap(line, 10)) for line in wrap(sequence, width) if line]
    if format == "genbank":
        first = f"LOCUS       {name} {len(sequence)} bp"
        return [first, "COMMENT     //", "ORIGIN", *(f"  61 {line}" for line in numbered), "//"]
    if format == "embl":
        first = f"ID   {name}; DNA; {len(sequence)} BP."
        return [first, "XX", "SQ   Sequence;", *(f"     {line}  60" for line in numbered), "//"]
    if format == "jsonl":
        return [json.dumps({"id": name, "text": sequence}, ensure_ascii=rng.random() < 0.5)]
    if format == "lines":
        return [word(rng, " \t", range(3)) + sequence + word(rng, " \t", range(3))]
    noise = ["", "", "", " ", "\t", "61 ", "\u00a0"]
    lines = [">" + header]
    for line in wrap(sequence, width):
        cut = rng.randint(0, len(line))
        lines.append(line[:cut] + rng.choice(noise) + line[cut:] + rng.choice(["", "", " ;AC>"]))
        lines += rng.choice([[], [], [], [""], [";ACGT"]])
    return lines


def random_file(rng, format):
    """The records, the bytes of each entry, and the file."""
    lengths = [1, 2, 7, 8, 9, 63, 64, 65, 200] + [0] * (format != "lines")
    wanted = [
        (word(rng, "ab>@é語😀", range(1, 12)), word(rng, "ACGTacgtuN-", lengths))
        for _ in range(rng.randint(1, 8))
    ]
    end = rng.choice(["\n", "\n", "\r\n", "\r"])
    entries = [(end.join(entry_lines(rng, format, *pair)) + end).encode() for pair in wanted]
    gap = end.encode() * rng.randrange(3) * (format in ("fastq", "jsonl"))
    return [(n.encode(), s.encode()) for n, s in wanted], entries, gap + gap.join(entries) + gap


@pytest.mark.parametrize("format", FORMATS)
def test_random_files_read_back_the_same(save, format):
    for seed in range(60):
        rng = random.Random(seed)
        wanted, entries, content = random_file(rng, format)
        content = rng.choice(list(ENCODINGS.values()))(content)
        save(rng.choice(list(PACKINGS.values()))(content))
        block_size = rng.choice([1, 2, 3, 5, 17, 64, 300, 4096])
        block = pattern_block("in", writers=[EntryWriter(print)], block_size=block_size)
        names, sequences = map(list, zip(*wanted, strict=True))
        assert block.patterns.tolist() == sequences, seed
        assert block.names.tolist() == (sequences if format == "lines" else names), seed
        assert block.entries.tolist() == entries, seed
        if format == "lines":
            wanted = [(b"in:%d" % number, text) for number, text in enumerate(sequences, 1)]
        assert records("in", format=format, alphabet="dna", block_size=block_size) == wanted, seed


def mutate(rng, content):
    content = bytearray(content)
    pieces = [b"", b"", rng.randbytes(2), b"\xef\xbb\xbf", *wrap(b'\n\r >@+;"{\\\0\xc2', 1)]
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(content))
        content[at : at + rng.choice([0, 1, 1, 2, 9, 9999])] = rng.choice(pieces)
    return bytes(content)


def outcome(read, **options):
    try:
        return read("in", **options)
    except StreamFMError as error:
        assert str(error).startswith("in") and str(error).isprintable()
        return "refused"


@pytest.mark.parametrize("format", FORMATS)
def test_damage_gives_the_same_result_or_refusal_with_any_buffer(save, format):
    refused = 0
    for seed in range(80):
        rng = random.Random(seed)
        content = random_file(rng, format)[2]
        if seed % 4 == 0:
            content = rng.choice([*PACKINGS.values(), *ENCODINGS.values()])(content)
        save(mutate(rng, content))
        for read, options in [
            (records, {"format": rng.choice(["auto", format])}),
            (patterns, {"alphabet": rng.choice(["dna", "dna", "bytes"])}),
        ]:
            whole = outcome(read, **options)
            assert outcome(read, block_size=rng.choice([1, 4, 11, 50]), **options) == whole, seed
            refused += whole == "refused"
        outcome(lambda path: list(read_bed_rows(path)))
    assert 0 < refused < 160


def random_table(rng, format):
    """The records, and the file."""
    letters = "ab ,;\t\"'\n\r\\{}[]é語😀"
    rows = [
        {"id": f"r{number}", "x": word(rng, letters, range(5)), "q": word(rng, letters, range(40))}
        for number in range(rng.randint(1, 8))
    ]
    return [(row["id"].encode(), row["q"].encode()) for row in rows], TABLES[format](rows)


@pytest.mark.parametrize("format", TABLES)
def test_random_tables_read_back_and_split_the_same(save, format):
    for seed in range(60):
        rng = random.Random(seed)
        wanted, content = random_table(rng, format)
        if format.startswith(("json", "csv")):
            content = rng.choice(list(ENCODINGS.values()))(content)
        save(rng.choice(list(PACKINGS.values()))(content))
        options = {"field": "q", "block_size": rng.choice([1, 3, 17, 64, 4096])}
        assert records("in", **options) == patterns("in", "bytes", **options) == wanted, seed
        save(split("in", lambda names: [name[-1] % 2 for name in names], **options), "odd")
        assert patterns("odd", "bytes", field="q") == wanted[1::2], seed


@pytest.mark.parametrize("format", TABLES)
def test_damaged_tables_give_results_or_our_own_errors(save, format):
    refused = 0
    for seed in range(80):
        rng = random.Random(seed)
        content = bytearray(random_table(rng, format)[1])
        content[rng.randrange(len(content))] = rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
        save(mutate(rng, content) if seed % 2 else content)
        for read, options in [
            (records, {"field": "q", "skip_bad": seed % 3 == 0}),
            (patterns, {"alphabet": "dna", "field": rng.choice([None, "q", "2"])}),
        ]:
            whole = outcome(read, **options)
            assert outcome(read, block_size=rng.choice([4, 11, 50]), **options) == whole, seed
            refused += whole == "refused"
    assert 0 < refused < 160


@pytest.mark.parametrize("kind", ARCHIVES)
def test_an_archive_reads_as_its_files_do_and_damage_is_never_misread(save, kind):
    refused = 0
    for seed in range(25):
        rng = random.Random(seed)
        members = {
            f"{number}.fa": rng.choice([bytes, gz])(random_file(rng, "fasta")[2])
            for number in range(rng.randint(1, 4))
        }
        wanted = records(*(save(content, name) for name, content in members.items()))
        content = bytearray(ARCHIVES[kind](members))
        assert records(save(content), block_size=rng.choice([5, 512, 4096])) == wanted, seed
        for _ in range(6):
            at = rng.randrange(270 if kind == "tar" else 8, min(len(content), 3000))
            damaged = content[:at]
            if rng.random() < 0.7:
                damaged += bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :]
            save(damaged)
            found = outcome(records, format="fasta")
            refused += found == "refused"
            # Only a plain tar has no checksum of its members.
            assert found in ("refused", wanted) or (kind == "tar" and len(damaged) > at), seed
    assert refused > 20


def test_a_sheet_reads_as_its_csv_and_damage_gives_our_own_errors(save):
    refused = 0
    for seed in range(60):
        rng = random.Random(seed)
        cells = [[word(rng, 'ab ,;"é&<😀\n', range(1, 9)) for _ in "xq"] for _ in range(5)]
        content = workbook([["x", "q"], *cells])
        save(TABLES["csv"]([{"x": x, "q": q} for x, q in cells]), "in.csv")
        assert patterns(save(content), "bytes", field="q") == patterns("in.csv", "bytes", field="q")
        with zipfile.ZipFile("in") as book:
            parts = {name: book.read(name) for name in book.namelist()}
        name = rng.choice(list(parts))
        save(zipped(parts | {name: mutate(rng, parts[name])}))
        refused += outcome(patterns, alphabet="bytes", field="q") == "refused"
    assert 0 < refused < 60


def test_escapes_are_stripped_wherever_a_chunk_ends(save):
    codes = [
        "\x1b[0m",
        "\x1b[38;5;196m",
        "\x1b[2K",
        "\x1b]0;a title\a",
        "\x1b]8;;x\x1b\\",
        "\x1b(B",
    ]
    for seed in range(100):
        rng = random.Random(seed)
        words = [word(rng, "am[;0]\n\\", range(6)) for _ in range(8)]
        save("x" + "".join(rng.choice(codes) + text for text in words))
        found = records("in", format="text", strip_escapes=True, block_size=rng.randint(1, 9))
        assert found == [(b"in", "".join(["x", *words]).encode())], seed


def test_fields_follow_their_records_and_damaged_metadata_gives_our_own_errors(save):
    for seed in range(60):
        rng = random.Random(seed)
        kind, size = rng.choice(list(TABLES)), rng.choice([16, 64, 4096])
        wanted, content = random_table(rng, kind)
        rows = [{"key": name.decode(), "v": word(rng, 'ab,;"é', range(9))} for name, _ in wanted]
        table = TABLES[rng.choice(["csv", "csv with tabs", "parquet"])](rng.sample(rows, len(rows)))
        options = {"field": "q", "keep": "id", "metadata": save(table, "in.meta")}
        block = RecordBlock.join(list(RecordReader([save(content)], block_size=size, **options)))
        assert block.fields["id"].tolist() == block.names.tolist() == [name for name, _ in wanted]
        assert block.fields["v"].tolist() == [row["v"].encode() for row in rows], seed
        save(mutate(rng, table), "in.meta")
        assert outcome(records, **options) in ("refused", wanted), seed
