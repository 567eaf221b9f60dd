"""`extract`: regions as FASTA, as their bytes, or as JSON Lines."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Picked, Strings, offsets_of, ranges, runs
from streamfm.cli.console import escaped
from streamfm.cli.options import Target
from streamfm.cli.queries import opened, show_work
from streamfm.cli.rows import RAW, render
from streamfm.cli.runner import Invocation, drain
from streamfm.inputs import read_bed
from streamfm.pipeline.backend import Backend
from streamfm.queries.extract import Excerpts, extract_parts, resolve_each
from streamfm.threads import in_thread

_WIDTH = 60
_SLICE_BYTES = 1 << 20
_LINE_ENDS = Strings.of([b"", b"\n"])
_ESCAPE = re.compile(rb"\\([tnr\\]|x[0-9a-f]{2})")


async def extract(
    invocation: Invocation, target: Target, regions: list[bytes], bed: str | None, as_json: bool
) -> None:
    """Prints the text of each region. Cancelling abandons the rest, and closes the index."""
    async with opened(invocation, target, bed) as session:
        spans: list[tuple[bytes, int, int]] = []
        if bed == "-":
            invocation.console.prompt("BED lines")
        if bed is not None:
            async with aclosing(in_thread(lambda stop: read_bed(bed, stop=stop))) as blocks:
                spans = [span async for block in blocks for span in block]
            names = await _unescaped(session.backend, {name for name, _, _ in spans})
            spans = [(names.get(name, name), start, end) for name, start, end in spans]
        titles = [*regions, *(b"%s:%d-%d" % (name, start + 1, end) for name, start, end in spans)]
        is_text = session.backend.info.alphabet == "bytes"
        form = _Json(titles) if as_json else _Plain() if is_text else _Fasta(titles)
        show_work(invocation, session)
        async with aclosing(extract_parts(session.backend, [*regions, *spans])) as answers:
            async for parts in answers:
                await drain(form.slices(parts), invocation.console.write)
                del parts
        invocation.console.write(form.ending())


async def _unescaped(backend: Backend, names: set[bytes]) -> dict[bytes, bytes]:
    """What the names that `locate` escaped stand for, unless a record is named just so."""
    doubtful = list(filter(_ESCAPE.search, names))
    if not doubtful or backend.one_pass(locating=True):
        return {}
    async with backend.lock():
        _, unknown = await resolve_each(backend, [(name, 0, 0) for name in doubtful])
    return {
        name: _ESCAPE.sub(lambda found: found[0].decode("unicode_escape").encode("latin-1"), name)
        for name in (doubtful[number] for number in unknown)
    }


class _Plain:
    """The bytes, with nothing between regions."""

    def slices(self, parts: Excerpts) -> Iterator[memoryview]:
        for first, last in runs(parts.text.offsets, _SLICE_BYTES):
            own = slice(first, last)
            yield from self._format(
                Excerpts(parts.regions[own], parts.offsets[own], parts.text.slice(first, last))
            )

    def ending(self) -> bytes:
        return b""

    def _format(self, parts: Excerpts) -> Iterator[memoryview]:
        yield parts.text.data.data


class _Fasta(_Plain):
    def __init__(self, titles: Sequence[bytes]) -> None:
        self._headers = Strings.of([b"", *(b">%s\n" % escaped(title) for title in titles)])

    def _format(self, parts: Excerpts) -> Iterator[memoryview]:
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

    def _format(self, parts: Excerpts) -> Iterator[memoryview]:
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
