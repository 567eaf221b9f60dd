"""Zip and tar archives as folders, and spreadsheets as tables."""

import os
import random
import sys
import tarfile
import threading
import zipfile

import pytest

from streamfm.budget import Budget
from streamfm.errors import InputError, MemoryBudgetError, UsageError
from streamfm.inputs import RecordBlock
from streamfm.inputs.allowance import PatternAllowance
from streamfm.inputs.files import FileShare, archives

from .support import (
    ARCHIVES,
    TABLES,
    RecordReader,
    gz,
    heard,
    patterns,
    peak_memory,
    records,
    split,
    tarred,
    texts_of,
    unpack,
    workbook,
    zipped,
)

GENOMES = {"g/a.fna": b">a\nACGT\n", f"g/{'é' * 80}.fna.gz": gz(b">b\nGGCC\n>c\nTT\n")}
WANTED = [(b"a", b"ACGT"), (b"b", b"GGCC"), (b"c", b"TT")]
NCBI = {
    "README.md": "# NCBI Datasets\n",
    "md5sum.txt": "0f  x\n",
    "ncbi_dataset/data/assembly_data_report.jsonl": '{"accession": "GCF_1"}\n' * 50_000,
    "ncbi_dataset/data/GCF_1/GCF_1_genomic.fna": ">a\nACGT\n",
    "ncbi_dataset/data/GCF_1/genomic.gff": "##gff-version 3\n",
    "ncbi_dataset/data/GCF_1/sequence_report.jsonl": '{"length": 4}\n',
    "ncbi_dataset/data/data_summary.tsv": "Name\tSize\nx\t4\n",
    "ncbi_dataset/data/dataset_catalog.json": '{\n"assemblies": []}\n',
}
each_archive = pytest.mark.parametrize("pack", ARCHIVES.values(), ids=ARCHIVES)


def files_of(*paths, **options):
    return RecordBlock.join(list(RecordReader(paths, **options))).fields["file"].tolist()


@each_archive
@pytest.mark.parametrize("block_size", [7, 1 << 20])
def test_an_archive_is_a_folder(save, pack, block_size):
    save(pack(GENOMES))
    assert heard(records, "in", block_size=block_size, encoding="cp1252") == (WANTED, "")
    first, second = (f"in/{name}".encode() for name in GENOMES)
    assert files_of("in") == [first, second, second]
    assert patterns("in", block_size=block_size) == WANTED
    assert records("in", exclude="*.gz") == records("in", include="g/a.*") == WANTED[:1]
    with pytest.raises(InputError, match="no file in it matches --include x"):
        records("in", include="x")
    assert os.listdir() == ["in"]


@each_archive
def test_texts_and_tables_in_an_archive(save, pack):
    save(pack({"./a.txt": "one\ntwo\n", "../b": "é".encode("utf-16")}))
    assert sorted(records("in")) == [(b"in/../b", "é".encode()), (b"in/a.txt", b"one\ntwo\n")]
    assert (b"in/a.txt:2", b"two") in records("in", format="lines")
    save(pack({f"{kind}": TABLES[kind]([{"q": kind}]) for kind in ["csv", "jsonl", "parquet"]}))
    assert texts_of(records("in", field="q")) == [b"csv", b"jsonl", b"parquet"]


@each_archive
def test_an_archive_from_a_pipe_or_a_url(save, pack, http_server):
    long = bytes(random.Random(0).choices(b"ACGT", k=300_000))
    content = pack({**GENOMES, "z?.fa": b">z\n" + long})
    os.mkfifo("fifo")
    (writer := threading.Thread(target=save, args=[content, "fifo"])).start()
    assert records("fifo", block_size=999) == [*WANTED, (b"z", long)]
    writer.join()
    (http_server.folder / "x").write_bytes(content)
    assert files_of(f"{http_server.url}/x?secret")[-1] == f"{http_server.url}/x/z?.fa".encode()


@pytest.mark.parametrize("pack", [None, zipped, tarred])
@pytest.mark.parametrize("options", [{}, {"alphabet": "dna"}, {"format": "fasta"}])
def test_a_download_from_ncbi(save, pack, options):
    for name, content in NCBI.items() if pack is None else ():
        save(content, f"in/{name}")
    found, said = heard(records, save(pack(NCBI)) if pack else "in", **options)
    assert found == WANTED[:1] and said.startswith("in: side files are left out (7): ")


