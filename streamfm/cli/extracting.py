"""`extract`: regions as FASTA, as their bytes, or as JSON Lines."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Strings, offsets_of, ranges, runs
from streamfm.cli.console import escaped
from streamfm.cli.opening import opened, show_work
from streamfm.cli.options import Target
from streamfm.cli.rows import RAW, Picked, render
from streamfm.cli.runner import Job, drain, in_thread
from streamfm.index.public import Index, session_of
from streamfm.index.regions import Parts, resolve_each
from streamfm.inputs import read_bed

_WIDTH = 60
_SLICE_BYTES = 1 << 20
_LINE_ENDS = Strings.of([b"", b"\n"])
_ESCAPE = re.compile(rb"\\([tnr\\]|x[0-9a-f]{2})")


async def extract(
    job: Job, target: Target, regions: list[bytes], bed: str | None, as_json: bool
) -> None:
    """Prints the text of each region. Cancelling abandons the rest, and closes the index."""
    async with opened(job, target, bed) as index:
        spans: list[tuple[bytes, int, int]] = []
        if bed == "-":
            job.console.prompt("BED lines")
        if bed is not None:
            async with aclosing(in_thread(lambda stop: read_bed(bed, stop=stop))) as blocks:
                spans = [span async for block in blocks for span in block]
            names = await _unescaped(index, {name for name, _, _ in spans})
            spans = [(names.get(name, name), start, end) for name, start, end in spans]
        titles = [*regions, *(b"%s:%d-%d" % (name, start + 1, end) for name, start, end in spans)]
        is_text = (await index.info()).alphabet == "bytes"
        form = _Json(titles) if as_json else _Plain() if is_text else _Fasta(titles)
        show_work(job, index)
        async with aclosing(session_of(index).extract([*regions, *spans])) as answers:
            async for parts in answers:
                await drain(form.slices(parts), job.console.write)
                del parts
        job.console.write(form.ending())


async def _unescaped(index: Index, names: set[bytes]) -> dict[bytes, bytes]:
    """What the names that `locate` escaped stand for, unless a record is named just so."""
    session, doubtful = session_of(index), list(filter(_ESCAPE.search, names))
    if not doubtful or session.backend.one_pass(locating=True):
        return {}
    async with session.turn():
        _, unknown = await resolve_each(session.backend, [(name, 0, 0) for name in doubtful])
    return {
        name: _ESCAPE.sub(lambda found: found[0].decode("unicode_escape").encode("latin-1"), name)
        for name in (doubtful[number] for number in unknown)
    }


class _Plain:
    """The bytes, with nothing between regions."""

    def slices(self, parts: Parts) -> Iterator[memoryview]:
        for first, last in runs(parts.text.offsets, _SLICE_BYTES):
            own = slice(first, last)
            yield from self._format(
                Parts(parts.regions[own], parts.offsets[own], parts.text.slice(first, last))
            )

    def ending(self) -> bytes:
        return b""

    def _format(self, parts: Parts) -> Iterator[memoryview]:
        yield parts.text.data.data


class _Fasta(_Plain):
    def __init__(self, titles: Sequence[bytes]) -> None:
        self._headers = Strings.of([b"", *(b">%s\n" % escaped(title) for title in titles)])

    def _format(self, parts: Parts) -> Iterator[memoryview]:
        """A row is a header or nothing, and then a line. An empty region has only its header."""
        text = parts.text
        counts = (-(-text.lengths // _WIDTH)).clip(1)
        starts = text.offsets[:-1].repeat(counts) + _WIDTH * ranges(np.zeros_like(counts), counts)
        lines = Strings(text.data, np.append(starts, len(text.data)))
        headers = np.zeros(len(lines), np.int64)
        headers[offsets_of(counts)[:-1]] = (parts.regions + 1) * (parts.offsets == 0)
        ends = Picked(_LINE_ENDS, lines.lengths.clip(max=1))
        return render([""] * 4, [Picked(self._headers, headers), lines, ends], RAW)


class _Json(_Plain):
    """An object per region. Its text comes in parts, which may end inside a character."""

    def __init__(self, titles: Sequence[bytes]) -> None:
        self._titles = titles
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._open = False

    def ending(self) -> bytes:
        return self._text(b"", final=True) + b'"}\n' if self._open else b""

    def _format(self, parts: Parts) -> Iterator[memoryview]:
        out = bytearray()
        for region, offset, text in zip(parts.regions, parts.offsets, parts.text, strict=True):
            if not offset:
                out += self.ending()
                out += b'{"region": "%s", "text": "' % self._text(self._titles[region], final=True)
                self._open = True
            out += self._text(text, final=False)
        yield memoryview(out)

    def _text(self, data: bytes, *, final: bool) -> bytes:
        return json.dumps(self._decoder.decode(data, final))[1:-1].encode()
