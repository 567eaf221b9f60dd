"""The output of the commands for differences, fields, records and primers."""

import json

import pytest

from tests.cli.conftest import save


@pytest.fixture
def people(cli, tmp_path):
    rows = [
        ("a", "Ada met Babbage", 'x"\t<y>'),
        ("b", "Adam met Byron", ""),
        ("c", "Ada, Byron", "z"),
    ]
    lines = (json.dumps({"id": id_, "text": text, 'the "url"': url}) for id_, text, url in rows)
    (tmp_path / "people.jsonl").write_text("\n".join(lines))
    assert cli("""build people.jsonl -o people.sfm --keep 'the "url"' --store-text""").code == 0


def test_fields_stay_text(cli, people):
    command = """locate people.sfm -w -e Ada --show 'the "url"' --show record"""
    assert cli(command).out == 'a\t0\t3\tAda\t0\t.\tx"\\t<y>\ta\nc\t0\t3\tAda\t0\t.\tz\tc\n'
    first = json.loads(cli(f"{command} --json").out.splitlines()[0])
    assert first["fields"] == {'the "url"': 'x"\t<y>', "record": "a"}


@pytest.mark.parametrize(
    ("options", "out"),
    [
        ("-e Ada --not Byron", "a\n"),
        ("-e Ada -e Byron --all -w --json", '{"record": "c"}\n'),
        ("--regex -e 'B[a-z]+n$' --max-records 1", "b\n"),
        ("-e Babbige --edits 1 --count", "1\n"),
        ("-e nobody --count --json", '{"records": 0}\n'),
        ("/dev/null --count", "0\n"),
        ("-e met --count --by file", "people.jsonl\t2\n"),
    ],
)
def test_find(cli, people, options, out):
    assert cli(f"find people.sfm {options}").out == out


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("find people.sfm -e a --by file", "give count too"),
        ("count people.sfm -e a --by fiel", "did you mean 'file'"),
        ("count people.sfm -e '(' --regex", "missing )"),
        ("count people.sfm -e a --regex --edits 1", "give one or the other"),
        ("count people.sfm -e a --estimate -w", "--whole-words applies only to a plain count"),
        ("locate people.sfm -e a --where file", "write FIELD=GLOB"),
        ("amplicons people.sfm --forward A --reverse C", "only DNA has amplicons"),
        ("find people.sfm -e a --best", "No such option"),
        ("find people.sfm -e a --count --by ''", "has no field"),
        ("amplicons people.sfm --forward A", "both --forward and --reverse"),
    ],
)
def test_refusals(cli, people, command, words):
    result = cli(command)
    assert (result.code, result.out) == (2, "") and words in result.err


@pytest.mark.parametrize("command", ["count", "locate", "find", "screen -k 2", "count --by file"])
def test_a_where_that_no_record_passes_brings_a_warning(cli, people, command):
    for value, warns in ("d", True), ("c", False):
        result = cli(f"{command} people.sfm -e Babbage --where record={value}")
        assert (result.code, "no record passes --where" in result.err) == (0, warns)


def test_other_searches_that_cannot_find_anything_say_so(cli, people, tmp_path):
    (tmp_path / "site.fa").write_text(">site\nGGCCGACCTGTCGCTGACGCAGG\n")
    cli("build site.fa -o site.sfm")
    assert "--degenerate" in cli("locate site.sfm -e GACCTGTCGCNGG --edits 1 --exact-end 3").err
    assert "their codes" in cli("amplicons site.sfm --forward GGCCX --reverse CCTG").err
    assert "shorter than" in cli("matches people.sfm -e 'Ada met' --min-length 3 --words").err
    product = cli("""amplicons site.sfm --forward "5'-GGCC GAC-3'" --reverse CCTGCG""").out
    assert product == "site\t0\t23\tGGCCGAC/CCTGCG\t0\t+\n"


def test_a_second_id_field_brings_a_warning(cli, people):
    result = cli("count people.sfm people.jsonl --id-field text --id-field id")
    assert result.out == "a\t1\nb\t1\nc\t1\n" and "only the last, 'id', is used" in result.err


@pytest.mark.parametrize("padding", [0, 1 << 21], ids=["short", "several chunks"])
def test_a_whole_file_as_one_pattern(cli, folder, padding):
    essay = "-" * padding + "so the\r\ncat sat\n\nstill"
    save({"texts/essay.txt": essay, "texts/other.txt": "no such\nwords here\n", "texts/none": ""})
    assert cli("build notes -o words.sfm --normalize").code == 0
    found = cli("matches words.sfm texts/essay.txt --pattern-format text --words --min-length 3")
    assert found.rows == [["texts/essay.txt", "3", "14", "1"]]
    split = cli("screen words.sfm texts --pattern-format text --words -k 3 --matched copies")
    assert [row[:3] for row in split.rows] == [
        ["texts/essay.txt", "3", "1"],
        ["texts/none", "0", "0"],
        ["texts/other.txt", "2", "0"],
    ]
    copies = {path.name: path.read_bytes() for path in (folder / "copies").iterdir()}
    assert copies == {"essay.txt": essay.encode(), "other.txt": b"", "none": b""}


def test_a_whole_file_as_one_sequence(cli):
    save({"bare": "  1 GATTA CAGAT\n 11 TACA\n"})
    assert cli("count dna.sfm bare --pattern-format text").out == "bare\t1\n"