def test_tables_beside_sequences_are_left_out_unless_they_are_the_data(save):
    save(">a\nACGT\n", "d/a.fa")
    save("text,kind\nGG,x\n", "d/samples.csv")
    found, said = heard(records, "d")
    assert found == WANTED[:1] and "(1): samples.csv" in said
    assert texts_of(records("d", field="text", alphabet="dna")) == [b"ACGT", b"GG"]
    save('{"text": "words"}\n' * 70_000, "d/corpus.jsonl")
    with pytest.raises(InputError, match="looks like text"):
        records("d")


def test_archives_in_a_folder(save):
    save(zipped({"a.fna": ">a\nACGT\n", "a.faa": ">p\nMKVLE\n"}), "d/1.zip")
    save(gz(tarred({"b.fna": ">b\nGGCC\n>c\nTT\n"})), "d/2.tgz")
    save("Read me.", "d/README")
    assert records("d", include="*.fna") == records("d", exclude="*.faa") == WANTED
    assert records("d", include="*.tgz") == WANTED[1:]
    with RecordReader(["d"], include="*.fna") as reader:
        share = FileShare(reader.listed, os.getcwd(), reader.model, reader.alphabet)
    assert share.is_visible() and unpack(RecordReader(share, include="*.fna")) == WANTED
    assert records(*reader.listed[:1], include="*.fna") == WANTED[:1]
    save(">x\nAA\n", "d/x.fna")
    assert records("d", include="*.fna") == [(b"x", b"AA")]
    assert "archives in it are read too" in heard(records, "d", exclude="*.faa")[1]


def test_format_text_takes_the_bytes_of_an_archive(save):
    content = tarred({"a": "text"})
    found, said = heard(records, save(content), format="text")
    assert found == [(b"in", content)] and "To read its members" in said
    assert heard(records, "in", format="text", encoding="utf-8") == (found, "")


def test_links_and_repeated_members(save):
    def link(info):
        info.type, info.linkname = tarfile.SYMTYPE, save("secret", "outside")
        return info

    found, said = heard(records, save(tarred([("a", "old"), ("b", link), ("a", "new")])))
    assert found == [(b"in/a", b"new")] and "its member b is a link" in said


def test_members_that_show_no_alphabet(save):
    members = {"0": "", "1.fa": ">e\n" * 30_000 + "AC\n", "2.fa": ">a\nACGT\n"}
    assert texts_of(records(save(tarred(members)), block_size=999))[-2:] == [b"AC", b"ACGT"]


@each_archive
def test_nesting_has_a_limit(save, pack):
    content = pack({"x": pack({"y": pack(GENOMES)})})
    assert records(save(content)) == WANTED and files_of("in")[0] == b"in/x/y/g/a.fna"
    with pytest.raises(InputError, match="nested more than 3 deep"):
        records(save(pack({"w": content})))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_members_have_a_limit(save, pack, monkeypatch):
    save(pack({str(number): "a" for number in range(3000)}))

    def refuse():
        with pytest.raises(MemoryBudgetError, match=r"list of its members.*--memory"):
            records("in", window_limit=1 << 20, block_size=1 << 16)

    records(save("a", "warm"))
    assert peak_memory(refuse) < (16 << 20) + (1 << 20)  # beside the table of names
    monkeypatch.setattr(archives, "MOST_MEMBERS", 100)
    with pytest.raises(InputError, match="more than 100 members"):
        records("in")


