"""Files as people save them give what the clean file gives, as records and as patterns."""

import pytest

from streamfm.errors import printable
from streamfm.inputs import EntryWriter, PatternBlock, read_bed_rows

from .support import (
    ENCODINGS,
    PACKINGS,
    RecordReader,
    gz,
    pattern_block,
    patterns,
    patterns_from_arguments,
    records,
    unpack,
)

WANTED = [("séq1".encode(), b"GATCCTCCATAT"), (b"b", b"acgu")]
CLEAN = {
    "fasta": ">séq1 note\nGATCCTCCATAT\n>b\nacgu\n",
    "fastq": "@séq1 note\nGATCCTCCATAT\n+\nIIIIIIIIIIII\n@b\nacgu\n+\nIIII\n",
    "jsonl": '{"id": "séq1", "text": "GATCCTCCATAT"}\n{"id": "b", "text": "acgu"}\n',
}
FORMS = {
    **PACKINGS,
    **ENCODINGS,
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "cr": lambda data: data.replace(b"\n", b"\r"),
    "crlf twice": lambda data: data.replace(b"\n", b"\r\r\n"),
    "no final line end": bytes.rstrip,
    "empty lines": lambda data: b"\n \n" + data.replace(b"\n", b"\n\n") + b"\n",
    "trailing blanks": lambda data: data.replace(b"\n", b" \t\n"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("block_size", [1, 1 << 20])
def test_every_format_in_every_form(save, form, block_size):
    warnings = []
    options = {"block_size": block_size, "warn": warnings.append}
    for format, clean in CLEAN.items():
        reader = RecordReader([save(FORMS[form](clean.encode()))], **options)
        assert unpack(reader) == patterns("in", **options) == WANTED
        assert reader.formats == (format,)
    lines = save(FORMS[form](b"ACGT\nGG\n"))
    assert patterns(lines, **options) == [(b"ACGT", b"ACGT"), (b"GG", b"GG")]
    assert not warnings


@pytest.mark.parametrize(
    "content",
    [
        ">séq1\n  1 GATCCT\tCCATAT 12\n>b\n1 acgu\n",
        ">séq1\nGATCCT\u00a0CCATAT\n>b\nacgu\n",
        ";ACGT\n# GG\n>séq1\n;TTTT\nGATCCTCCATAT ; end\n>b\nacgu\n;\n",
        "> séq1 note\nG\nATCCTCC\nATAT\n  >b\tx\nacgu\n",
        "\ufeff>séq1\nGATCCTCCATAT\n\ufeff>b\nacgu\n",
        "@séq1\nGATCCT\nCCATAT\n+séq1\n@IIIII\n@IIIII\n@b\nacgu\n+\n>III\n\n",
        "@séq1\nGATCCTCCATAT\n+\n+IIIII\nIIIIII\n@ b\nacgu\n+\n@III",
    ],
)
def test_sequence_layouts(save, content):
    assert records(save(content)) == patterns("in") == WANTED


def test_compression_is_known_by_content(save):
    fasta = CLEAN["fasta"].encode()
    assert records(save(gz(fasta), "ref.fa")) == records(save(fasta, "ref.fa.gz")) == WANTED
    assert records(save("BZh9 is not bzip2")) == [(b"in", b"BZh9 is not bzip2")]


def test_json_escapes_and_ids(save):
    save(
        '{"id": 7, "text": "\\u00e9\\ud83d\\ude00\\n"}\n\n{"text": ""}\n'
        '{"id": 1.50, "text": "\\ud83d"}\n{"id": null, "text": "a\u2028b"}\n'
    )
    texts = ["é😀\n".encode(), b"", b"\xed\xa0\xbd", "a\u2028b".encode()]
    assert records("in") == list(zip([b"7", b"in:3", b"1.50", b"in:5"], texts, strict=True))
    names = [b"7", b"", b"1.50", texts[3]]
    assert patterns("in", "bytes", format="jsonl") == list(zip(names, texts, strict=True))


def test_json_fields(save):
    save('{"text": "t", "pattern": "p", "body": "b"}\n', "a.jsonl")
    assert patterns("a.jsonl", "bytes") == [(b"p", b"p")]
    assert patterns("a.jsonl", "bytes", field="body") == [(b"b", b"b")]
    assert records("a.jsonl", field="body") == [(b"a.jsonl:1", b"b")]


@pytest.mark.parametrize("content", [b"\xef\xbb\xbfa\r\nb\rc", b"\0\0\1\0\xff", b"", b"\n"])
def test_text_is_byte_for_byte(save, content):
    assert records(save(content, "a:b é.txt")) == [("a:b é.txt".encode(), content)]


def test_text_in_utf16_is_converted_unless_asked_not_to(save):
    content = "é\r\n".encode("utf-16")
    assert records(save(content)) == [(b"in", "é\r\n".encode())]
    assert records("in", format="text", encoding="utf8") == [(b"in", content)]


def test_lines_as_records(save):
    save(" AC \r\n\nG\tT")
    names = [b"in:1", b"in:2", b"in:3"]
    assert records("in", format="lines") == list(zip(names, [b" AC ", b"", b"G\tT"], strict=True))
    trimmed = records("in", format="lines", alphabet="dna")
    assert trimmed == list(zip(names, [b"AC", b"", b"G\tT"], strict=True))


def test_tiny_and_empty_records(save):
    assert records(save(">a\n>b\nA\n>\n")) == [(b"a", b""), (b"b", b"A"), (b"", b"")]


def test_patterns_of_every_length(save):
    reads = [b"A", b"C" * 31, b"", b"G" * 100_000, b""]
    save(b"".join(b"@r\n%s\n+\n%s\n" % (read, b"I" * len(read)) for read in reads))
    assert pattern_block("in", block_size=999).patterns.tolist() == reads


@pytest.mark.parametrize("first", [b"@property", b"> quoted", b" the ", b" ", b"\0", b"{}"])
def test_any_line_is_a_pattern_on_a_text_index(save, first):
    assert pattern_block(save(first + b"\nx\n"), "bytes").patterns.tolist() == [first, b"x"]


def test_a_name_or_option_makes_fasta_on_a_text_index(save):
    assert patterns(save(CLEAN["fasta"], "p.FA.gz"), "bytes") == WANTED
    assert patterns(save(CLEAN["fastq"]), "bytes", format="fastq") == WANTED


@pytest.mark.parametrize("content", [b"", b"\n\r\n", b"\xef\xbb\xbf", b"\xff\xfe", gz(b"")])
@pytest.mark.parametrize("alphabet", ["dna", "bytes"])
def test_an_empty_pattern_file(save, content, alphabet):
    assert patterns(save(content), alphabet) == patterns(save(content, "p.fq"), alphabet) == []


@pytest.mark.parametrize(
    ("content", "format", "alphabet"),
    [
        ("> To be or not\n\nThat is the question\nand so on\n", "text", "bytes"),
        ("> Shall we meet?\nYes\n", "text", "bytes"),
        (">From the list\n>and more\n", "text", "bytes"),
        ("@property\ndef name(self):\n+1\n", "text", "bytes"),
        ('{"name": "a package"}\n', "text", "bytes"),
        (">a\nAC------..--GT\n", "fasta", "dna"),
        (">a\nNNNN\n", "fasta", "dna"),
        (">a\nACGTRYKMSWBDHVN\n", "fasta", "dna"),
        (">a\nMKV\n", "fasta", "protein"),
        ("> a\nmkvlaagivg LLLAQPEFSW*\n", "fasta", "protein"),
        pytest.param(">a " + "x " * 50_000 + "\nMKVLE\n", "fasta", "protein", id="long header"),
        pytest.param(f"@a\n{'A' * 99_999}\n+\n{'I' * 99_999}", "fastq", "dna", id="long read"),
        pytest.param('{"text": "' + "x" * 99_999 + '"}', "jsonl", "bytes", id="long json"),
    ],
)
def test_guesses(save, content, format, alphabet):
    reader = RecordReader([save(content)], block_size=1000)
    assert reader.alphabet == alphabet
    unpack(reader)
    assert (reader.formats, reader.encodings) == ((format,), ("utf-8",))


def test_kept_entries_are_unchanged(save):
    entries = [b"@a x\r\nAC\r\nG\r\n+a\r\nIII\r\n", b"@e\n\n+\n\n", b"@b\nT\n+\nI\n"]
    block = pattern_block(save(b"\n".join(entries).rstrip()), writers=[EntryWriter(print)])
    assert block.entries.tolist() == entries
    rejoined = PatternBlock.join([block.slice(2, 3), block.slice(0, 1)])
    assert rejoined.entries.tolist() == [entries[2], entries[0]]
    assert rejoined.names.tolist() == [b"b", b"a"]
    assert pattern_block("in").entries is None


def test_arguments():
    warnings = []
    block = patterns_from_arguments([b" AC ", b"", b"AN"], alphabet="dna", warn=warnings.append)
    assert block.patterns.tolist() == block.names.tolist() == [b"AC", b"", b"AN"]
    assert len(warnings) == 1 and "pattern 3: 'AN'" in warnings[0]
    assert patterns_from_arguments([b" a "], alphabet="bytes").patterns.tolist() == [b" a "]


@pytest.mark.parametrize("form", FORMS)
def test_bed(save, form):
    bed = b"# c\nbrowser hide all\ntrack name=x\na b\t0\t5\tn\t0\t+\nc  3 3\ntrack\t1\t2\n"
    regions = [region[:3] for part in read_bed_rows(save(FORMS[form](bed))) for region in part]
    assert regions == [(b"a b", 0, 5), (b"c", 3, 3), (b"track", 1, 2)]


def test_printable():
    assert printable(b"\xc3\xa9 \t\n\r\\\x1b[0m\xff\xc2\x9b") == r"é \t\n\r\\\x1b[0m\xff\xc2\x9b"
    assert printable("a\udcff\ud800") == r"a\xff\xed\xa0\x80"
