"""Builds with tiny blocks, and compares indexes by everything that they can answer."""

import asyncio
from dataclasses import replace
from io import BytesIO

from streamfm.budget import Budget
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import Header
from streamfm.format.records import Records
from streamfm.indexer.driver import build_file
from streamfm.indexer.settings import Build
from streamfm.indexer.sizes import Sizes
from streamfm.indexer.write.sections import Draft, assemble
from streamfm.inspection import read_records
from tests.cases import TINY, hit_rows, record_blocks, tuned
from tests.core.reader import Reader
from tests.oracle import Oracle

SMALL = Sizes(block=900, slab=50, run=1000, steps=100)
STORING = replace(TINY, store_text=True, text_shift=6, compact_share=100)


def build(path, records, kind="bytes", *, ignore_case=False, blocks=None, **options):
    options = {"budget": Budget(1 << 26), "layout": TINY, "sizes": SMALL, **options}
    job = Build(path, Alphabet.of(kind, ignore_case), **options)
    return build_file(job, record_blocks(records) if blocks is None else blocks)


def patterns_of(records, rng):
    patterns = set()
    for record in rng.choices(records, k=40):
        start = rng.randint(0, len(record))
        patterns.add(record[start : start + rng.choice([1, 2, 3, 6, 20, 200])])
    return sorted(patterns)


def answers(path, patterns):
    """The intervals and hits of the patterns, the text of every record, and the names."""

    async def ask():
        async with tuned(path, resident=None) as index:
            intervals = (await index.intervals(patterns)).tolist()
            hits = await index.locate(patterns)
            records = Records.join([block async for block in read_records(path)])
            if (await index.info()).store_text:
                text = Reader(path.read_bytes()).text()
            else:
                ends = records.starts + records.lengths
                text = (await index._session.backend.text(records.starts, ends)).data.tobytes()
            return intervals, hit_rows(hits), text, list(records.names)

    return asyncio.run(ask())


def assert_holds(path, records, patterns, kind="bytes", ignore_case=False):
    """Checks an index against naive search, and returns its answers."""
    oracle = Oracle(records, kind, ignore_case)
    found = _, hits, text, _ = answers(path, patterns)
    assert hits == [(p, *hit) for p, pattern in enumerate(patterns) for hit in oracle.hits(pattern)]
    if Reader(path.read_bytes()).of_kind(7):
        assert text == b"".join(record + b"\0" for record in records)
    else:
        assert text == b"".join(oracle.records)
    return found


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


class Listed(list):
    """Payloads, as a spool."""

    def __init__(self, payloads):
        super().__init__(payloads)
        self.count, self.size, self.hash = len(self), sum(map(len, self)), self

    def digest(self):
        return b""

    def discard(self):
        pass


def rebuilt(data, swap=lambda number, pieces: pieces, **facts):
    """The index with other pieces or facts, and good checksums."""
    header, reader, drafts, file = Header.unpack(data, "x"), Reader(data), [], BytesIO()
    for number, s in enumerate(header.sections):
        pieces = Listed(swap(number, list(reader.pieces(number))))
        drafts.append(
            Draft(s.kind, s.shift, s.spacing, [pieces], s.codec, s.ranks, s.field, s.kept)
        )
    assemble(file, replace(header, **facts), drafts, lambda: None)
    return file.getvalue()
