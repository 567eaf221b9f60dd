"""`extract`: regions as FASTA, as their bytes, or as JSON Lines."""

from __future__ import annotations

import codecs
import json
from collections.abc import Iterator, Sequence
from contextlib import aclosing

import numpy as np

from streamfm.arrays import Picked, Strings, offsets_of, ranges, runs
from streamfm.cli.console import escaped, unescaped
from streamfm.cli.options import Target
from streamfm.cli.queries import opened, show_work
from streamfm.cli.rows import RAW, render
from streamfm.cli.runner import Invocation, drain
from streamfm.errors import UsageError
from streamfm.inputs import read_bed_rows
from streamfm.inputs.bed import BedRow
from streamfm.queries.extract import (
    Excerpts,
    Extract,
    Region,
    extract_parts,
    resolve_each,
    reverse_complement,
)
from streamfm.reader.backend import Backend
from streamfm.threads import iterate_in_thread

_WIDTH = 60
_SLICE_BYTES = 1 << 20
_REVERSE_PIECE = 1000 * _WIDTH  # so short that it is read as one part
_LINE_ENDS = Strings.of([b"", b"\n"])


async def extract(
    invocation: Invocation,
    target: Target,
    regions: list[bytes],
    bed: str | None,
    stranded: bool,
    names: bool,
    as_json: bool,
) -> None:
    """Prints the text of each region. Cancelling abandons the rest, and closes the index."""
    async with opened(invocation, target, bed) as session:
        backend = session.backend
        is_text = backend.info.alphabet == "bytes"
        if stranded and not backend.alphabet.is_dna:
            raise UsageError(f"{backend.name}: only DNA has two strands; leave --stranded out")
        if names and is_text and not as_json:
            raise UsageError("text is printed without headers, so --names needs --json")
        if bed == "-":
            invocation.console.prompt("BED lines")
        rows = [] if bed is None else await _rows(backend, bed, names, stranded)
        titles = [*regions, *(r.name or b"%s:%d-%d" % (r.record, r.start + 1, r.end) for r in rows)]
        form = _Json(titles) if as_json else _Plain() if is_text else _Fasta(titles)
        pieces = await _Pieces.of(backend, regions, rows)
        show_work(invocation, session)
        async with aclosing(extract_parts(backend, pieces.regions)) as answers:
            async for parts in answers:
                await drain(pieces.slices(parts, form), invocation.console.write)
                del parts
        invocation.console.write(form.ending())


async def _rows(backend: Backend, bed: str, names: bool, stranded: bool) -> list[BedRow]:
    blocks = iterate_in_thread(
        lambda stop: read_bed_rows(bed, names=names, stranded=stranded, stop=stop)
    )
    async with aclosing(blocks):
        rows = [row async for block in blocks for row in block]
    meant = await _meant(backend, {row.record for row in rows})
    return [row._replace(record=meant[row.record]) if row.record in meant else row for row in rows]


class _Pieces:
    """What is read for the regions. One on the reverse strand is read in pieces, from its end."""

    def __init__(self, regions: list[bytes], rows: list[BedRow]) -> None:
        self.regions: list[Region] = [*regions]
        owners, offsets = list(range(len(regions))), [0] * len(regions)
        for number, (record, start, end, _, is_reverse) in enumerate(rows, len(regions)):
            step = _REVERSE_PIECE if is_reverse else end - start + 1
            for offset in range(0, max(end - start, 1), step):
                self.regions.append((record, max(start, end - offset - step), end - offset))
                owners.append(number)
                offsets.append(offset)
        self._owners, self._offsets = np.array([owners, offsets], np.int64)
        self._reverse = np.array([False] * len(regions) + [row.is_reverse for row in rows])

    @classmethod
    async def of(cls, backend: Backend, regions: list[bytes], rows: list[BedRow]) -> _Pieces:
        """Refuses a bad row before it is cut up. Safe to cancel."""
        if long := [r[:3] for r in rows if r.is_reverse and r.end - r.start > _REVERSE_PIECE]:
            Extract().checked(backend)
            _, errors = await resolve_each(backend, long)
            for error in errors.values():
                raise error
        return cls(regions, rows)

    def slices(self, parts: Excerpts, form: _Plain) -> Iterator[memoryview]:
        """The output for these parts of pieces."""
        owners, text = self._owners[parts.regions], parts.text
        reverse_complement(text, self._reverse[owners])
        offsets = parts.offsets + self._offsets[parts.regions]
        yield from form.slices(Excerpts(owners, offsets, text))


async def _meant(backend: Backend, names: set[bytes]) -> dict[bytes, bytes]:
    """What the names that `locate` escaped stand for, unless a record has that very name."""
    doubtful = [name for name in names if unescaped(name) != name]
    if not doubtful or backend.one_pass(locating=True):
        return {}
    _, unknown = await resolve_each(backend, [(name, 0, 0) for name in doubtful])
    return {doubtful[number]: unescaped(doubtful[number]) for number in unknown}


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
