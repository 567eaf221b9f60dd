"""References, reads and primer lists as people really save them, from the command line."""

import gzip
import random
import struct
from pathlib import Path

import pytest

from tests.cli.conftest import check, save

VECTOR = "GGGCGGCGACCTCGCGGGTT"
FASTA = f">c\n{VECTOR}\n"
GENBANK = "LOCUS c 20 bp DNA\nORIGIN\n 1 gggcggcgac ctcgcgggtt\n//\n"
EMBL = "ID   c; SV 1; linear; DNA; 20 BP.\nSQ   Sequence 20 BP;\n gggcggcgac ctcgcgggtt 20\n//\n"
BED = {"b": "c\t0\t8\tgeneA\t0\t-\nc\t0\t8\tgeneB\t0\t+\n"}


def reads(*pairs):
    return "".join(f"@{name}\n{read}\n+\n{'I' * len(read)}\n" for name, read in pairs)


DIRTY, CLEAN = [("a/1", VECTOR), ("a/2", "A" * 20)], [("b/1", "C" * 20), ("b/2", "AC" * 10)]
PAIRS = {"p.fq": reads(*DIRTY, *CLEAN)}
MATES = {"1.fq": reads(DIRTY[0], CLEAN[0]), "2.fq": reads(DIRTY[1], CLEAN[1])}
#: The files, the commands, the last one's output or exit code, and words in the messages.
CASES = {
    "GenBank": ({"v": GENBANK}, "build v -o x; extract x c", FASTA),
    "GenBank with a version": (
        {"v": GENBANK.replace("ORIGIN", "VERSION c.2\nORIGIN")},
        "build v -o x; info x --records",
        "c.2\t20\n",
    ),
    "EMBL": ({"v": EMBL}, "build v -o x; info x --records", "c.1\t20\n"),
    "2bit": ({"v": struct.pack("<4I", 0x1A412743, 0, 1, 0)}, "build v -o x", 1, "twoBitToFa"),
    "SAM": ({"s": "@HD\tVN:1.6\n"}, "screen g s -k 5", 1, "samtools fastq"),
    "wrapped qualities": ({"r": "@r\nGGGCGGCG\n+\nIIII\n@III\n"}, "count g r", "r\t1\n"),
    "a stray line": (
        {"n.fq": "nohup: ignoring input\n" + reads(*CLEAN)},
        "screen g n.fq -k 5 --unmatched u",
        1,
        "line 1",
    ),
    "a title": ({"t.txt": f"My vector\n{FASTA}"}, "build t.txt -o x", 1, "line 1", "--format"),
    "no header": (
        {"t": "GGGCGGCGAC\nCTCGCGGGTT\n"},
        "build t -o x --alphabet dna; locate x -e GACCTC",
        "t\t7\t13\tGACCTC\t0\t+\n",
    ),
    "comments": ({"v.fa": f">c\n;a cat\n# tag\n{VECTOR}\n"}, "build v.fa -o x; extract x c", FASTA),
    "silk": (
        {"s.faa": ">silk\nGAGAGSGAGAGSGAGAGY\n"},
        "build s.faa -o x; count x -e GAGSG",
        "GAGSG\t2\n",
    ),
    "side files": (
        {"d/g.fa": FASTA, "d/g.fa.fai": "c\t20\t3\t20\t21\n", "d/._g.fa": "\0", "d/README": "Hi"},
        "build d -o x; info x --records",
        "c\t20\n",
        "side files are left out (3)",
    ),
    **{
        f"primers {number}": ({"p": table}, "count g p", "fwd\t1\n")
        for number, table in enumerate(
            [
                "name,sequence\nfwd,GGCGACCTCG\n",
                "fwd\tGGCGACCTCG\n",
                "My order\nname;sequence;scale\nfwd;GGCGACCTCG;25\n",
            ]
        )
    },
    "two columns of primers": (
        {"p": "name,fwd,rev\nx,GGCGACCTCG,AACCCGCGAG\n"},
        "count g p; count g p --field rev --both-strands",
        "x\t1\n",
        "fwd",
        "--field",
    ),
    "spaces and ends": (
        {"p": "GGC GAC CTC\n5'-GGCGACCTCG-3'\n"},
        "count g p",
        "GGC GAC CTC\t1\n5'-GGCGACCTCG-3'\t1\n",
    ),
    "spaces in an argument": ({}, "count g -e 'GGC GAC CTC'", "GGC GAC CTC\t1\n"),
    "a code": ({}, "count g -e GGCGAYCTCG", "GGCGAYCTCG\t0\n", "--degenerate"),
    "a code, allowed": ({}, "count g -e GGCGAYCTCG --degenerate", "GGCGAYCTCG\t1\n"),
    "a read with an N": ({"r": reads(("r", "GGGCGN"))}, "screen g r -k 5", "r\t2\t1\t0.5000\n"),
    "pairs": (
        PAIRS,
        "screen g p.fq -k 20 --interleaved",
        "a/1\t2\t1\t0.5000\nb/1\t2\t0\t0.0000\n",
    ),
    "pairs, kept so": (PAIRS, "screen g p.fq -k 20 --interleaved --unmatched -", reads(*CLEAN)),
    "pairs, split": (
        PAIRS,
        "screen g p.fq -k 20 --interleaved --matched m --matched -",
        reads(DIRTY[1]),
    ),
    "pairs, judged by their sum": (
        PAIRS,
        "screen g p.fq -k 5 --interleaved --min-fraction 0.5 --matched /dev/stdout",
        reads(*DIRTY),
    ),
    "pairs, unannounced": (
        PAIRS,
        "screen g p.fq -k 20 --unmatched -",
        reads(DIRTY[1], *CLEAN),
        "--interleaved",
    ),
    "mates, interleaved": (MATES, "screen g 1.fq --mate 2.fq -k 20 --unmatched -", reads(*CLEAN)),
    "mates out of step": (
        {"1": reads(("S.1", "A"), ("S.2", "C")), "2": reads(("S.2", "A"), ("S.1", "C"))},
        "screen g 1 --mate 2 -k 1 --unmatched -",
        "",
        "the same reads in the same order",
    ),
    "strands and names": (
        BED,
        "extract g --bed b --stranded --names",
        ">geneA\nCGCCGCCC\n>geneB\nGGGCGGCG\n",
    ),
    "names alone": (
        BED,
        "extract g c:1-2 --bed b --names",
        ">c:1-2\nGG\n>geneA\nGGGCGGCG\n>geneB\nGGGCGGCG\n",
    ),
    "strands of stored text": (
        {"v.fa": ">c\nAcgtRYNkmACGTACGTACGT\n", "b": "c\t0\t9\tx\t0\t-\nc\t2\t2\tx\t0\t-\n"},
        "build v.fa -o x --store-text; extract x --bed b --stranded --json",
        '{"region": "c:1-9", "text": "kmNRYacgT"}\n{"region": "c:3-2", "text": ""}\n',
    ),
    "a reverse row past the end": (
        {"b": f"c\t0\t{10**17}\tx\t0\t-\n"},
        "extract g --bed b --stranded",
        1,
        "has 20 symbols",
    ),
}


