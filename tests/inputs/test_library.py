"""`read_patterns` and `Texts` as the named patterns of the library's queries."""

import asyncio
import os

import pytest

from streamfm import build_index, open_index
from streamfm.errors import InputError, MemoryBudgetError, UsageError
from streamfm.inputs import PatternBlock, Texts
from streamfm.inputs.library import read_patterns

from .support import TABLES, gz, workbook, zipped

WANTED = [(b"p1", b"GGCGAC"), (b"p2", b"TTGACA")]
FASTA = b">p1 x\nGGC\nGAC\n>p2\nTTGACA\n"


def named(blocks):
    block = PatternBlock.join(list(blocks))
    return list(zip(block.names, block.patterns, strict=True))


def for_index(files, alphabet, longest=1000):
    return files.for_index(alphabet, ignore_case=False, normalized=False, longest=longest)


@pytest.mark.parametrize(
    "content",
    [
        gz(FASTA),
        zipped({"a": FASTA[:14], "b": FASTA[14:]}),
        "@p1\nGGCGAC\n+\nIIIIII\n@p2\nTTGACA\n+\nIIIIII\n",
        "name,sequence\np1,GGC GAC\np2,5'-TTGACA-3'\n",
        workbook([["p1", "GGCGAC"], ["p2", "TTGACA"]]),
        *(
            TABLES[kind]([{"id": n.decode(), "text": t.decode()} for n, t in WANTED])
            for kind in ["jsonl", "parquet"]
        ),
    ],
    ids=range(7),
)
def test_sequences_are_known_with_or_without_an_index(save, content, caplog):
    files = read_patterns(save(content))
    assert named(files) == named(for_index(files, "dna")) == WANTED and not caplog.records


def test_the_index_decides_what_a_line_is(save):
    files = read_patterns(save("NEW YORK \n"))
    assert named(files) == named(for_index(files, "bytes")) == [(b"NEW YORK ",) * 2]
    assert named(for_index(files, "protein")) == [(b"NEW YORK", b"NEWYORK")]
    assert named(for_index(read_patterns("in", alphabet="bytes"), "protein")) == named(files)
    with pytest.raises(MemoryBudgetError):
        named(for_index(files, "bytes", longest=3))


def test_folders_lists_and_options(save):
    save("n;q\na;caf\xe9\n".encode("cp1252"), "d/1.csv")
    save("n;q\nb;\x1b[mtea\nc;1;2\n", "d/2.csv")
    options = {"field": "q", "id_field": "n", "encoding": "cp1252", "skip_bad": True}
    found = named(read_patterns(["d", "d/1.csv"], strip_escapes=True, **options))
    assert found == [(b"a", "café".encode()), (b"b", b"tea"), (b"a", "café".encode())]


def test_nothing_is_read_until_it_is_asked_for(save):
    files = read_patterns("later")
    with pytest.raises(InputError, match="later: cannot be read"):
        named(files)
    save(FASTA, "later")
    assert named(files) == WANTED
    with pytest.raises(UsageError, match="unknown"):
        read_patterns("later", format="bam")
    assert "secret" not in repr(read_patterns("https://u:secret@host/a"))


def test_warnings_are_logged(save, caplog):
    named(read_patterns(save("GGCGAC\n100%\n")))
    assert "cannot match" in caplog.text and "in, line 2: '100%'" in caplog.text


async def test_waiting_for_a_pipe_can_be_cancelled(save):
    os.mkfifo("fifo")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(anext(aiter(read_patterns("fifo"))), 0.1)


async def test_texts_are_named_patterns():
    async def items():
        for number in range(3000):
            yield number, "é"

    assert named([b async for b in Texts([("a", "x"), b"y", None])]) == [
        (b"a", b"x"),
        (b"y", b"y"),
        (b"", b""),
    ]
    blocks = [block async for block in Texts(items())]
    assert len(blocks) > 1 and named(blocks) == [(b"%d" % n, "é".encode()) for n in range(3000)]


async def test_a_query_takes_them(save):
    await build_index([save(">c\nGGCGACGGCGACTTGACA\n", "g.fa")], "g.sfm")
    async with open_index("g.sfm") as index:
        for given in read_patterns(save(FASTA)), Texts(dict(WANTED)):
            for _ in range(2):
                assert (await index.count(given)).tolist() == [2, 1]
