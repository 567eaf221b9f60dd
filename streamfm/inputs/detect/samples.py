"""The first bytes of a document, from which its format is guessed. None of them is consumed."""

from __future__ import annotations

import re

from streamfm.inputs.bytes.document import LONGEST_ENTRY, SAMPLE, Document
from streamfm.inputs.formats.scan import LONGEST_HEADER

_FIRST_LINE = re.compile(rb"\s*+[^\r\n]*+")


def sample_of(document: Document) -> bytes:
    """The first `SAMPLE` bytes of the file, and as many more as a first header line takes."""
    head = document.head(lambda head: len(head) > SAMPLE + 3)
    size = SAMPLE
    if head.startswith((b">", b"@")):
        size += len(first_line(document, LONGEST_HEADER))
    return document.head(lambda head: len(head) > size + 3)[:size]


def first_line(document: Document, longest: int = LONGEST_ENTRY) -> bytes:
    """The first line that is not blank, cut to about `longest` bytes."""
    searched, begun = 0, False

    def enough(head: bytearray) -> bool:
        nonlocal searched, begun
        new, searched = head[searched:], len(head)
        new = new if begun else new.lstrip(b" \t\r\n\v\f\xef\xbb\xbf")
        begun = begun or bool(new)
        return b"\n" in new or b"\r" in new or len(head) > longest + 3

    match = _FIRST_LINE.match(document.head(enough), 0, longest)
    return match[0].lstrip() if match else b""
