"""Warnings, refusals and limits: each names the file, the line and the cause."""

import pytest

from streamfm.errors import InputError, MemoryBudgetError, UsageError
from streamfm.inputs import checks, read_bed_rows

from .support import COMPRESSORS, RecordReader, bgzip, gz, patterns, peak_memory, records, unpack

DNA, PROTEIN = "ACGT" * 30, "MKVLAEFPQI" * 12


def warned(read, *arguments, **options):
    warnings = []
    result = read(*arguments, warn=warnings.append, block_size=5, **options)
    assert len(warnings) == 1
    return result, warnings[0]


def test_unmatchable_patterns(save):
    found, warning = warned(patterns, save("acgu\n\nACGT\tTTGA\nACNT\n GG \nx\x1b\n"))
    assert [text for _, text in found] == [b"acgu", b"ACGT\tTTGA", b"ACNT", b"GG", b"x\x1b"]
    assert warning.startswith("3 patterns") and r"in, line 3: 'ACGT\tTTGA'" in warning
    assert "1 pattern has" in warned(patterns, save("MKV*\nMK,3\n"), "protein")[1]


def test_gaps(save):
    found, warning = warned(records, save(">a-1\nAC\nG--T\n>b\nA..C\n"))
    assert found == [(b"a-1", b"ACG--T"), (b"b", b"A..C")]
    assert "in, line 3: alignment gaps" in warning


def test_odd_characters_in_a_sequence(save):
    found, warning = warned(records, save(">a\nAC\u200bGT\n"))
    assert found == [(b"a", "AC\u200bGT".encode())] and "line 2" in warning


@pytest.mark.parametrize("content", [b"caf\xe9 au lait", b"caf\xc3"])
def test_not_utf8(save, content):
    found, warning = warned(records, save(content), save(content, "again"))
    assert found[0] == (b"in", content) and "--encoding" in warning
    assert warned(patterns, "in", "bytes") == ([(content, content)], warning)
    reader = RecordReader(["in"], encoding="cp1252")
    assert unpack(reader) == [(b"in", content.decode("cp1252").encode())]
    assert reader.encodings == ("cp1252",)


def test_json_lines_taken_whole_on_a_text_index(save):
    assert "--pattern-format" in warned(patterns, save('{"pattern": "a"}'), "bytes")[1]


def test_duplicate_names(save):
    found, warning = warned(records, save(">\x1b\nA\n"), save(">b\nC\n>\x1b\nG\n>b\nT\n", "two"))
    assert len(found) == 4 and r"two, line 3: duplicate record name '\x1b'" in warning


def test_names_past_those_remembered_are_still_compared_with_them(save, monkeypatch):
    monkeypatch.setattr(checks, "NAMES_REMEMBERED", 8)
    save("".join(f">{number}\nA\n" for number in [*range(500), 7]))
    assert "line 1001: duplicate record name '7'" in warned(records, "in")[1]


@pytest.mark.parametrize("read", [records, patterns])
@pytest.mark.parametrize("codec", COMPRESSORS)
def test_truncated_or_damaged(save, read, codec):
    packed = COMPRESSORS[codec](f">a\n{DNA}\n".encode())
    for size in range(12, len(packed)):
        with pytest.raises(InputError, match=r"^in: .* truncated"):
            read(save(packed[:size]))
    for damaged in (packed[:-6] + b"\x55" + packed[-5:], packed + b"trailing rubbish"):
        with pytest.raises(InputError, match=r"^in: .* damaged"):
            read(save(damaged))


