"""The fields of records: their file, what `keep` names, and their row of `metadata`."""

import datetime
import decimal

import pyarrow as pa
import pytest

from streamfm.errors import InputError, MemoryBudgetError, UsageError
from streamfm.inputs import RecordBlock, Texts
from tests.inputs.support import TABLES, gz, heard, records, unpack

from .support import RecordReader


def fields(*paths, **options):
    reader = RecordReader(paths, **options)
    blocks = list(reader)
    for block in blocks:
        assert tuple(block.fields) == reader.field_names
        assert all(len(values) == len(block.names) for values in block.fields.values())
    joined = RecordBlock.join(blocks).fields
    return {name: [value.decode() for value in values] for name, values in joined.items()}


@pytest.mark.parametrize("block_size", [16, 50, 1 << 20])
def test_every_record_has_its_file_and_description(save, block_size):
    one = save(">a first  one \r\nACGT\n>b\n" + "ACGT" * 30 + "\n>c\tthird\nAC\n", "in/one.fa")
    save(gz(b"@r 1:N:0\nACGT\n+\nIIII\n@s\nAC\n+\nII\n"), "in/two.fq.gz")
    assert fields("in", keep=["description"], block_size=block_size) == {
        "file": [one] * 3 + ["in/two.fq.gz"] * 2,
        "description": ["first  one", "", "third", "1:N:0", ""],
    }
    assert records("in", keep=["description"], block_size=block_size) == records("in")


def test_flat_files_have_descriptions(save):
    genbank = "LOCUS x 4 bp\nDEFINITION  A long\n            gene.\nSOURCE y\n  ORGANISM z\n"
    embl = "ID   y; 4 BP.\nDE   Two\nDE   lines\nSQ   x\n acgt\n//\n"
    found = fields(save(genbank + "ORIGIN\n 1 acgt\n//\n"), save(embl, "e"), keep="description")
    assert found["description"] == ["A long gene.", "Two lines"]


def test_texts_and_normalised_records_have_fields(save):
    assert fields(Texts(["a"]), save("Né é" * 9), normalize=True, block_size=16) == {
        "file": ["texts", "in"]
    }


@pytest.mark.parametrize("kind", TABLES)
def test_kept_values_are_text(save, kind):
    rows = [
        {"text": "a", "year": 2020, "score": 0.5, "host": "é"},
        {"text": "b", "year": None, "score": None, "host": None},
    ]
    path = save(TABLES[kind](rows))
    found, said = heard(fields, path, field="text", keep=["host", "year", "score", "hots"])
    assert list(found.values())[1:] == [["é", ""], ["2020", ""], ["0.5", ""], ["", ""]]
    assert said.startswith("--keep hots: no record has") and "text, year, score, host." in said


def test_nested_values_and_times(save):
    line = '{"text": "a", "m": {"n": 1.50, "ok": true, "tags": ["x", 2]}}'
    found = fields(save(line), keep=["m.n", "m.ok", "m.tags"])
    assert list(found.values())[1:] == [["1.50"], ["true"], ['["x", 2]']]
    columns = {
        "at": pa.array([datetime.datetime(2024, 1, 2, 3, 4, 5)], pa.timestamp("ns")),
        "day": [datetime.date(2024, 1, 2)],
        "share": pa.array([0.1], pa.float32()),
        "price": [decimal.Decimal("1.50")],
    }
    found = fields(save(TABLES["parquet"](pa.table({"text": ["a"], **columns}))), keep=[*columns])
    assert list(found.values())[1:] == [["2024-01-02 03:04:05"], ["2024-01-02"], ["0.1"], ["1.50"]]


@pytest.mark.parametrize("kind", ["csv", "csv with tabs", "parquet", "arrow"])
@pytest.mark.parametrize("block_size", [16, 1 << 20])
def test_metadata_by_name_then_path_then_base_name(save, kind, block_size):
    for name in "abc":
        save(f">{name}1\nACGT\n>{name}2\nACGT\n", f"g/{name}.fa")
    keys = ["a2", "g/a.fa", "b.fa", "lost"]
    table = save(TABLES[kind]([{"key": key, "n": n} for n, key in enumerate(keys)]), "t")
    with RecordReader(["g"], keep=["x"], metadata=table) as reader:
        assert reader.field_names == ("file", "x", "n")
    found, said = heard(fields, "./g", metadata=table, block_size=block_size)
    assert found["n"] == ["1", "0", "2", "2", "", ""]
    assert said.splitlines() == [
        "t: records that have no row, and so get empty fields: 2. The first is 'c1' of ./g/c.fa.",
        "t: keys that match no record and no file: 1. The first is 'lost'.",
    ]


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        ("k,v\na,1\nb,2\na,3\n", InputError, "t, line 4: the key 'a' is repeated"),
        ("k,v\nA,1\n", InputError, "no row matches.* first key is 'A'.* record is 'a' of in"),
        ("k,v\n", InputError, "It has no rows"),
        ("k,v\n,1\n", InputError, "line 2: the first cell is empty"),
        ("k,v\na,1\nb,2\nc,3,4\n", InputError, "line 4: the row has 3 cells"),
        ("k\na\n", InputError, "at least two columns"),
        ("k,v,v\na,1,2\n", InputError, "two columns are named 'v'"),
        ("k,file\na,1\n", UsageError, "a field named 'file' already"),
    ],
)
def test_bad_metadata_is_refused(save, table, error, message):
    with pytest.raises(error, match=message):
        fields(save(">a\nACGT\n"), metadata=save(table, "t"))


def test_long_fields_do_not_swell_a_block(save):
    path, table = save(">a\nAC\n" * 5000), save("k,v\nin," + "x" * 1000, "t")
    blocks = list(RecordReader([path], metadata=table, block_size=1 << 16))
    assert max(block.nbytes for block in blocks) < 1 << 17
    assert unpack(blocks) == [(b"a", b"AC")] * 5000


def test_metadata_counts_against_the_memory_for_reading(save):
    path, table = save(">7\nAC\n"), save("k,v\n" + "".join(f"{n},x\n" for n in range(9000)), "t")
    with pytest.raises(MemoryBudgetError, match="t: the table takes more than the 1 MiB"):
        RecordReader([path], metadata=table, window_limit=1 << 20)
    with RecordReader([path], metadata=table, window_limit=2 << 20) as reader:
        assert reader.window > 1 << 20


def test_the_fingerprint_follows_the_metadata(save):
    path = save(">a\nACGT\n")
    prints = set()
    for table in ["k,v\na,1\n", "k,v\na,22\n"]:
        with RecordReader([path], metadata=save(table, "t")) as reader:
            prints.add(reader.fingerprint)
    assert len(prints) == 2
