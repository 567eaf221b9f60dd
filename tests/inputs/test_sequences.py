"""References, reads and primer lists as they come."""

import pytest

from streamfm.errors import InputError, UsageError
from streamfm.inputs import read_bed_rows
from streamfm.inputs.pairs import interleaved, paired, unpaired

from .support import (
    RecordReader,
    heard,
    parse_patterns,
    patterns,
    patterns_from_arguments,
    records,
    split,
    texts_of,
)

BASES = b"gggcggcgacctcgcgggtt"
PRIMER = b"GGCGACCTCG"
GENBANK = "LOCUS c 20 bp DNA\nORIGIN\n 1 gggcggcgac ctcgcgggtt\n//\n"
EMBL = (
    "ID   X1; SV 2; linear; genomic DNA; STD; PHG; 20 BP.\nXX\nFT   CDS   1..9\n"
    "SQ   Sequence 20 BP;\n     gggcggcgac ctcgcgggtt        20\n//\n"
)


@pytest.mark.parametrize("read", [records, patterns])
@pytest.mark.parametrize("block_size", [1, 4096])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        (GENBANK, b"c"),
        (GENBANK.replace("\n", "\r\n").removesuffix("//\r\n"), b"c"),
        (GENBANK.replace("ORIGIN", "VERSION     NC_1.2  GI:5\nORIGIN"), b"NC_1.2"),
        (GENBANK.replace("ORIGIN", "VERSION     .\nFEATURES\n     ORIGIN\nORIGIN"), b"c"),
        ("GBPHG1.SEQ   Genetic Sequence Data Bank\n\n" + GENBANK, b"c"),
        (EMBL, b"X1.2"),
    ],
)
def test_genbank_and_embl(save, read, block_size, content, name):
    assert heard(read, save(content), block_size=block_size) == ([(name, BASES)], "")


def test_flat_files_tell_their_alphabet_and_can_be_split(save):
    protein = "LOCUS p 4 aa\nORIGIN\n 1 gaga\n//\n"
    for content, alphabet in [(GENBANK, "dna"), (EMBL, "dna"), (protein, "protein")]:
        with RecordReader([save(content)]) as reader:
            assert reader.alphabet == alphabet
    save(protein + GENBANK)
    assert split("in", lambda names: [n == b"c" for n in names], "dna") == GENBANK.encode()
    assert "states a length of 21" in heard(records, save(GENBANK.replace("20", "21")))[1]


SAM = "r\t4\t*\t0\t0\t*\t*\t0\t0\tACGT\tIIII\n"


@pytest.mark.parametrize("read", [records, patterns])
@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("in", GENBANK[:-12], "line 1: the entry is cut short"),
        ("in", GENBANK[:-3] + GENBANK, "line 1: the entry is cut short"),
        ("in", GENBANK + ">b\nACGT\n", "line 5: a LOCUS or ID line was expected"),
        ("in", "LOCUS c 20 bp\nCONTIG join(a:1..20)\n//\n", "'c' has no sequence"),
        ("in", b"\x43\x27\x41\x1a\0\0\0\0", "2bit.*twoBitToFa"),
        ("in", "@HD\tVN:1.6\n" + SAM, "SAM.*samtools fastq"),
        ("r.fq", SAM, "SAM.*samtools fastq"),
        ("in", "CLUSTAL W multiple sequence alignment\n\na ACGT\n", "Clustal"),
        ("in", "# STOCKHOLM 1.0\na ACGT\n//\n", "Stockholm"),
        ("in", " 1 12\na         ACGTACGTACGT\n", "PHYLIP"),
        ("in", "H\tVN:Z:1.0\nS\t1\tACGT\n", "GFA"),
        ("in", b"\t\0\0\0\x0eSnapGene\0", "SnapGene"),
        ("g.fa", "version https://example.org/spec/v1\noid sha256:0f\n", "git lfs pull"),
        ("n.fq", "nohup: ignoring input\n@r\nACGT\n+\nIIII\n", "line 1: .*FASTQ .* line 2"),
        ("in", "nohup: ignoring input\n@r\nACGT\n+\nIIII\n", "line 1: .*FASTQ .* line 2"),
        ("n.fq", "nohup: ignoring input\n", "line 1: a header that starts with '@'"),
        ("t.txt", "My vector\n>c\nGGGCGGCGAC\nCTCGCGGGTT\n", "line 1: .*-format"),
        ("t.txt", "My vector\n" + GENBANK, "line 1: .*GenBank"),
        *[
            ("in", f">c\nGGGCGGCGAC\n{line}\nCTCGCGGGTT\n", "line 3: .*neither a header nor")
            for line in ["nohup: ignoring input", "made by a tool", "[main] real time", "@r"]
        ],
    ],
)
def test_refusals(save, read, name, content, message):
    with pytest.raises(InputError, match=f"^{name}[,:].*{message}"):
        read(save(content, name), block_size=7)
    assert len(records(name, format="text")) == 1