def test_growth_has_a_limit(save, monkeypatch):
    huge = tarfile.TarInfo("huge")
    huge.size = 1 << 40
    with pytest.raises(InputError, match="unpacks to more than 10,000 times its size"):
        records(save(gz(huge.tobuf())))
    monkeypatch.setattr(archives, "_FREE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="unpacks to more than"):
        records(save(zipped({"a.gz": gz(b"a" * (1 << 20)) * 50})))


def test_a_large_member_is_streamed(save):
    records(save(">a\nA"))
    for pack in zipped, lambda members: gz(tarred(members)):
        save(pack({"a.fa": b">a\n" + b"ACGT" * (15 << 20)}))
        sizes = []
        peak = peak_memory(lambda: sizes.extend(len(b.text) for b in RecordReader(["in"])))  # noqa: B023
        assert sum(sizes) == 60 << 20 and peak < 45 << 20


def test_a_tar_that_is_cut_short_or_damaged_is_refused(save):
    content = tarred({"a": "x" * 600, "b": "y"})
    for damaged in [
        *(content[:size] for size in (300, 512, 700, 1536, 1600, 2048, 2560)),
        content[:1540] + b"\x55" + content[1541:],
        content + content,
    ]:
        with pytest.raises(InputError, match=r"^in: the archive is damaged"):
            records(save(damaged))


def test_zips_that_cannot_be_read(save):
    content = zipped({"a": "some text"}, zipfile.ZIP_STORED)
    flags = content.index(b"PK\1\2") + 8
    for data, message in [
        (content.replace(b"some", b"same"), "damaged.*CRC"),
        (content[:flags] + b"\1" + content[flags + 1 :], "its member a is encrypted"),
        (zipped({"a": "x"}, zipfile.ZIP_BZIP2), "other than deflate"),
        (zipped({"[Content_Types].xml": "", "_rels/.rels": ""}), "an office document"),
    ]:
        with pytest.raises(InputError, match=f"^in: .*{message}"):
            records(save(data))


def test_entries_are_copied_from_one_member_only(save):
    assert split(save(zipped({"a": ">a\nAC\n"})), lambda _: [True], "dna") == b">a\nAC\n"
    with pytest.raises(UsageError, match="several members"):
        split(save(zipped(GENOMES)), lambda _: [True], "dna")


PRIMERS = [["Order 7"], [], ["Name", "Sequence", "Tm"], [101, "GGC GAC", 58.5], ["a,b", "ACGT", 60]]


@pytest.mark.parametrize("name", ["primers.xlsx", "in"])
def test_a_sheet_is_read_as_its_csv(save, name):
    save(workbook([], PRIMERS), name)
    assert heard(patterns, name) == ([(b"101", b"GGCGAC"), (b"a,b", b"ACGT")], "")
    assert patterns(name, "bytes", field="tm", encoding="cp1252") == [(b"58.5",) * 2, (b"60",) * 2]
    assert records(name, field="Name") == [
        (f"{name}:{n}".encode(), t) for n, t in [(4, b"101"), (5, b"a,b")]
    ]
    assert split(name, lambda _: [False, True], "dna").endswith(b'Tm\r\n"a,b",ACGT,60\r\n')


def test_a_sheet_of_one_column_that_starts_anywhere(save):
    found, said = heard(patterns, save(workbook({"C3": "ACGT", "C5": "GGCC"}, PRIMERS)))
    assert (
        texts_of(found) == [b"ACGT", b"GGCC"] and "first sheet, 'S0', is read, and not S1" in said
    )


def test_a_sheet_as_metadata(save):
    table = save(workbook([["Table 1"], ["genome", "year"], ["a", 2020]]), "t.xlsx")
    [block] = RecordReader([save(">a\nACGT\n")], metadata=table)
    assert block.fields["year"].tolist() == [b"2020"]


def test_sheets_that_are_refused(save, monkeypatch):
    with pytest.raises(InputError, match="Delete stray cells"):
        patterns(save(workbook({"A1": "ACGT", "XFD1048576": 1})))
    with pytest.raises(MemoryBudgetError, match="the spreadsheet takes 16 MiB"):
        patterns(save(workbook({"A1": "ACGT", "Z20000": 1})), window_limit=1 << 20)
    with pytest.raises(InputError, match="spreadsheet is damaged"):
        patterns(save(zipped({"xl/workbook.xml": "<"}), "damaged"))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match="the extra 'excel'"):
        patterns("in")


def test_a_large_sheet_is_allowed_for_in_the_budget(save):
    allowance = PatternAllowance(save(workbook({"A1": "ACGT", "Z20000": 1})), Budget(1 << 28))
    assert allowance.taken > 7 << 20
    assert texts_of(patterns("in", window_limit=allowance.window_limit))[0] == b"ACGT"
