"""Guesses a document's format and alphabet from its name and its first bytes.

A guess looks at a fixed amount of content, however much has been read, so it does not depend on
the chunks. For patterns that is one line, because a pipe may not send a second for a long time.
"""

from __future__ import annotations

import os
import re
import string

from streamfm.inputs.chunks import place
from streamfm.inputs.document import Document
from streamfm.inputs.formats import BY_SUFFIX
from streamfm.inputs.jsonl import LONGEST_LINE, has_field
from streamfm.inputs.scan import LONGEST_HEADER

SAMPLE = 1 << 16
NUCLEOTIDES = b"ACGTUNacgtun"
#: Amino acids that are not also ambiguity codes of DNA.
AMINO_ACIDS_ONLY = b"EFILPQefilpq"

_PACKED_SUFFIXES = re.compile(r"(\.(gz|bgz|bgzf|bz2|xz|zst|zstd))+$")
_FOREIGN = {
    rb"BAM\x01|CRAM[\x01-\x04]": "a BAM or CRAM file. Convert it with `samtools fastq`",
    rb"PK\x03\x04|PK\x05\x06": "a zip archive or a spreadsheet. Unpack it, or export plain text",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or another Office file. Export plain text",
    rb"7z\xbc\xaf|Rar!\x1a|[^\n]{257}ustar(\x00|  \x00)": "an archive. Unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it",
    rb"PAR1\x15": "a Parquet file. Export JSON Lines",
    rb"\{\\rtf1": "rich text (RTF). Save it as plain text",
    rb"\x89SFM": "an index. Check the order of the arguments",
}
_UNMARKED_UTF16 = rb"\0?(?:[\t-\r -~]\0){4}"
_PREAMBLE = re.compile(rb"(?:\s|\xef\xbb\xbf|[;#][^\r\n]*)*+")
_FIRST_LINE = re.compile(rb"\s*+[^\r\n]*+")
_FASTQ_START = rb"@[^\r\n]*+[\r\n][A-Za-z.*\s-]*+((?<=[\r\n])\+|\Z)"
_LETTERS = string.ascii_letters.encode()


def sniff_records(document: Document, format: str, field: str | None, alphabet: str) -> str | None:
    """The format of a file to be indexed, or None if it is blank and could have any."""
    if format == "text":
        return format
    sample = _sample(document)
    if format != "auto" or alphabet != "bytes":
        refuse_foreign(document, sample, ", or give --format text to index its bytes")
    if format != "auto":
        return format
    named, body = _format_by_name(document.path), _skip_preamble(sample)
    if not sample.strip() and len(sample) < SAMPLE:
        return named
    if named in ("text", "jsonl"):
        return named
    if body.startswith(b">") and (named or _is_fasta(body)):
        return "fasta"
    if body.startswith(b"@") and (named or _is_fastq(body, len(sample) >= SAMPLE)):
        return "fastq"
    if body.startswith(b"{") and (field or has_field(_first_line(document), ["text"])):
        return "jsonl"
    return named or "text"


def sniff_alphabet(document: Document, format: str | None) -> str | None:
    """The alphabet that a file suggests, or None if it shows no symbols."""
    if format in ("text", "lines"):
        return "bytes"
    sample = _sample(document)
    if format == "fasta":
        return _alphabet_of(b"".join(_sequence_lines(sample)))
    return None if not sample.strip() else "dna" if format == "fastq" else "bytes"


def sniff_patterns(document: Document, format: str, field: str | None, alphabet: str) -> str:
    """The format of a pattern file. On a text index any line can be a pattern, so names decide."""
    line = _first_line(document, SAMPLE)
    head = document.head(lambda head: len(head) > 8 or b"\0" not in head)[:SAMPLE]
    if alphabet != "bytes" or format != "lines":
        refuse_foreign(document, head, "")
    if format != "auto":
        return format
    named = _format_by_name(document.path)
    if named == "jsonl" or (field and line.startswith(b"{")):
        return "jsonl"
    if alphabet == "bytes" and named not in ("fasta", "fastq"):
        if has_field(line, ["pattern", "text"]):
            document.reading.warn(
                f"{place(document.path)} looks like JSON Lines, but each whole line is taken as "
                "a pattern. Give --pattern-format to say which is meant."
            )
        return "lines"
    head = document.head(lambda head: len(head) >= SAMPLE or bool(_skip_preamble(bytes(head))))
    by_content = {b">": "fasta", b"@": "fastq"} | ({} if alphabet == "bytes" else {b"{": "jsonl"})
    fallback = named if named and alphabet == "bytes" else "lines"
    return by_content.get(_skip_preamble(head[:SAMPLE])[:1], fallback)


