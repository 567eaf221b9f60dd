"""`--help`: its groups of options, and its examples, which are run on small files."""

import gzip
import json
import re
import shlex
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamfm.cli.commands import program
from streamfm.cli.runner import exit_code
from tests.cli.conftest import save

COMMANDS = {"": program, **program.commands}
#: These would run for long, so their examples are only parsed. Other tests run them.
PARSED = "streamfm serve", "streamfm compile", "--redis"
BASES = "GATTACAGTGCCAGCAGCCGCGGTAATACGGAGGGTGCAAGCGTTATTAGATACCCTGGTAGTCC" * 40
GENOMES = f">chr1\n{BASES}\n>plasmid\nACGTACGT\n"
READ = f"@read/%d\n{BASES[:40]}\n+\n{'I' * 40}\n"
TEXT = "Ada Lovelace wrote to Babbage that to be or not to be was no question for the engine"
LOG = "10.0.0.1 timeout after 5000 ms"
ROWS = [{"id": id_, "text": TEXT, "url": "u", "source": "s"} for id_ in "ab"]
FILES = {
    "genomes.fa.gz": gzip.compress(GENOMES.encode()),
    "genomes/one.fa": GENOMES,
    "genomes/two.fa": ">chr2\nGATTACA\n",
    "species.csv": "file,species\none.fa,Vibrio\ntwo.fa,Bacillus\n",
    **dict.fromkeys(["primers.fa", "kmers.fa", "genes.fa"], f">probe\n{BASES[:25]}\n"),
    "pairs.tsv": "V4\tGTGYCAGCMGCCGCGGTAA\tGGACTACNVGGGTWTCTAAT\n",
    "reads.fq.gz": gzip.compress((READ % 1).encode()),
    "r1.fq": READ % 1,
    "r2.fq": READ % 2,
    "pairs.fq": READ % 1 + READ % 2,
    "documents/a.jsonl": "\n".join(map(json.dumps, ROWS)),
    **dict.fromkeys(["phrases.txt", "answers.txt", "essay.txt"], TEXT),
    "questions.csv": f"id,question\nq,{TEXT}\n",
    "takedowns.txt": "a\n",
    "logs/a.log": LOG,
    "logs.jsonl": json.dumps({"text": LOG, "date": "2024-06-02", "host": "h"}),
}
BUILDS = [
    "genomes -o genomes.sfm --metadata species.csv",
    "genomes -o host.sfm",
    "documents -o corpus.sfm --keep url --keep source",
    "documents -o benchmark.sfm",
    "documents -o corpus --shard-size 1",
    "logs.jsonl -o logs.sfm --keep date --keep host",
]


def examples(name):
    lines = COMMANDS[name].help.partition("\b")[2].partition("\n\n")[0].splitlines()
    return [line.strip() for line in lines if "streamfm " in line]


@pytest.fixture(scope="module")
def given(tmp_path_factory):
    """A folder with the files and indexes that the examples name."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("given"))
        save(FILES)
        for line in BUILDS:
            assert exit_code(program, ["build", "--quiet", *line.split()]) == 0
    return folder


@pytest.fixture
def placed(given, request):
    """Gives a line whose URLs lead to this test's own servers, with what it needs put there."""

    def place(line):
        if "https://example.org" in line:
            server = request.getfixturevalue("http_server")
            shutil.copytree(given, server.folder, dirs_exist_ok=True)
            line = line.replace("https://example.org", server.url)
        if "s3://bucket" in line:
            bucket, client = map(request.getfixturevalue, ["s3_bucket", "s3_client"])
            pq.write_table(pa.Table.from_pylist(ROWS), "corpus/a.parquet")
            for path in "genomes.sfm", *Path("corpus").iterdir():
                client.upload_file(str(path), bucket, str(path))
            line = line.replace("s3://bucket", f"s3://{bucket}")
        return line

    return place


@pytest.mark.parametrize("line", [line for name in COMMANDS for line in examples(name)])
def test_an_example_works(given, folder, placed, cli, shell, line):
    if any(words in line for words in PARSED):
        _, name, *arguments = shlex.split(line)
        assert program.commands[name].make_context(name, arguments).args == []
        return
    shutil.copytree(given, folder, dirs_exist_ok=True)
    line = placed(line).partition(" | bwa")[0].partition(" > ")[0]
    if output := re.search(r"build .* -o (\S+)", line):
        Path(output[1]).rename("old")
    result = shell(line) if " | " in line else cli(line.removeprefix("streamfm "))
    assert result.code == 0 and "warning" not in result.err, result.err


@pytest.mark.parametrize("name", program.commands)
def test_a_command_has_an_example_and_the_manual_has_its_options(name):
    assert any(f"streamfm {name}" in line for line in examples(name))
    docs = Path(__file__).parents[2] / "docs"
    pages = docs.glob("*.md") if name in ("consume", "serve") else [docs / "cli.md"]
    manual = "".join(page.read_text() for page in pages)
    flags = [flag for option in program.commands[name].params for flag in option.opts]
    assert [flag for flag in flags if flag.startswith("-") and flag not in manual] == []


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("screen", ["Options:", "-k K", "Groups of records:", "--best", "Reading files:"]),
        ("locate", ["--max-hits N", "Differences:", "--best", "machines:", "--memory SIZE"]),
        ("consume", ["--max-wait MS", "Redis:", "--group NAME", "machines:", "--quiet"]),
    ],
)
def test_options_stand_under_their_headings(cli, name, order):
    listed = "Options:" + cli(f"{name} --help").out.partition("Options:")[2]
    places = [listed.index(words) for words in order]
    assert places == sorted(places)
