"""Corpora, benchmarks and logs: tables, fields, and the doubts that are voiced about them."""

import io
import json
import pickle
import random
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamfm.errors import InputError, UsageError
from streamfm.inputs import InputOptions

from .support import (
    TABLES,
    RecordReader,
    gz,
    heard,
    pattern_block,
    patterns,
    patterns_from_arguments,
    peak_memory,
    records,
    split,
    texts_of,
    unpack,
)

SKY = b"Why is the sky blue?"


def questions(path, **options):
    return patterns(path, "bytes", **options)


@pytest.mark.parametrize("name", ["q.csv", "piped"])
@pytest.mark.parametrize(
    "content",
    [
        "id,q\n1,Why is the sky blue?\n",
        "ID,Q\n1,Why is the sky blue?\n",
        '\ufeff"id";"q"\r\n"1";"Why is the sky blue?"\r\n;\r\n',
        "id\tq\tnote, or not\n\n1\tWhy is the sky blue?",
        "sep=,\nMy benchmark,\n\nid,q\n1,Why is the sky blue?,,\n",
        'id, q\n1, "Why is the sky blue?"\n',
    ],
)
def test_a_column_of_a_csv(save, content, name):
    save(content, name)
    assert heard(questions, name, field="q") == heard(records, name, field="q")
    assert heard(questions, name, field="q") == ([(b"1", SKY)], "")


@pytest.mark.parametrize("name", ["q.csv", "piped"])
def test_a_csv_without_a_field_is_whole_lines_with_a_warning(save, name):
    save(b"id,q\n1," + SKY + b"\n", name)
    found, warning = heard(questions, name)
    assert texts_of(found) == [b"id,q", b"1," + SKY]
    assert "columns are: id, q. Choose one with --field" in warning
    assert "columns are: id, q." in heard(records, name)[1]
    assert heard(questions, name, format="lines")[1] == heard(records, name, format="text")[1] == ""


def test_cells_with_line_ends_and_quotes_and_of_any_length(save):
    long = "x" * 200_000
    save(f'q\n"a\n\n""b"""\n5" disk\n{long}\n', "q.csv")
    assert records("q.csv", field="q") == [
        (b"q.csv:2", b'a\n\n"b"'),
        (b"q.csv:5", b'5" disk'),
        (b"q.csv:6", long.encode()),
    ]
    save('q\ta\n"No," she said\t1\n"Open\t2\nlast\t3\n', "q.tsv")
    assert texts_of(records("q.tsv", field="q")) == [b'"No," she said', b'"Open', b"last"]


def test_prose_with_commas_is_no_table(save):
    assert heard(questions, save("Well, this text is short\n"))[1] == heard(records, "in")[1] == ""


def test_columns_by_number(save):
    save("Why?,a\nHow?,b\n", "q.csv")
    assert questions("q.csv", field="1", id_field="2") == [(b"a", b"Why?"), (b"b", b"How?")]
    save("3,Title,sky\n4,Other,blue\n", "labels.csv")
    assert texts_of(records("labels.csv", field="3")) == [b"sky", b"blue"]
    save("0,1,2\na,b,c\n", "numbered.csv")  # as pandas writes columns without names
    assert texts_of(records("numbered.csv", field="1")) == [b"b"]


@pytest.mark.parametrize(
    "first", ["problem,solution", "Type,Question,Source (URL)", '["sky", "blue"]']
)
def test_a_table_without_a_telling_name_is_doubted(save, first):
    save(first + "\n", "piped")
    assert "but it looks like" in heard(questions, "piped")[1]


def test_a_chat_that_mixes_strings_and_parts(save):
    save('{"m":[{"content":"sky"},{"content":[{"type":"text","text":"blue"}]}]}\n')
    found, warning = heard(records, "in", field="m.content.text")
    assert texts_of(found) == [b"blue"] and "Add --field m.content." in warning
    found, warning = heard(records, "in", field=["m.content", "m.content.text"])
    assert (texts_of(found), warning) == ([b"sky\nblue"], "")


@pytest.mark.parametrize(("items", "id_field"), [(2, "data.id"), (11, None)])
def test_an_object_that_wraps_the_entries_is_doubted(save, items, id_field):
    save(TABLES["json"]({"data": [{"id": n, "q": "Why?"} for n in range(items)]}))
    assert "as one entry" in heard(questions, "in", field="data.q", id_field=id_field)[1]


