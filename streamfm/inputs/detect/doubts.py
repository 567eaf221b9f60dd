"""Warnings about a file that is read as one thing, but seems to be another."""

from __future__ import annotations

import re

from streamfm.inputs.bytes.document import SAMPLE, Document
from streamfm.inputs.detect import signatures
from streamfm.inputs.detect.columns import column_names
from streamfm.inputs.detect.samples import first_line, sample_of
from streamfm.inputs.formats import FORMATS, suffix_of
from streamfm.inputs.formats.jsontext import first_keys, first_object
from streamfm.inputs.messages import listed

#: Recognises a table's header where the file's name does not help, as in a pipe.
_LIKELY_HEADER = re.compile(
    rb'(?i)(?=(.*[,;\t])?[" ]*(id|text|question|prompt|pattern|query|problem|answer|input|context|'
    rb'instruction|content|sentence|title|body|message|label)\d?"?([,;\t]|$))'
    rb'[\w" ()./#-]*([,;\t][\w" ()./#-]+)+'
)
#: Fewer letters than this may all be bases by chance, in a word.
_SURELY_NO_WORD = 12
#: The suffixes of files that are meant to be web pages, and of those that are meant not to be.
_PAGES, _NO_PAGES = ("html", "htm", "xhtml"), ("", "txt", "log", "zip", "tar", "tgz", "dat")


def check_name(document: Document, format: str) -> None:
    """Warns if the name promises another format. JSON and CSV may be meant as text."""
    named = document.named_format
    is_loose = named in ("json", "csv") and format in ("text", "lines", "jsonl")
    if named not in (None, "text", format) and not is_loose:
        promised, found = FORMATS[str(named)].title, FORMATS[format].title
        doubt(document, f"is named like {promised}, but is read as {found}, which it holds")


def doubt(document: Document, words: str) -> None:
    """Warns once. The `words` follow the file's name in a sentence."""
    document.reading.warn_once(
        words, f"{document.place()} {words}. Give {document.format_option} to say what is meant."
    )


def doubt_text(document: Document, sample: bytes) -> None:
    """Warns of a file that is indexed as text, but seems to be something else."""
    doubt_table(document, first_line(document, SAMPLE), "it is indexed as raw text")
    if signatures.WARC.match(sample):
        document.reading.warn_once(
            "WARC",
            f"{document.place()} is a web archive (WARC or WET), and is indexed as one record, "
            "headers and all. For a record to each page, convert it to JSON Lines; to keep it "
            "whole, give --format text.",
        )
    if document.reading.options.alphabet != "auto":
        return
    if signatures.GFF.match(sample):
        document.reading.warn_once(
            "GFF",
            f"{document.place()} is GFF, which is indexed as text. To index the sequences of its "
            "##FASTA section, give --alphabet dna; for text, give --format text.",
        )
    elif signatures.VCF.match(sample):
        doubt(document, "is VCF, which is indexed as text")
    elif signatures.is_bare_sequence(sample, _SURELY_NO_WORD):
        document.reading.warn_once(
            "bare sequence",
            f"{document.place()} looks like a sequence, but is indexed as text, with its line "
            "ends. Give --alphabet dna or protein, and --format lines if each line is a sequence.",
        )


def doubt_table(document: Document, line: bytes, outcome: str) -> None:
    """Warns if what seems to be JSON or CSV is read whole, and lists its fields.

    `line` is the file's first line, and `outcome` says how the file is read instead.
    """
    named = document.named_format
    if first_object(line):
        kind, names = "JSON. Its keys", first_keys(line)
    elif line in (b"{", b"[") or re.match(rb'\[\s*\{\s*"|\{\s*".*":', line):
        kind, names = "JSON. Its keys", first_keys(sample_of(document))
    elif (named == "json" and line.startswith(b"[")) or re.fullmatch(rb'\[ *".*" *\]\s*', line):
        kind, names = "JSON", []
    elif line and (named == "csv" or (len(line) < 1000 and _LIKELY_HEADER.fullmatch(line))):
        kind, names = "a table. Its columns", column_names(document)
    else:
        return
    if not names and named != "json" and kind != "JSON":
        return
    found = f"{kind} are: {listed(names)}. Choose one with --field," if names else "JSON. Give"
    document.reading.warn_once(
        kind,
        f"{document.place()}: {outcome}, but it looks like "
        f"{found} {'or give ' * bool(names)}{document.format_option} to say what is meant.",
    )


def doubt_page(document: Document, head: bytes) -> None:
    """Warns of a web page under the name of data, as a download that failed leaves it."""
    suffix = suffix_of(document.name)
    if suffix in _PAGES or not signatures.WEB_PAGE.match(head):
        return
    is_data = suffix in _NO_PAGES or document.named_format not in (None, "text")
    if is_data or signatures.ERROR_PAGE.search(head):
        document.reading.warn_once(
            "page",
            f"{document.place()} is a web page or a server's error, and is read as it is. "
            "If it should be data, fetch it again.",
        )
