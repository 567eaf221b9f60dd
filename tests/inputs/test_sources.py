"""Folders, pipes, standard input, URLs and texts from memory."""

import asyncio
import lzma
import os
import pickle
import random
import resource
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import zstandard

from streamfm.errors import InputError, StorageError, UsageError
from streamfm.inputs import Texts, read_bed_rows
from streamfm.inputs.bytes.compression import WindowError
from streamfm.inputs.files import FileShare
from tests.servers import Fault

from .support import (
    COMPRESSORS,
    ENCODINGS,
    TABLES,
    RecordReader,
    gz,
    heard,
    parse_patterns,
    patterns,
    records,
    texts_of,
    unpack,
)


def test_folders_are_walked_in_order_without_the_output_or_loops(save):
    for name in ["d/b", "d/a/z", "d/c é", "d/x.sfm/0", "d/.x.sfm.1/0", "d/a/.x.sfm.1"]:
        save("text", name)
    os.symlink("..", "d/a/up")
    os.symlink("self", "d/self")
    os.symlink("x.sfm/0", "d/shard")
    os.mkfifo("d/fifo")
    warnings = []
    found = records("d", output=Path("d/x.sfm"), warn=warnings.append)
    assert [name.decode() for name, _ in found] == ["d/a/.x.sfm.1", "d/a/z", "d/b", "d/c é"]
    assert len(warnings) == 1 and "d/self is a broken link" in warnings[0]


def test_an_output_that_is_an_input(save):
    os.link(save("text", "d/in"), "alias")
    for output in ["d/in", "d/../d/in", "alias", "d"]:
        with pytest.raises(InputError, match="both input and output"):
            RecordReader(["d/in"], output=Path(output))


def test_paths_that_cannot_be_read(save):
    with pytest.raises(InputError, match=r"^no\\nsuch: .*No such file"):
        records("no\nsuch")
    with pytest.raises(InputError, match="Is a directory"):
        patterns(".")