def test_prose_and_other_formats_can_still_be_searched_as_text(save):
    for content in [
        "See this:\n> a cat\nsat at a gate\n",
        "LOCUS of control\n",
        "ID   name\n1 a\n",
    ]:
        assert heard(records, save(content)) == ([(b"in", content.encode())], "")
    assert len(records(save(SAM), format="lines")) == len(patterns("in", "bytes")) == 1
    assert records(save(">a\nx: y\n"), format="fasta", alphabet="bytes") == [(b"a", b"x:y")]
    assert "is VCF" in heard(records, save("##fileformat=VCFv4.2\n"))[1]


@pytest.mark.parametrize("line", ["% by a tool", "! note", "// ACGT", "//", "# ACGT", ";ACGT"])
def test_comments_in_fasta_are_dropped(save, line):
    save(f">c\ngggcggcgac\n{line}\nctcgcgggtt\n")
    assert records("in") == patterns("in") == [(b"c", BASES)]


@pytest.mark.parametrize(
    "qualities", ["IIII\n@III", "@I\n+I\n@I\n+I", "II\n@I\nII\n+I", "I\n@IIIIII"]
)
def test_qualities_wrapped_otherwise_than_their_sequence(save, qualities):
    save(f"@r\nACGTACGT\n+\n{qualities}\n@s\nA\n+\n@\n")
    assert records("in") == patterns("in") == [(b"r", b"ACGTACGT"), (b"s", b"A")]


@pytest.mark.parametrize("missing", range(1, 24))
def test_the_next_read_never_passes_for_missing_qualities(save, missing):
    save(f"@a\n{'A' * 30}\n+\n{'I' * (30 - missing)}\n" + "@bb\nACGT\n+\nIIII\n" * 3)
    with pytest.raises(InputError, match=r"line 1: .*qualities are shorter"):
        records("in")


def test_a_sequence_without_a_header(save):
    save("gggcggcgac\r\n 11 ctcgcgggtt\n")
    assert heard(records, "in", alphabet="dna") == ([(b"in", BASES)], "")
    assert "--alphabet dna" in heard(records, "in")[1]


@pytest.mark.parametrize(
    ("name", "sequence", "alphabet", "is_doubted"),
    [
        ("s.faa", "GAGAGSGAGAGSGAGAGY", "protein", False),
        ("s.faa.gz", "GAGAGA", "protein", True),
        ("s.faa", "ACGT" * 50, "dna", True),
        ("s.fna", "MKVLEEF", "protein", True),
        ("s.fna", "RYKMSWRY", "dna", False),
        ("s.fa", "ACGTRYKMSW", "dna", True),
    ],
)
def test_the_name_has_a_say_in_the_alphabet(save, name, sequence, alphabet, is_doubted):
    reader, warning = heard(RecordReader, [save(f">silk\n{sequence}\n", name)])
    with reader:
        assert (reader.alphabet, "--alphabet" in warning) == (alphabet, is_doubted)


