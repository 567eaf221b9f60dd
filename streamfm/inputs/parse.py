"""Drives the parsing kernel over a document, and puts its faults into words."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamfm.arrays import Bytes, Ints, Strings
from streamfm.errors import InputError
from streamfm.inputs import scan
from streamfm.inputs.chunks import place
from streamfm.inputs.document import Document
from streamfm.inputs.formats import FASTA, FASTQ

#: A stretch has at most one entry for this many bytes of the block size.
_BYTES_PER_ENTRY = 16
_REPAIR = "Mend the file, or fetch it again."
_FAULTS = {
    scan.NO_HEADER: "a header that starts with '{mark}' was expected. "
    "Mend the file, or name its true format.",
    scan.LONG_HEADER: f"the header is over the limit of {scan.LONGEST_HEADER >> 20} MiB. "
    "Shorten it, or check that the sequence starts on a line of its own.",
    scan.STRAY_HEADER: "there is a '>' inside a sequence. "
    "If files were joined, put a line end between them.",
    scan.BINARY: f"there is a zero byte inside a sequence. {_REPAIR}",
    scan.NO_PLUS: f"the FASTQ entry has no '+' line and no qualities. {_REPAIR}",
    scan.FEW_QUALITIES: f"the FASTQ entry's qualities are shorter than its sequence. {_REPAIR}",
    scan.MANY_QUALITIES: "the FASTQ entry's qualities are longer or shorter than its sequence. "
    + _REPAIR,
}
_FAULTS_OF_ENTRIES = (scan.NO_PLUS, scan.FEW_QUALITIES, scan.MANY_QUALITIES)


@dataclass(frozen=True, slots=True)
class Parsed:
    """A stretch of a parsed file. What precedes the first start continues the entry before."""

    text: Bytes
    starts: Ints
    names: Strings
    lines: Ints
    entries: Bytes
    entry_starts: Ints
    unfinished: bool  # whether the next stretch may continue the last entry


def parse(
    document: Document, layout: int, *, trim: bool = True, keep: bool = False
) -> Iterator[Parsed]:
    """The entries of a document in one of the kernel's layouts. The last stretch is finished."""
    limit = document.reading.block_size
    state = np.zeros(scan.SLOTS, np.int64)
    state[scan.LINE] = 1
    buffers = _buffers(document, 0, state)
    left = b""
    for chunk in document.line_chunks():
        at, end = 0, len(left) + len(chunk)
        if end + scan.PADDING > len(buffers.data):
            buffers = _buffers(document, end + end // 8, state)
        data = buffers.data.data
        data[: len(left)], data[len(left) : end], data[end] = left, chunk, ord("\n")
        while (reached := scan.scan(buffers, at, end, layout, trim, keep, limit)) > at:
            _check(document, state, layout)
            yield _collect(buffers)
            at = reached
        _check(document, state, layout)
        left = bytes(data[at:end])
        if len(left) > scan.LONGEST_HEADER:
            raise document.error(state[scan.LINE], "over 1 MiB of blanks in a row. Remove them.")
    if layout == FASTQ and state[scan.DUE] == scan.SEQUENCE:
        raise _fault(document, state, layout, scan.NO_PLUS)
    if layout == FASTQ and state[scan.OWED]:
        raise _fault(document, state, layout, scan.FEW_QUALITIES)
    state[scan.DUE] = scan.NOTHING
    yield _collect(buffers)


def _buffers(document: Document, size: int, state: Ints) -> scan.Buffers:
    """Arrays that hold whatever the kernel can make of `size` bytes."""
    limit = document.reading.block_size
    prefix = bytearray(os.fsencode(document.path) + b":" + bytes(scan.PADDING))
    data, text, entries = (np.empty(size + scan.PADDING, np.uint8) for _ in range(3))
    names = np.empty(max(size, limit) + len(prefix), np.uint8)
    starts, name_starts, entry_starts, lines = np.empty(
        (4, limit // _BYTES_PER_ENTRY + 1), np.int64
    )
    return scan.Buffers(
        *(data, np.frombuffer(prefix, np.uint8), text, names, entries),
        *(starts, name_starts, entry_starts, lines, state),
    )


def _collect(buffers: scan.Buffers) -> Parsed:
    """Copies the kernel's output away, and empties it."""
    sizes = buffers.state[scan.COUNT : scan.ENTRIES_SIZE + 1]
    count, text_size, names_size, entries_size = sizes.tolist()
    sizes[:] = 0
    return Parsed(
        buffers.text[:text_size].copy(),
        buffers.starts[:count].copy(),
        Strings(
            buffers.names[:names_size].copy(), np.append(buffers.name_starts[:count], names_size)
        ),
        buffers.lines[:count].copy(),
        buffers.entries[:entries_size].copy(),
        buffers.entry_starts[:count].copy(),
        unfinished=bool(buffers.state[scan.DUE] != scan.NOTHING),
    )


def _check(document: Document, state: Ints, layout: int) -> None:
    if state[scan.FAULT]:
        raise _fault(document, state, layout, state[scan.FAULT])
    if (line := state[scan.GAP_LINE]) and layout == FASTA:
        document.reading.warn_once(
            "gaps",
            f"{place(document.path, line)}: alignment gaps ('-' or '.') keep their coordinates "
            "and match nothing. Remove them to find matches across them.",
        )
    if line := state[scan.ODD_LINE]:
        document.reading.warn_once(
            "odd symbols",
            f"{place(document.path, line)}: a sequence has control or non-ASCII characters, "
            "and each of their bytes takes a coordinate. Remove them if they are not meant.",
        )


def _fault(document: Document, state: Ints, layout: int, fault: int) -> InputError:
    line = state[scan.ENTRY_LINE if fault in _FAULTS_OF_ENTRIES else scan.LINE]
    return document.error(line, _FAULTS[fault].format(mark="@" if layout == FASTQ else ">"))
