"""Folders, pipes and standard input."""

import os
import random
import resource
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from streamfm.errors import InputError
from streamfm.inputs import RecordReader, read_bed, read_patterns

from .support import COMPRESSORS, ENCODINGS, gz, patterns, records, unpack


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
    blocks = read_patterns("-", alphabet="dna", longest=9, stop=stop)
    with ThreadPoolExecutor() as pool:
        try:
            assert pool.submit(next, blocks).result(30).patterns.tolist() == [b"A"]
            waiting = pool.submit(next, blocks)
        finally:
            stop.set()
        with pytest.raises(InputError, match="standard input: reading was stopped"):
            waiting.result()


@pytest.mark.parametrize("read", [records, patterns, lambda *a, **k: list(read_bed(*a, **k))])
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