def test_a_name_that_disagrees_with_the_content(save):
    for read in [records, patterns]:
        found, warning = heard(read, save("@r\nACGT\n+\nIIII\n", "r.fa"))
        assert found == [(b"r", b"ACGT")] and "named like FASTA, but is read as FASTQ" in warning
    found, warning = heard(patterns, save("ACGT\nGG\n", "p.fa"))
    assert texts_of(found) == [b"ACGT", b"GG"] and "named like FASTA" in warning
    assert "holds sequences" in heard(records, save(">c\nGGGCGGCGAC\n", "g.md"))[1]


@pytest.mark.parametrize("name", ["p.csv", "piped"])
@pytest.mark.parametrize(
    "content",
    [
        "name,sequence\nfwd,GGCGACCTCG\n",
        "name\tsequence\r\nfwd\tGGCGACCTCG\r\n\t\r\n",
        "fwd;GGCGACCTCG\n",
        "GGCGACCTCG,fwd\n",
        "My primers\n\nname;sequence (5'-3');Tm\nfwd;GGCGACCTCG;58,5\n",
        "Order 17,,\nOligo,Gene,Seq\nfwd,ACTB,5'-GGC GAC CTC G-3'\n",
        '"","name","sequence"\n"1","fwd","/5Phos/GGCGACCTCG"\n',
    ],
)
def test_primer_tables(save, name, content):
    assert heard(patterns, save(content, name)) == ([(b"fwd", PRIMER)], "")


def test_a_primer_with_a_slip_is_no_header(save):
    found, warning = heard(patterns, save("a,GGCGACXTCG\nb,GGCGACCTCG\nc,GGCGACCTCG\n"))
    assert [name for name, _ in found] == [b"a", b"b", b"c"] and "line 1" in warning
    assert patterns(save("name,peptide\np,MKVLE\n"), "protein") == [(b"p", b"MKVLE")]


@pytest.mark.parametrize("header", ["", "Name,Sequence\n"])
def test_labelled_oligos_keep_their_rows_and_hide_no_primer(save, header):
    labelled = ["FAM-GGCGACCTCG-BHQ1", "/56-FAM/GGCGA/ZEN/CCTCG/3IABkFQ/", "[6FAM]G*G*CGACCTCG"]
    rows = "".join(f"p{n},{cell}\n" for n, cell in enumerate(labelled))
    found, warning = heard(patterns, save(f"{header}{rows}fwd,GGCGACCTCG\n"))
    assert [name for name, _ in found] == [b"p0", b"p1", b"p2", b"fwd"] and found[3][1] == PRIMER
    assert warning.startswith("3 patterns") and "a label" in warning


def test_a_damaged_first_line_loses_no_entry(save):
    with pytest.raises(InputError, match=r"line 1\b.*a LOCUS or ID line was expected"):
        records(save(" " + GENBANK + GENBANK, "v.gb"))


def test_two_columns_of_sequences(save):
    row = "g,GGCGACCTCG,AACCCGCGAG\n"
    found, warning = heard(patterns, save("gene,fwd,rev\n" + row))
    assert len(found) == 2 and "columns fwd, rev all hold sequences" in warning
    assert "--field" in warning
    both = [(b"g/1", PRIMER), (b"g/2", b"AACCCGCGAG")]
    assert patterns("in", field=["fwd", "rev"]) == patterns("in", field=["2", "3"]) == both
    assert "columns 2, 3" in heard(patterns, save(row))[1]
    assert patterns("in", field=["2", "3"]) == both


def test_primers_are_tidied(save):
    given = ["GGC GAC CTC G", "5'-GGCGACCTCG-3'", "5\u2032 GGCGA\u00a0CCTCG 3\u2032"]
    given = [value.encode() for value in given]
    assert heard(patterns, save(b"\n".join(given))) == ([(name, PRIMER) for name in given], "")
    assert patterns_from_arguments(given, alphabet="dna").patterns.tolist() == [PRIMER] * 3
    assert patterns(save(">p\n5'-GGCGACCTCG-3'\n")) == [(b"p", PRIMER)]
    others = [b"GGC\tGAC", b"fwd GGCGACCTCG", b"3'-GGCG-5'"]
    block, warning = heard(patterns_from_arguments, others, alphabet="dna")
    assert block.patterns.tolist() == others and warning.startswith("3 patterns")
    for line in "GGCGACCTCGCG AACCCGCGAGGT\n", "A GGCGACCTCG\n":
        assert "one sequence" in heard(patterns, save(line))[1]