@pytest.fixture(autouse=True)
def vector(cli):
    save({"g.fa": FASTA})
    assert cli("build g.fa -o g").code == 0


@pytest.mark.parametrize("case", CASES)
def test_the_right_value(cli, case):
    check(cli, *CASES[case])


def test_a_long_region_on_the_reverse_strand(cli):
    text = "".join(random.Random(6).choices("ACGT", k=150_000))
    reverse = text[7:149_990][::-1].translate(str.maketrans("ACGT", "TGCA"))
    lines = "".join(f"{reverse[at : at + 60]}\n" for at in range(0, len(reverse), 60))
    files = {"r.fa": f">r\n{text}\n", "b": "r\t7\t149990\tlong\t0\t-\nr\t0\t3\tnext\t0\t.\n"}
    expected = f">long\n{lines}>next\n{text[:3]}\n"
    check(cli, files, "build r.fa -o r; extract r --bed b --stranded --names", expected)


def test_bgzip_output_is_blocks_that_state_their_size(cli):
    entries = reads(*((f"r{number}", VECTOR) for number in range(4000)))
    check(cli, {"r.fq": entries}, "screen g r.fq -k 5 --no-rows --matched o.fq.bgz", "")
    data, blocks = Path("o.fq.bgz").read_bytes(), []
    while data:
        assert data[12:16] == b"BC\2\0"
        size = int.from_bytes(data[16:18], "little") + 1
        blocks.append(gzip.decompress(data[:size]))
        data = data[size:]
    assert b"".join(blocks).decode() == entries
    assert len(blocks) > 2 and max(map(len, blocks)) <= 1 << 16 and (blocks[-1], size) == (b"", 28)