@pytest.mark.parametrize("read", [records, patterns])
@pytest.mark.parametrize("block_size", [1, 1 << 20])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("@a\nA\n+\nI\n@b\nACGT\n+\nII\n", "line 5: .*shorter"),
        ("@a\nACGTACG\n+\nI\n@b\nAC\n+\nI\n", "line 1: .*shorter"),
        ("@a\nAC\n+\nIII\n", "line 1: .*longer"),
        ("@a\nA\n+\nI\n@b\nAC\n@c\nA\n+\nI\n", r"line 5: .*no '\+'"),
        ("@a\nA\n+\nI\n@b\nAC", r"line 5: .*no '\+'"),
        ("@a\r\nA\r\n+\r\nI\r\nb\r\n", "line 5: a header that starts with '@'"),
        (f">a\n{DNA}>b\nAC\n", "line 2: .*'>' inside"),
        (f">a\n{DNA}\n\0\0", "line 3: .*zero byte"),
        ('{"text": "A"}\n\n{"text": "A\n', "line 3: malformed JSON"),
        ('{"text": "A"}\n{"text": 5}', "line 2: .*not a string"),
        ('{"text": "A"}\n["A"]', "line 2: .*not an object"),
        ('{"text": "A"}\n[\n', "line 2: .*JSON array"),
        ('{"text": "A"}\n{"text": "表"}'.encode("cp932"), "line 2: .*--encoding"),
        pytest.param('{"text": "A"}\n' + "[" * 5000, "line 2: .*nested", id="deep"),
        (bgzip(b"BAM\1\0\0\0\0"), "BAM"),
        (b"PK\3\4\x14\0\0\0", "the archive is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "spreadsheet"),
        (b"7z\xbc\xaf\x27\x1c", "an archive. Unpack it"),
        (b"\x89SFM\r\n\x1a\n", "an index"),
        (">a\nACGT\n".encode("utf-16-le"), "--encoding utf-16-le"),
        (">a\nACGT\n".encode("utf-16-be"), "--encoding utf-16-be"),
        (">a\nACGT\n".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_refusals(save, read, block_size, content, message):
    with pytest.raises(InputError, match=f"^in[,:].*{message}"):
        read(save(content), block_size=block_size)


def test_an_archive_can_be_indexed_as_bytes(save):
    assert records(save(b"PK\3\4"), format="text") == [(b"in", b"PK\3\4")]


def test_sequence_without_a_header(save):
    with pytest.raises(InputError, match=r"a\.fa, line 1: a header that starts with '>'"):
        records(save("ACGT\n", "a.fa"))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([f">a\n{DNA}", f">b\n{PROTEIN}"], "1: this looks like protein, but 0 .* DNA"),
        ([f">a\n{DNA}", "Read me."], "1: this looks like text, but 0 .* DNA"),
        (["Read me.", f">a\n{DNA}"], "1: this looks like DNA, but 0 .* text"),
        ([f">a\n{DNA * 999}\n>b\n{PROTEIN}\n>c\nA"], "0, line 3: this looks like protein"),
        ([f">a\n{PROTEIN}\n>b\n{DNA}"], "0, line 3: this looks like DNA"),
    ],
)
def test_mixed_kinds(save, contents, message):
    paths = [save(content, str(number)) for number, content in enumerate(contents)]
    with pytest.raises(InputError, match=f"^{message}.*--alphabet"):
        records(*paths, block_size=50)
    assert len(records(*paths, alphabet="protein")) >= 2
    assert len(records(*paths, format="text")) == len(paths)


@pytest.mark.parametrize(
    "options", [{"format": "bam"}, {"alphabet": "rna"}, {"encoding": "x"}, {"encoding": "hex"}]
)
@pytest.mark.parametrize("read", [records, patterns])
def test_bad_options(save, read, options):
    with pytest.raises(UsageError, match="unknown"):
        read(save("A"), **options)


@pytest.mark.parametrize("line", ["a\t1", "a\t-1\t2", "chrom\tstart\tend", "a\t3\t2", "a,1,2"])
def test_bad_bed(save, line):
    with pytest.raises(InputError, match=r"^in, line 3: "):
        list(read_bed_rows(save(f"a\t1\t2\n\n{line}\n")))


@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        (b"A\n", MemoryBudgetError, "line 2: the pattern is too long"),
        (b">a\nA\n>b\n", MemoryBudgetError, "line 3: the pattern is too long"),
        (b"@a\n", MemoryBudgetError, "line 1: the pattern is too long"),
        (b'{"text": "', MemoryBudgetError, "line 1: the pattern is too long"),
        (b">a\nA\n>", InputError, "line 3: the header is over the limit of 1 MiB"),
    ],
)
def test_too_long_is_refused_before_it_is_read(save, start, error, message):
    patterns(save("A"))  # loads the kernel
    save(gz(start) + gz(b"A" * (1 << 20)) * 200)

    def refuse():
        with pytest.raises(error, match=message):
            patterns("in", longest=1000, block_size=1 << 16)

    assert peak_memory(refuse) < 10 << 20


def test_the_longest_pattern_is_exact(save):
    assert len(patterns(save(">a\nAC\nGT\n"), longest=4)) == 1
    with pytest.raises(MemoryBudgetError):
        patterns("in", longest=3)


def test_the_limit_on_a_json_line(save):
    save(gz(b'{"text": "') + gz(b"A" * (1 << 20)) * 65, "a.jsonl")
    with pytest.raises(InputError, match=r"line 1: .* 64 MiB"):
        records("a.jsonl")


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_memory_does_not_grow_with_a_chromosome_on_one_line(save, codec):
    records(save(">a\nA"))  # loads the kernels
    save(COMPRESSORS[codec](b">a\n") + COMPRESSORS[codec](b"ACGT" * (1 << 18)) * 100)
    sizes = []
    peak = peak_memory(lambda: sizes.extend(len(block.text) for block in RecordReader(["in"])))
    assert sum(sizes) == 100 << 20 and peak < 40 << 20


def test_names_count_towards_the_block_size(save):
    reader = RecordReader([save("\n" * 5000, "x" * 200)], format="lines", block_size=4096)
    assert max(block.names.nbytes for block in reader) < 8192
