"""Files as other programs write them, which could be misread in silence."""

import base64
import io
import json
import random
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamfm.errors import InputError
from streamfm.inputs import InputOptions, Texts
from streamfm.inputs.records import no_symbols

from .support import (
    TABLES,
    RecordReader,
    gz,
    heard,
    patterns,
    patterns_from_arguments,
    records,
    split,
    texts_of,
)

each_size = pytest.mark.parametrize("block_size", [1, 7, 1 << 20])
FEATURE = "c1\tProkka\tCDS\t1\t9\t.\t+\t0\tID=a;note=>x\n"
#: More than any guess looks at, and than one block.
FILLER = b"an ordinary line of a log\n" * 50_000


@pytest.mark.parametrize("header", ["##gff-version 3\n", ""])
@pytest.mark.parametrize(("count", "block_size"), [(1, 1), (60, 7), (40_000, 1 << 20)])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_the_sequences_of_gff3(save, header, count, block_size, end):
    text = f"{header}{FEATURE * count}##FASTA\n>c1\nACGT\nAC\n>c2\nG-\n".replace("\n", end)
    wanted, line = [(b"c1", b"ACGTAC"), (b"c2", b"G-")], count + bool(header) + 6
    save(gz(text.encode()))
    for options in {"alphabet": "dna"}, {"format": "fasta"}:
        found, said = heard(records, "in", block_size=block_size, **options)
        assert found == wanted and said.startswith(f"in, line {line}: alignment gaps")
    assert patterns("in", block_size=block_size) == wanted
    found, said = heard(records, "in")
    assert found == [(b"in", text.encode())] and "--alphabet dna" in said


def test_annotation_is_never_taken_for_bases(save):
    with pytest.raises(InputError, match="no ##FASTA section"):
        records(save(f"##gff-version 3\n{FEATURE}"), alphabet="dna")
    with pytest.raises(InputError, match="this is VCF"):
        records(save("##fileformat=VCFv4.2\n"), alphabet="dna")
    save(f"##gff-version 3\n{FEATURE}##FASTA\n>c\nAC\n", "d/a.gff")
    save("Read me.", "d/README")
    assert records("d", alphabet="dna") == [(b"c", b"AC")]


ONE, TWO = "ACCAACCAACTTTCGATC", "CATCTTTAAGATGTTGAC"
NAMED = [(b"p1", ONE.encode()), (b"p2", TWO.encode())]


@pytest.mark.parametrize(
    "text",
    [
        "MN9.3\t30\t54\tp1\t1\t+\t{}\nMN9.3\t385\t410\tp2\t1\t-\t{}\n",
        "# scheme v3\nMN9.3\t30\t54\tp1\t1\t+\t{}\tpw=1\nMN9.3\t385\t410\tp2\t2\t-\t{}\n",
        "MN9.3\t1e+05\t100024\tp1\t1\t+\t{}\nMN9.3\t385\t410\tp2\t1\t-\t{}\n",
        "MN9.3 30 54 p1 1 + {}\nMN9.3 385 410 p2 1 - {}\n",
        "{} 3 p1\n{} 3 p2\n",
        "/genomes/hg38\n{}  3  p1 \r\n\r\n  {} 5 p2",
        "name sequence\np1 {}\np2 {}\n",
        "seq\ttm\np1\t{}\t58\np2\t{}\t60\n",
        '"tm","seq"\n"p1",58,"{}"\n"p2",60,"{}"\n',
        '"seq" "note"\n"p1" "{}" "a b"\n"p2" "{}" NA\n',
        "id\tseq\n1\tp1\t{}\n2\tp2\t{}\n",
    ],
)
def test_tables_of_primers(save, text):
    assert heard(patterns, save(text.format(ONE, TWO))) == (NAMED, "")


def test_a_chosen_column_of_bed_is_named_by_the_fourth(save):
    assert patterns(save(f"r\t1\t9\tp1\t1\t+\t{ONE}\n"), field="7") == NAMED[:1]