def test_a_json_array(save):
    save('[{"text":"caf\\u00e9"}]')
    assert records("in", field="text") == [(b"in:1", "café".encode())]
    assert "keys are: text." in heard(records, "in")[1]
    assert texts_of(questions(save('["a",\n"b"]'), format="json")) == [b"a", b"b"]
    save('{\n "examples": [\n  {"input": "a"}, {"input": "b"}\n ]\n}\n')
    assert texts_of(questions("in", field="examples.input")) == [b"a", b"b"]


@pytest.mark.parametrize("format", ["json", "parquet"])
def test_memory_does_not_grow_with_an_array_or_a_row_group(save, format):
    rng = random.Random(1)
    save(TABLES[format]([{"text": rng.randbytes(1000).hex()} for _ in range(20_000)]))
    records(save("a", "warm"))  # loads the kernel
    reader = RecordReader(["in"], field="text")
    sizes, arrow = [], [pa.total_allocated_bytes()]

    def read():
        for block in reader:
            sizes.append(len(block.text))
            arrow.append(pa.total_allocated_bytes())

    assert peak_memory(read) + max(arrow) - arrow[0] < 16 << 20
    assert sum(sizes) == 40_000_000


@pytest.mark.parametrize("format", TABLES)
def test_several_fields(save, format):
    save(TABLES[format]([{"n": "x", "q": "Why?", "a": "So."}, {"n": "y", "q": "How?", "a": None}]))
    options = {"field": ["q", "a"], "id_field": "n"}
    assert records("in", **options) == [(b"x", b"Why?\nSo."), (b"y", b"How?")]
    assert questions("in", **options) == [(b"x/1", b"Why?"), (b"x/2", b"So."), (b"y", b"How?")]
    block = pattern_block("in", "bytes", **options)
    bounds, names = block.whole_entries()
    assert (bounds.tolist(), names.tolist()) == ([0, 2, 3], [b"x", b"y"])
    assert block.slice(0, 1).whole_entries()[0].tolist() == [0]
    for wrong in [{"field": ["q", "b"]}, {"field": "q", "id_field": "b"}]:
        with pytest.raises(InputError, match=r"no field 'b'\. The \w+ are: n, q, a\."):
            questions("in", format=format.split()[0], **wrong)


@pytest.mark.parametrize("format", ["jsonl", "json", "parquet", "arrow"])
def test_nested_fields(save, format):
    messages = [{"content": "x"}, {"content": None}, {"content": "y"}]
    save(TABLES[format]([{"a": {"b": "x", "id": 7}, "a.c": "dot", "messages": messages}]))
    assert records("in", field="a.b", id_field="a.id") == [(b"7", b"x")]
    assert texts_of(records("in", field=["a.c", "messages.content"])) == [b"dot\nx\ny"]
    with pytest.raises(InputError, match=r"has parts.*a\.b, a\.id"):
        records("in", field="a")
    with pytest.raises(InputError, match=r"no field 'messages\.text'.*messages\.content"):
        records("in", field="messages.text")


def test_json_that_is_taken_as_text_lists_its_keys(save):
    content = b'{"content":"caf\\u00e9"}'
    found, warning = heard(records, save(gz(content), "k.json.gz"))
    assert found == [(b"k.json.gz", content)]
    assert "keys are: content. Choose one with --field" in warning
    for name in ["l.json", "piped"]:
        for content in ['{"q":"Why?"}', '[\n  {\n    "q": "Why?"\n  }\n]']:
            assert (
                "keys are: q. Choose one with --field" in heard(questions, save(content, name))[1]
            )


def test_missing_values_are_empty_records(save):
    found, warning = heard(records, save(gz(b'{"text":null}\n{"text":"a"}\n'), "n.json.gz"))
    assert texts_of(found) == [b"", b"a"] and "empty: 1. The first is n.json.gz, line 1" in warning
    found, warning = heard(records, save('{"text":"a"}\n{"text":null}\n{"text":NaN}\n{"b":1}\n'))
    assert texts_of(found) == [b"a", b"", b"", b""] and "empty: 3." in warning
    with pytest.raises(InputError, match=r"no field 'text'\. The keys are: id, b\\x1b\."):
        records(save('{"id": 1, "b\\u001b": "A"}', "a.jsonl"))