def test_more_files_than_descriptors(save):
    for number in range(5000):
        save(f">{number}\nACGT\n" if number >= 300 else "", f"d/{number:04}")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        assert records("d") == [(b"%d" % number, b"ACGT") for number in range(300, 5000)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_the_first_file_with_symbols_sets_the_alphabet(save):
    reader = RecordReader([save("", "a"), save(">e\n", "b"), save(">p\nMKVLE\n", "c")])
    assert reader.alphabet == "protein"
    assert unpack(reader) == [(b"e", b""), (b"p", b"MKVLE")]


@pytest.mark.parametrize("compress", [bytes, COMPRESSORS["gzip"], COMPRESSORS["zstd"]])
def test_size_allows_for_compression(save, compress):
    sequence = bytes(random.Random(1).choices(b"ACGT", k=100_000))
    with RecordReader([save(compress(b">a\n" + sequence) + compress(sequence) * 59)]) as reader:
        assert reader.size == pytest.approx(6_000_000, rel=0.1)


def test_fingerprint(save):
    def fingerprint(**options):
        with RecordReader(["in"], **options) as reader:
            return reader.fingerprint

    save("text")
    first = fingerprint()
    assert first == fingerprint() != fingerprint(format="lines")
    os.utime("in", (1, 1))
    assert fingerprint() != first


@pytest.mark.parametrize("form", [gz, ENCODINGS["utf-32-le"]])
@pytest.mark.parametrize("read", [records, patterns])
def test_first_bytes_arrive_one_at_a_time(save, form, read):
    os.mkfifo("fifo")
    content = form(b">a\nACGT\n")

    def write():
        with open("fifo", "wb", buffering=0) as pipe:
            for at in range(4):
                pipe.write(content[at : at + 1])
                time.sleep(0.07)
            pipe.write(content[4:])

    with ThreadPoolExecutor() as pool:
        pool.submit(write)
        assert read("fifo") == [(b"a", b"ACGT")]


@pytest.fixture
def standard_input():
    """The writing end of a pipe that stands in for standard input."""
    saved, (reading, writing) = os.dup(0), os.pipe()
    os.dup2(reading, 0)
    with open(writing, "wb", buffering=0) as pipe:
        yield pipe
    os.dup2(saved, 0)
    os.close(saved)
    os.close(reading)


def test_records_from_standard_input(standard_input):
    standard_input.write(gz(b">a\nACGT"))
    standard_input.close()
    reader = RecordReader(["-"])
    assert (reader.size, reader.fingerprint) == (None, None)
    assert unpack(reader) == [(b"a", b"ACGT")]


@pytest.mark.parametrize("sent", [b"A\n", gz(b"A\n"), b"@r\nA\n+\nI\n", b'{"text": "A"}\n'])
def test_a_paused_pipe_gives_what_it_has_and_can_be_stopped(standard_input, sent):
    stop = threading.Event()
    standard_input.write(sent)
    blocks = parse_patterns("-", alphabet="dna", longest=9, stop=stop)
    with ThreadPoolExecutor() as pool:
        try:
            assert pool.submit(next, blocks).result(30).patterns.tolist() == [b"A"]
            waiting = pool.submit(next, blocks)
        finally:
            stop.set()
        with pytest.raises(InputError, match="standard input: reading was stopped"):
            waiting.result()


@pytest.mark.parametrize("read", [records, patterns, lambda *a, **k: list(read_bed_rows(*a, **k))])
def test_waiting_for_a_writer_can_be_stopped(save, read):
    os.mkfifo("fifo")
    stop = threading.Event()
    threading.Timer(0.1, stop.set).start()
    with pytest.raises(InputError, match="stopped"):
        read("fifo", stop=stop)


def test_only_a_file_that_is_blank_throughout_is_passed_over(save):
    paths = [save(">a\nACGT\n", "a"), save("\n", "b"), save("\n", "c.jsonl"), save("", "d.fq")]
    assert records(*paths) == [(b"a", b"ACGT")]
    assert records("a", save("\n" * 99_999 + ">b\nGG", "e.fa")) == [(b"a", b"ACGT"), (b"b", b"GG")]
    with pytest.raises(InputError, match="looks like text"):
        records("a", save("\n" * 99_999 + "words"))


ROW = '{"text": "a"}\n'


def test_a_hub_folder_is_read_once_under_its_telling_names(save):
    save(ROW, "d/blobs/0f")
    save("# About\n", "d/blobs/1e")
    os.makedirs("d/snapshots/r")
    os.symlink("../../blobs/0f", "d/snapshots/r/c.jsonl")
    os.symlink("../../blobs/1e", "d/snapshots/r/README.md")
    wanted = [(b"d/snapshots/r/c.jsonl:1", b"a")]
    assert records("d") == [(b"d/snapshots/r/README.md", b"# About\n"), *wanted]
    assert records("d", exclude="*.md") == records("d", include="**/*.jsonl") == wanted
    assert len(records("d/snapshots", "d/blobs")) == 2
    save("0123", "d/refs/main")
    for options in [{"format": "jsonl"}, {"field": "text"}]:
        found, warning = heard(records, "d", **options)
        assert found == wanted and "left out (2): refs/main, snapshots/r/README.md" in warning


def test_hidden_folders_are_read_with_a_warning(save):
    for name in ["c.jsonl", ".git/lfs/objects/0f", "sub/.cache/c.jsonl"]:
        save(ROW, f"d/{name}")
    found, warning = heard(records, "d")
    assert len(found) == 3 and ".git, sub/.cache. Leave one out with --exclude .git." in warning
    save("ref: main", "d/.git/HEAD")
    assert len(records("d", format="jsonl")) == 3
    assert heard(records, "d", exclude=[".git/", "sub/.cache"]) == ([(b"d/c.jsonl:1", b"a")], "")
    assert len(records("d", include="sub")) == 1
    with pytest.raises(InputError, match=r"no file in it matches --include \*\.csv"):
        records("d", include="*.csv")


@pytest.mark.parametrize("side", ["g.fa.fai", "._g.fa", "README", "md5sum.txt", "g.fa.bwt"])
def test_side_files_beside_sequences(save, side):
    save(">c\nACGT\n", "d/g.fa")
    save("c\t4\t3\n", f"d/{side}")
    found, warning = heard(records, "d")
    assert found == [(b"c", b"ACGT")] and f"side files are left out (1): {side}" in warning
    assert len(records("d", format="text")) == 2


def test_a_share_is_read_as_the_whole_would_be(save, monkeypatch):
    save("", "d/a")
    save("b\nb\n", "d/b")
    with RecordReader(["d"], format="lines") as reader:
        share = FileShare(reader.listed, os.getcwd(), reader.model, reader.alphabet)
    monkeypatch.chdir("d")
    assert share.is_visible() and not share._replace(origin="").is_visible()
    assert unpack(RecordReader(share, format="lines")) == [(b"d/b:1", b"b"), (b"d/b:2", b"b")]


def wide_xz(data):
    return lzma.compress(
        data, filters=[{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 3 << 20}]
    )


def wide_zstd(data):
    settings = zstandard.ZstdCompressionParameters(window_log=28)
    packer = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    return packer.compress(data) + packer.flush()


@pytest.mark.parametrize(("compress", "window"), [(wide_xz, 3 << 20), (wide_zstd, 1 << 28)])
def test_the_limit_on_a_window(save, compress, window):
    content = (b"A" * 999 + b"\n") * 300
    save(compress(content))
    with RecordReader([save(gz(content), "b"), "in"], window_limit=1 << 30) as reader:
        assert reader.window == 0
        assert len(unpack(reader)) == 2 and reader.window == window
    for read in [records, patterns]:
        with pytest.raises(WindowError, match=r"^in: its \w+ window takes") as refusal:
            read("in", window_limit=100_000)
        assert pickle.loads(pickle.dumps(refusal.value)).needed == window
        assert read("in", window_limit=window) == read("in", window_limit=len(content))


def test_parquet_from_a_pipe_goes_through_scratch(standard_input, tmp_path):
    standard_input.write(TABLES["parquet"]([{"text": "a"}]))
    standard_input.close()
    assert records("-", scratch=tmp_path) == [(b"-:1", b"a")] and not os.listdir(tmp_path)


def test_scratch_that_cannot_be_written(save):
    with pytest.raises(StorageError, match=r"cannot copy it to nowhere.*--scratch"):
        records(save(gz(TABLES["parquet"]([{"text": "a"}]))), scratch="nowhere")


@pytest.mark.parametrize("format", ["jsonl", "parquet"])
@pytest.mark.parametrize("ranges", [True, False])
def test_inputs_over_http(http_server, format, ranges):
    rows = [{"text": random.Random(n).randbytes(500).hex()} for n in range(300)]
    (http_server.folder / "c").write_bytes(TABLES[format](rows))
    url, http_server.ranges = f"{http_server.url}/c", ranges
    wanted = [(f"{url}:{n}".encode(), row["text"].encode()) for n, row in enumerate(rows, 1)]
    assert records(url + "?signature=secret", block_size=9999) == wanted
    assert texts_of(patterns(url, "bytes", field="text")) == texts_of(wanted)
    with pytest.raises(StorageError, match="missing"):
        records(url + "-missing")


def test_a_url_that_is_replaced_during_the_download(http_server):
    path, start = http_server.folder / "c", b"the same start\n" * 9000
    path.write_bytes(start + b"old\n")

    class Replacing(deque):
        def popleft(self):
            if self and self[0].drop_after is None:  # the request that resumes the download
                path.with_name("new").write_bytes(start + b"new\n")
                path.with_name("new").replace(path)
            return super().popleft()

    with RecordReader([f"{http_server.url}/c"], format="lines") as reader:
        assert texts_of(unpack(reader))[-1] == b"old"
    whole, cut = Fault(drop_after=1 << 20), Fault(drop_after=100_000)
    http_server.faults = Replacing([whole, whole, cut, Fault()])
    with pytest.raises(InputError, match="it changed while it was read"):
        records(f"{http_server.url}/c", format="lines")


def test_a_prefix_is_a_folder(s3_bucket, s3_client):
    logs = {"logs/app.log": b"new\n", "logs/app.log.1.gz": gz(b"old\n"), "logs/x/empty": b""}
    for key, content in {**logs, "logs/x/": b"", "logs2": b"other\n"}.items():
        s3_client.put_object(Bucket=s3_bucket, Key=key, Body=content)
    url = f"s3://{s3_bucket}/logs"
    wanted = [(f"{url}/app.log:1".encode(), b"new"), (f"{url}/app.log.1.gz:1".encode(), b"old")]
    with RecordReader([url], format="lines") as reader:
        assert (reader.size, reader.fingerprint, reader.window) == (8, None, 0)
        share = FileShare(reader.listed, "/elsewhere", reader.model, reader.alphabet)
    assert share.is_visible() and unpack(RecordReader(share, format="lines")) == wanted
    assert records(url + "/", format="lines", exclude="*.gz") == wanted[:1]
    assert texts_of(records(url + "2")) == [b"other\n"]
    with pytest.raises(InputError, match="no such object or prefix"):
        records(url + "3")


def test_texts(save):
    items = ["é", b"\xff", ("n", "a"), (7, np.str_("b")), float("nan")]
    found, warning = heard(records, Texts(iter(items)), save("file"), block_size=300)
    assert [name for name, _ in found] == [b"texts:1", b"texts:2", b"n", b"7", b"texts:5", b"in"]
    assert texts_of(found) == ["é".encode(), b"\xff", b"a", b"b", b"", b"file"]
    assert "texts, item 5" in warning
    assert texts_of(records(Texts(pa.array([">a", None])))) == [b">a", b""]
    assert records(Texts({"c": "AC\nGT"}), alphabet="dna") == [(b"c", b"ACGT")]
    for wrong in ["text", pa.table({"text": ["a"]}), 5, [5]]:
        with pytest.raises(TypeError, match="Texts"):
            records(Texts(wrong))
    with pytest.raises(UsageError, match="do not apply to Texts"):
        records(Texts(["a"]), field="q")


async def test_async_texts_run_on_the_callers_loop_and_can_be_stopped():
    loop, stop = asyncio.get_running_loop(), threading.Event()

    async def items(then):
        for number in range(5):
            assert asyncio.get_running_loop() is loop
            yield str(number)
        await then()

    async def hang():
        stop.set()
        await asyncio.Event().wait()

    texts = Texts(items(lambda: asyncio.sleep(0)))
    found = await asyncio.to_thread(records, texts, loop=loop, block_size=300)
    assert texts_of(found) == [b"0", b"1", b"2", b"3", b"4"]
    with pytest.raises(InputError, match="stopped"):
        await asyncio.to_thread(records, Texts(items(hang)), loop=loop, stop=stop)
