"""Random records in random forms read back the same, and damage gives only our own errors."""

import json
import random

import pytest

from streamfm.errors import StreamFMError
from streamfm.inputs import read_bed_rows

from .support import ENCODINGS, PACKINGS, TABLES, pattern_block, patterns, records, split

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
        block = pattern_block("in", keep_entries=True, block_size=block_size)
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