def test_a_field_that_never_comes_is_refused_early(save, monkeypatch):
    monkeypatch.setattr("streamfm.inputs.formats.rows.SEARCHED", 5)
    save('{"a": "x"}\n' * 9 + '{"b": "y"}\n')
    with pytest.raises(InputError, match=r"in the first 5 entries \(--skip-bad"):
        records("in", field="b")
    assert texts_of(records("in", field="b", skip_bad=True))[-1] == b"y"


def test_journald_bytes(save):
    save('{"MESSAGE":[27,91,109]}\n{"MESSAGE":["a",[255]]}\n')
    assert texts_of(records("in", field="MESSAGE")) == [b"\x1b[m", b"a\n\xff"]


@pytest.mark.parametrize("format", ["parquet", "arrow", "arrow stream"])
@pytest.mark.parametrize(
    "kind", [pa.string(), pa.large_binary(), pa.string_view(), pa.dictionary(pa.int8(), pa.utf8())]
)
def test_columnar_files(save, format, kind):
    table = pa.table({"id": range(600), "text": pa.array(["blue sky"] * 600, kind)})
    wanted = [(b"%d" % number, b"blue sky") for number in range(600)]
    save(TABLES[format](table))
    assert records("in") == questions("in", encoding="cp1252") == wanted
    chosen = split("in", lambda names: [name.endswith(b"7") for name in names])
    assert records(save(gz(chosen), "out")) == wanted[7::10]
    with pytest.raises(InputError, match=r"this is (Parquet|Arrow)\. Give --format"):
        records("in", format="lines")
    with pytest.raises(InputError, match="damaged, cut short"):
        records(save(chosen[:-30]))


def test_pyarrow_is_an_extra(save, monkeypatch):
    save(TABLES["parquet"]([{"text": "a"}]))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        records("in")


def test_the_size_of_parquet_allows_for_compression(save):
    rows = [{"text": f"{number} " + "words " * 200} for number in range(2000)]
    with RecordReader([save(TABLES["parquet"](rows), "c.parquet")]) as reader:
        assert reader.size == pytest.approx(2000 * 1200, rel=0.1)


@pytest.mark.parametrize("wanted", [[], [0, 2]])
def test_a_split_table_keeps_its_header_or_schema(save, wanted):
    rows = [{"id": str(n), "q": "a,\n", "a": "b", "score": n / 2} for n in range(3)]

    def part(content):
        return split(
            save(content), lambda names: [int(n) in wanted for n in names], field=["q", "a"]
        )

    chosen = [rows[number] for number in wanted]
    assert json.loads(part(TABLES["json"](rows))) == chosen
    assert part(TABLES["jsonl"](rows)) == TABLES["jsonl"](chosen)
    lines = [b'0;"a\r\n";b\r\n', b"1;a;b\r\n", b"2;a;b\r\n"]
    header = b"Title\r\nid;q;a\r\n"
    assert part(header + b"".join(lines)) == header + b"".join(lines[n] for n in wanted)
    table = pa.Table.from_pylist(rows, metadata={"from": "here"})
    for format, read in [
        ("parquet", lambda data: pq.ParquetFile(io.BytesIO(data)).read()),
        ("arrow", lambda data: pa.ipc.open_file(data).read_all()),
        ("arrow stream", lambda data: pa.ipc.open_stream(data).read_all()),
    ]:
        copy = read(part(TABLES[format](table)))
        assert copy.to_pylist() == chosen and copy.schema.equals(table.schema, check_metadata=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"text":"a"}\n{"text":"b', "line 2: the file is cut short"),
        ('{"text":"a"}\n{"text":\n{"text":"a"}\n', "line 2: malformed JSON"),
        ('[{"text":"a"}, 5, {"text":"a"}]', "entry 2: .*not an object"),
        ("id,text\n,a\n2,b, c\n,a\n", "line 3: the row has 3 cells"),
        ('id,text\n,a\n2,"b\n,a\n', "line 3: a quoted cell does not end"),
    ],
)
def test_bad_entries_are_refused_or_skipped(save, content, message):
    with pytest.raises(InputError, match=f"^in, {message}.*--skip-bad"):
        records(save(content), field="text")
    found, warning = heard(records, "in", field="text", skip_bad=True)
    assert texts_of(found) == [b"a"] * (1 if "short" in message else 2)
    assert f"skipped: 1. The first is in, {message.split(':')[0]}" in warning


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"text":"a"}', "cut short"),
        ('// a comment\n[{"text":"a"}]', "entry 1: malformed JSON"),
        ('[{"text":"a"},{"te', "entry 2: the file is cut short"),
        ('[{"text":"a"}\n{"text":"b"}]', r"entry 2: malformed JSON \(.* at line 2"),
        pytest.param('[{"text":' + "[" * 9999, "nested too deeply", id="deep"),
    ],
)
@pytest.mark.parametrize("block_size", [1, 4096])
def test_a_broken_array(save, content, message, block_size):
    with pytest.raises(InputError, match=message):
        records(save(content, "a.json"), field="text", block_size=block_size)