def refuse_foreign(document: Document, head: bytes, other_way: str) -> None:
    """Refuses the kinds of file that people mistake for plain ones."""
    for mark, kind in _FOREIGN.items():
        if re.match(mark, head):
            raise document.error(None, f"this is {kind}{other_way}.")
    if document.reading.encoding is None and re.match(_UNMARKED_UTF16, head):
        order = "le" if head[0] else "be"
        raise document.error(
            None,
            "this looks like UTF-16 without a byte-order mark. "
            f"Give --encoding utf-16-{order}, or --encoding utf-8 to take its bytes.",
        )


def _format_by_name(path: str) -> str | None:
    return BY_SUFFIX.get(os.path.splitext(_PACKED_SUFFIXES.sub("", path.lower()))[1][1:])


def _sample(document: Document) -> bytes:
    """The start of the file, counted from the end of its first line if that is a header."""
    head = document.head(lambda head: len(head) > SAMPLE + 3)
    size = SAMPLE
    if head.startswith((b">", b"@")):
        size += len(_first_line(document, LONGEST_HEADER))
    return document.head(lambda head: len(head) > size + 3)[:size]


def _first_line(document: Document, longest: int = LONGEST_LINE) -> bytes:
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


def _skip_preamble(sample: bytes) -> bytes:
    """The sample from its first byte that is neither blank nor in a comment."""
    return _PREAMBLE.sub(b"", sample, count=1)


def _sequence_lines(sample: bytes) -> list[bytes]:
    lines = (line.removeprefix(b"\xef\xbb\xbf").strip() for line in sample.splitlines())
    return [line.partition(b";")[0] for line in lines if line and line[0] not in b">;#"]


def _count(text: bytes, among: bytes) -> int:
    return len(text) - len(text.translate(None, among))


def _alphabet_of(sequence: bytes) -> str | None:
    """X masks both DNA and protein, and gaps say nothing, so neither has a vote."""
    letters = _count(sequence, _LETTERS) - _count(sequence, b"Xx")
    if not letters:
        return None
    needed = 0.9 if _count(sequence, AMINO_ACIDS_ONLY) else 0.25
    return "dna" if _count(sequence, NUCLEOTIDES) >= needed * letters else "protein"


def _is_fastq(body: bytes, cut_short: bool) -> bool:
    match = re.match(_FASTQ_START, body)
    if match is None or match[1]:
        return match is not None
    sequence = b"".join(body.splitlines()[1:])  # a long read, or a truncated file
    return (cut_short or b" " not in sequence) and _alphabet_of(sequence) == "dna"


def _is_fasta(body: bytes) -> bool:
    """Tells sequences from the prose that follows a quotation in mail or Markdown."""
    lines = _sequence_lines(body)
    if not lines:
        return not re.search(rb"(?m)^>.*[ \t]\S", body)
    text = b"".join(lines).replace("\N{NO-BREAK SPACE}".encode(), b" ")
    letters = _count(text, _LETTERS)
    if _count(text, NUCLEOTIDES) >= 0.9 * letters > 0:
        return True
    if len(text.translate(None, _LETTERS + b"0123456789 \t*.-")) > len(text) // 100:
        return False
    words = re.findall(rb"[A-Za-z*.-]+", b" ".join(lines))
    if letters >= 9 * len(words):  # sequences come in blocks of ten or more; prose does not
        return bool(words)
    return len(words) <= len(lines) and (text.isupper() or not body.startswith(b"> "))