@pytest.mark.parametrize("start", ["name,seq\np0,to be ordered\n", f"p0,<b>{ONE}</b> or so\n"])
def test_a_faulty_first_primer_is_not_dropped_in_silence(save, start):
    found, said = heard(patterns, save(f"{start}p1,{ONE}\np2,{TWO}\n"))
    assert found == NAMED and "taken for a header, and is not searched" in said


def test_names_that_repeat_bring_a_warning(save):
    rows = "".join(f"n{number},{ONE}\n" for number in range(5000))
    found, said = heard(patterns, save(f"{rows}n7,{TWO}\n"))
    assert found[-1] == (b"n7", TWO.encode()) and "line 5001: the name 'n7' is repeated" in said
    assert heard(patterns, save(f"id,seq\na,{ONE}\na,{TWO}\n"))[1] == ""


def test_a_sequence_is_never_cut_at_a_space(save):
    found, said = heard(patterns, save(f"p1 {ONE}\np2 GGCGAC TTG\n"))
    assert found[1][1] == b"p2 GGCGAC TTG" and "cannot match" in said
    with pytest.raises(InputError, match=r"line 301: .*sequence seems to have one"):
        patterns(save("".join(f"p{n} {ONE}\n" for n in range(300)) + "q GGCGAC TTG\n"))


@pytest.mark.parametrize(
    "text",
    [
        "n\ttext\na\t1\tx y\nb\t2\tz\n",
        "text\na\tx y\nb\tz\n",
        '"text","n"\n"a","x y",1\n"b","z",2\n',
        '"n" "text"\n"a" 1 "x y"\n"b" 2 "z"\n',
    ],
)
def test_a_header_that_is_one_cell_short(save, text):
    wanted = [(b"a", b"x y"), (b"b", b"z")]
    assert heard(records, save(text), field="text") == (wanted, "")
    assert patterns("in", "bytes", field="text") == wanted


def test_row_names_are_told_from_stray_commas(save):
    found, said = heard(records, save("n,text\na,1,x\nb,2,y\n"), field="text")
    assert found == [(b"a", b"x"), (b"b", b"y")] and "as R writes it" in said
    for text in "id,text\n1,so, it goes\n2,and, more\n", "n\ttext\na\t1\tx\nb\ty\n":
        with pytest.raises(InputError, match=r"the row has (3 cells|no name)"):
            records(save(text), field="text")


@pytest.mark.parametrize("table", ["kind\tn\nin\tx\t1\n", '"kind"\n"in" "x"\n', ",kind\nin,x\n"])
def test_metadata_with_row_names(save, table):
    [block] = RecordReader([save("text")], metadata=save(table, "t"))
    assert block.fields["kind"].tolist() == [b"x"]


@pytest.mark.parametrize("first", [b">a\nACGT\n", b"words"])
@pytest.mark.parametrize(("name", "content"), [("x.fa", b""), ("x.gz", gz(b"")), ("x", b"\n")])
def test_an_empty_file_is_named(save, first, name, content):
    paths = [save(first), save(content, name), save("", "__init__.py")]
    assert f"hold nothing to index (1): {name}." in heard(records, *paths)[1]


def test_an_empty_pattern_file_is_named(save):
    assert heard(patterns, save(gz(b""))) == ([], "in holds no patterns.")


def test_the_refusal_of_no_symbols_names_the_file_and_the_column():
    error = no_symbols(["a.csv", "https://u:secret@h/b"], InputOptions(field="note"))
    assert str(error) == "there are no symbols to index in the field note of a.csv, https://h/b"


PAGE = "<!DOCTYPE html>\n<html><head><title>404 Not Found</title></head></html>\n"
DENIAL = '<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code></Error>'


@pytest.mark.parametrize("page", [PAGE, DENIAL])
def test_an_error_page_is_named(save, page):
    for options in {}, {"alphabet": "dna"}, {"format": "lines"}, {"format": "text"}:
        assert "a.txt.gz is a web page" in heard(records, save(page, "a.txt.gz"), **options)[1]
    assert "in is a web page" in heard(patterns, save(page), "bytes")[1]
    for read in records, patterns:
        with pytest.raises(InputError, match=r"^a\.fa: this is a web page .*, not FASTA"):
            read(save(page, "a.fa"))


def test_pages_that_are_meant_bring_no_warning(save):
    assert heard(records, save(PAGE, "404.html"), save("<html>{{x}}", "base.jinja"))[1] == ""