@pytest.mark.parametrize("start", [b'[{"text": "', b'text\n"', b'text\n"\n'])
def test_the_limit_on_an_entry(save, start, monkeypatch):
    monkeypatch.setattr("streamfm.inputs.bytes.document.LONGEST_ENTRY", 1 << 20)
    save(gz(start) + gz(b"A" * (1 << 16) + start[6:7].strip(b't"') + b"A") * 20)
    with pytest.raises(InputError, match="over the limit of 1 MiB"):
        records("in", field="text")


@pytest.mark.parametrize("block_size", [1, 4096])
def test_lone_carriage_returns(save, block_size):
    save("1%\r2%\nERROR\r\n")
    found, warning = heard(records, "in", format="lines", block_size=block_size)
    assert found[2] == (b"in:3", b"ERROR") and "--newline lf" in warning
    options = {"format": "lines", "newline": "lf", "block_size": block_size}
    assert heard(records, "in", **options) == ([(b"in:1", b"1%\r2%"), (b"in:2", b"ERROR")], "")
    assert texts_of(questions(save("a\r\r\n\r\nb\rc\r"), **options)) == [b"a\r", b"b\rc"]
    assert heard(records, save("a\rb"), format="lines")[1] == ""


def test_an_option_that_does_not_apply(save):
    save("Why?\nq\n")
    for read in [records, questions]:
        assert "--field does not apply" in heard(read, "in", field="q")[1]
        with pytest.raises(UsageError, match="--id-field does not apply"):
            read("in", id_field="q")
        with pytest.raises(UsageError, match="--newline does not apply"):
            read(save('{"text": ""}', "a.jsonl"), newline="lf")
        with pytest.raises(UsageError, match="--skip-bad does not apply"):
            read(save(">a\nACGT\n", "a.fa"), skip_bad=True)
        with pytest.raises(UsageError, match="--exclude"):
            read("in", exclude="*.md")
    assert "-e ignores" in heard(patterns_from_arguments, [b"a"], alphabet="bytes", field="q")[1]


def test_names_that_the_index_has_already(save):
    warnings = []
    old = pattern_block(save("a\na\nlog:2\n"), "bytes").patterns
    reader = RecordReader([save("a\nb\nc\n", "log")], format="lines", warn=warnings.append)
    reader.add_old_names(old)
    assert len(unpack(reader)) == 3
    assert len(warnings) == 1 and "already has a record named 'log:2'" in warnings[0]


@pytest.mark.parametrize("text", ["École ПРИВЕТ", "e\u0301cole"])
def test_case_beyond_ascii_names_normalize(save, text):
    for read in [records, questions]:
        assert "--normalize" in heard(read, save(text), ignore_case=True)[1]
        assert heard(read, "in")[1] == heard(read, save("天气 — Ab"), ignore_case=True)[1] == ""


def test_options_are_values(save):
    options = InputOptions(field="q", exclude=["*.md"], encoding="UTF8")
    assert options == InputOptions(field=["q", "q"], exclude="*.md", encoding="utf-8")
    assert hash(pickle.loads(pickle.dumps(options))) == hash(options)
    reader = RecordReader([save('{"q": "a"}')], InputOptions(field="q"))
    assert np.array_equal(next(iter(reader)).text, [ord("a")])