def test_ambiguity_codes(save):
    warning = heard(patterns, save("GGCGAYCTCG\n"))[1]
    assert "--degenerate" in warning and "a title" not in warning
    assert heard(patterns, save("@r\nACNT\n+\nIIII\n"), allow_codes=True)[1] == ""
    assert "--degenerate" not in heard(patterns, save("ACGT\nmy title\n"), allow_codes=True)[1]


def test_bed_names_and_strands(save):
    save("c\t0\t8\tgeneA\t0\t-\nc\t1\t2\tb c\t0\t.\t1\t2\n")
    assert list(read_bed_rows("in", names=True, stranded=True)) == [
        [(b"c", 0, 8, b"geneA", True), (b"c", 1, 2, b"b c", False)]
    ]
    for option in ["names", "stranded"]:
        with pytest.raises(InputError, match=f"line 1: --{option} needs"):
            list(read_bed_rows(save("c\t0\t8\n"), **{option: True}))


@pytest.fixture(params=[9, 4096])
def reads(save, request):
    async def stream(names):
        path = save(
            "".join(f"@{name}\nACGT\n+\nIIII\n" for name in names.split()), str(hash(names))
        )
        for block in parse_patterns(path, alphabet="dna", longest=9, block_size=request.param):
            yield block

    return stream


async def names_and_warnings(combine, *arguments):
    warnings = []
    names = [n.decode() async for b in combine(*arguments, warnings.append) for n in b.names]
    return names, warnings


@pytest.mark.parametrize(
    ("one", "two", "culprit"),
    [
        ("a/1 b/1", "a/2 b/2", None),
        ("SRR1.1 SRR1.2", "SRR1.1 SRR1.2", None),
        ("a_F b_F", "a_R b_R", None),
        ("SRR1.1 SRR1.2", "SRR1.2 SRR1.1", "'SRR1.2'"),
        ("a/1 b/1 c/1", "a/2 c/2 b/2", "'b/1'"),
        ("a bb", "a b", "'bb'"),
    ],
)
async def test_pairs(reads, one, two, culprit):
    in_turn = [name for pair in zip(one.split(), two.split(), strict=True) for name in pair]
    for names, warnings in [
        await names_and_warnings(paired, [reads(one), reads(two)], ["1", "2"]),
        await names_and_warnings(interleaved, reads(" ".join(in_turn)), "1"),
    ]:
        assert names == in_turn
        assert [f"is {culprit}" in warning for warning in warnings] == [True] * bool(culprit)


async def test_reads_without_mates(reads, save):
    with pytest.raises(InputError, match="number 3, has no mate"):
        await names_and_warnings(interleaved, reads("a/1 a/2 b/1"), "1")
    with pytest.raises(InputError, match="ends at read 1"):
        await names_and_warnings(paired, [reads("a"), reads("a b")], ["1", "2"])

    async def table():
        yield next(parse_patterns(save('{"text": ["A", "C"]}'), alphabet="dna", longest=9))

    with pytest.raises(UsageError, match="several patterns"):
        await names_and_warnings(interleaved, table(), "in")


@pytest.mark.parametrize(
    ("names", "count"), [("a/1 a/2 b/1 b/2", 1), ("x a a", 1), ("SRR1.1 SRR1.2 r1 r2", 0)]
)
async def test_mates_that_were_not_announced(reads, names, count):
    found, warnings = await names_and_warnings(unpaired, reads(names), "1")
    assert found == names.split() and ["--interleaved" in w for w in warnings] == [True] * count