COLOURED = b"\x1b[1;31mERROR\x1b[0m\x1b(B \x1b]8;;file:///x\x1b\\disk\x1b]8;;\a full\x1b[K"


@each_size
@pytest.mark.parametrize("format", ["auto", "text", "lines"])
def test_colour_codes(save, block_size, format):
    options = {"format": format, "block_size": block_size}
    found, said = heard(records, save(COLOURED + b"\x1b"), **options)
    assert texts_of(found) == [COLOURED + b"\x1b"] and "--strip-escapes" in said
    found, said = heard(records, "in", strip_escapes=True, **options)
    assert (texts_of(found), said) == ([b"ERROR disk full\x1b"], "")


@pytest.mark.parametrize("kind", TABLES)
def test_colour_codes_in_tables_and_patterns(save, kind):
    save(TABLES[kind]([{"text": COLOURED.decode(), "n": "1"}]))
    for read, arguments in (records, ["in"]), (patterns, ["in", "bytes"]):
        assert "--strip-escapes" in heard(read, *arguments, field="text")[1]
        assert texts_of(read(*arguments, field="text", strip_escapes=True)) == [b"ERROR disk full"]


def test_colour_codes_elsewhere(save):
    assert "--strip-escapes" in heard(records, save(gz(FILLER + COLOURED)))[1]
    assert texts_of(records(Texts([COLOURED]), strip_escapes=True)) == [b"ERROR disk full"]
    assert records(save(">a\nA\x1b[01;31mCG\x1b[mT\n"), strip_escapes=True) == [(b"a", b"ACGT")]
    given = patterns_from_arguments([COLOURED], alphabet="bytes", strip_escapes=True)
    assert given.patterns.tolist() == [b"ERROR disk full"]


def byte_named(said):
    return int(said.split("byte ")[1].split()[0].replace(",", ""))


@pytest.mark.parametrize(
    "text", ["disk full\r\n", "диск полон\n", "ディスク\r\n", "\ufeffdisk full"]
)
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    ("start", "block_size"), [(b"log\n", 1), (b"log\n", 7), (FILLER, 1 << 20)], ids=range(3)
)
def test_utf16_after_utf8(save, text, encoding, start, block_size):
    _, said = heard(records, save(gz(start + text.encode(encoding))), block_size=block_size)
    assert abs(byte_named(said) - len(start)) < 10


@each_size
@pytest.mark.parametrize("text", ["Привет", "Привет, мир\n", "Καλημέρα σας", "مرحبا بك"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_in_other_scripts(save, text, encoding, block_size):
    _, said = heard(records, save(text.encode(encoding)), block_size=block_size)
    assert byte_named(said) < 16 and "--encoding" in said
    assert heard(records, "in", encoding=encoding) == ([(b"in", text.encode())], "")


@pytest.mark.parametrize(
    "added", ["disk is full\r\n", "диск полон\r\n", "so it goes", "a b\n" * 999], ids=range(4)
)
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(("lines", "block_size"), [(1, 7), (200_000, 1 << 20)])
def test_utf8_after_utf16(save, added, encoding, lines, block_size):
    start, end = ("\ufeff" + "log\r\n" * lines).encode(encoding), added.encode()
    end += b" " * (len(end) % 2)
    said = []
    try:
        records(save(gz(start + end)), block_size=block_size, warn=said.append)
    except InputError as error:  # the bytes of UTF-8 may be half a surrogate pair
        said.append(str(error))
    assert "looks like UTF-8" in said[0] and byte_named(said[0]) == len(start)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_clean_text_in_any_script_brings_no_warning(save, encoding):
    chance = random.Random(0)
    pages = [(0x20, 0x7F), (0x410, 0x450), (0x905, 0x93A), (0xA05, 0xA3A), (0x3041, 0x3094)]
    scripts = ["".join(map(chr, range(*page))) for page in [*pages, (0x4E00, 0x9FA0)]]
    scripts += [scripts[4] + "上下不" * 9 + scripts[5][::400]]
    lines = ("".join(chance.choices(chance.choice(scripts), k=n % 40)) for n in range(20_000))
    text = "\ufeff" + "".join(line + chance.choice(["\n", "\r\n"]) for line in lines)
    assert heard(records, save(text.encode(encoding)), format="text")[1] == ""


def test_zero_bytes_alone_bring_no_warning(save):
    assert heard(records, save(b"one\0two\0" + bytes(4096) + b"three\n"))[1] == ""


def test_a_web_archive(save):
    save(gz(b"WARC/1.0\r\nWARC-Type: conversion\r\n\r\ntext"))
    assert "in is a web archive (WARC or WET), and is indexed as one" in heard(records, "in")[1]
    assert heard(records, "in", format="text")[1] == ""


def test_numbers_that_are_not_text(save):
    lines = [json.dumps({"choices": list(data)}) for data in [b"text\n", b"\n\x14\x1e"]]
    assert heard(records, save(lines[0]), field="choices") == ([(b"in:1", b"text\n")], "")
    said = heard(patterns, save("\n".join(lines)), "bytes", field="choices")[1]
    assert said.startswith("in, line 2: 'choices' is a list of numbers")


def test_a_flipped_bit_in_parquet_with_checksums(save):
    table, file = pa.table({"text": [f"row {n:05}" for n in range(9000)]}), io.BytesIO()
    options = {"compression": None, "use_dictionary": False, "row_group_size": 1000}
    pq.write_table(table, file, write_page_checksum=True, **options)
    assert len(records(save(file.getvalue()))) == 9000
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        records(save(file.getvalue().replace(b"row 08500", b"row 08501")))


@pytest.mark.parametrize("plaintext_footer", [False, True])
def test_encrypted_parquet(save, plaintext_footer):
    encryption = pytest.importorskip("pyarrow.parquet.encryption")

    class Keys(encryption.KmsClient):
        def wrap_key(self, key, _):
            return base64.b64encode(key)

    settings = encryption.EncryptionConfiguration(
        "footer", column_keys={"key": ["text"]}, plaintext_footer=plaintext_footer
    )
    factory = encryption.CryptoFactory(lambda _: Keys())
    for columns in {"text": ["a"]}, {"n": [1], "text": ["a"]}:
        how = factory.file_encryption_properties(encryption.KmsConnectionConfig(), settings)
        pq.write_table(pa.table(columns), save(""), encryption_properties=how)
        for read in records, patterns:
            with pytest.raises(InputError, match=r"^in: this is encrypted Parquet"):
                read("in", alphabet="bytes")
    assert records(save("PARENTS\n")) == [(b"in", b"PARENTS\n")]


@pytest.mark.parametrize("kind", ["arrow", "arrow stream"])
def test_categories_as_polars_writes_them(save, kind):
    values = pa.array(["a", "a category of some length"], pa.string_view())
    column = pa.DictionaryArray.from_arrays(pa.array([1, None, 0], pa.uint32()), values)
    save(TABLES[kind](pa.table({"text": column, "id": column, "kind": column})))
    wanted = [b"a category of some length", b"", b"a"]
    [block] = RecordReader(["in"], keep="kind")
    assert texts_of(records("in")) == block.fields["kind"].tolist() == wanted
    assert texts_of(records(save(split("in", lambda _: [True, False, True]), "out"))) == wanted[::2]


def test_nanoseconds_without_pandas(save):
    at = pa.array([1_700_000_000_123_456_789], pa.timestamp("ns", "UTC"))
    parts = [pa.array(["a"]), at, at.cast(pa.int64()).cast(pa.duration("ns"))]
    struct = pa.StructArray.from_arrays(parts, ["text", "at", "took"])
    save(TABLES["parquet"](pa.table({"m": struct, "l": pa.ListArray.from_arrays([0, 1], struct)})))
    save("raise ImportError", "pandas.py")
    program = (
        "from streamfm.inputs import InputOptions, RecordReader\n"
        "[b] = RecordReader(['in'], InputOptions(field=['m.text', 'l.text'], keep='m.at'))\n"
        "print(b.text.tobytes(), b.fields['m.at'][0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert done.stdout == "b'a\\na' b'2023-11-14 22:13:20.123456+00:00'\n", done.stderr
