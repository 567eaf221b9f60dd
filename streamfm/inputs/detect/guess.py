"""Guesses a document's format and alphabet from its name and its first bytes.

A guess looks at a fixed amount of content, however much has been read, so it does not depend on
the chunks. For plain patterns that is one line, because a pipe may not send a second for a while.
"""

from __future__ import annotations

import re

from streamfm.errors import InputError
from streamfm.inputs.bytes.document import COLUMNAR_MARK, SAMPLE, Document
from streamfm.inputs.detect import signatures
from streamfm.inputs.detect.columns import find_columns
from streamfm.inputs.detect.doubts import check_name, doubt, doubt_page, doubt_table, doubt_text
from streamfm.inputs.detect.primers import is_plain_line, is_sequence
from streamfm.inputs.detect.samples import first_line, sample_of
from streamfm.inputs.detect.signatures import (
    alphabet_of,
    later_entries,
    nucleotide_share,
    skip_preamble,
)
from streamfm.inputs.formats import FORMATS, SEQUENCE_FORMATS, suffix_of
from streamfm.inputs.formats.columnar_file import ENCRYPTED
from streamfm.inputs.formats.gff import skip_annotation
from streamfm.inputs.formats.jsontext import first_object

_ARRAY_OF_OBJECTS = re.compile(rb'\[\s*(\{\s*["}]|\]\s*$)')
_ALPHABET_BY_SUFFIX = {"faa": "protein", "fna": "dna", "ffn": "dna", "frn": "dna"}
#: Fewer letters than this may all be bases by chance, in a protein.
_SURELY_DNA = 100
_JUDGED_LINES, _CELLS = 200, re.compile(rb'[,;\t"]')
_AS_TEXT = ", or give --format text to index its bytes"


def sniff_records(document: Document) -> str | None:
    """The format of a file to be indexed, or None if it is blank and could have any."""
    options = document.reading.options
    if options.format == "text":
        if options.encoding != "utf-8":
            doubt_page(document, sample_of(document))
        return "text"
    sample, named = sample_of(document), document.named_format
    if columnar := _columnar_format(document, sample):
        return columnar
    if options.format != "auto" or options.alphabet != "bytes":
        refuse_foreign(document, sample, _AS_TEXT)
        _refuse_other_sequences(document, sample, _AS_TEXT)
    if _starts_after_annotation(document, sample, options.alphabet):
        return "fasta"
    _check_page(document, sample)
    if options.format != "auto":
        return options.format
    if not sample.strip() and len(sample) < SAMPLE:
        return named if named in ("text", "jsonl", *SEQUENCE_FORMATS) else None
    format = _record_format(document, sample, named)
    check_name(document, format)
    if format == "text" and not (options.fields or named == "text"):
        doubt_text(document, sample)
    return format


def _record_format(document: Document, sample: bytes, named: str | None) -> str:
    body, is_marked = skip_preamble(sample), named in SEQUENCE_FORMATS
    if named == "text" and (signatures.flat_file_format(body) or _starts_with_entry(sample)):
        doubt(document, "holds sequences, but is indexed as text because of its name")
    if named in ("text", "jsonl"):
        return named
    if body.startswith(b">") and (is_marked or signatures.is_fasta(body)):
        return "fasta"
    if body.startswith(b"@") and (is_marked or signatures.is_fastq(body, len(sample) >= SAMPLE)):
        return "fastq"
    if format := signatures.flat_file_format(body) or _table_format(document, body, named):
        return format
    if body.startswith(b"{"):
        text = (first_object(first_line(document)) or {}).get("text", 0)
        if text is None or type(text) is str:
            return "jsonl"
    may_be_sequence = document.reading.options.alphabet != "bytes"
    may_be_sequence = may_be_sequence and not signatures.GFF.match(sample)
    if may_be_sequence and (format := _after_strays(document, sample, named, "text")):
        return format
    return named if named in ("fasta", "fastq") else "text"


def _starts_after_annotation(document: Document, sample: bytes, alphabet: str) -> bool:
    """Skips to the FASTA in a GFF3 file if sequences are wanted, and returns whether it did.

    VCF is refused, since it holds no sequences.
    """
    asked = document.reading.options.format
    if not (asked == "fasta" or (asked == "auto" and alphabet in ("dna", "protein"))):
        return False
    if signatures.VCF.match(sample):
        raise document.error(None, "this is VCF, which holds variants and no sequences.")
    if is_gff := bool(signatures.GFF.match(sample)):
        skip_annotation(document)
        sample_of(document)  # which counts the lines that are skipped
    return is_gff


def _check_page(document: Document, head: bytes) -> None:
    """Refuses a web page that was to be parsed as data, and warns of one read as text."""
    asked = document.reading.options.format
    format = document.named_format if asked == "auto" else asked
    if format in ("fasta", "fastq", "jsonl") and signatures.WEB_PAGE.match(head):
        title = FORMATS[str(format)].title
        message = f"this is a web page or a server's error, not {title}. Fetch the file again."
        raise document.error(None, message)
    doubt_page(document, head)


def _starts_with_entry(sample: bytes) -> bool:
    return (later_entries(sample) or ("", 0))[1] == 1


def sniff_alphabet(document: Document, format: str | None) -> str | None:
    """The alphabet that a file suggests, or None if it shows no symbols."""
    if format in ("text", "lines"):
        return "bytes"
    sample = sample_of(document)
    if format == "fasta":
        return _fasta_alphabet(document, b"".join(signatures.sequence_lines(sample)))
    if not sample.strip():
        return None
    if format in ("genbank", "embl"):
        is_protein = re.search(rb"(?:LOCUS|ID )[^\r\n]*\d (?:aa|AA)\b", sample)
        return "protein" if is_protein else "dna"
    return "dna" if format == "fastq" else "bytes"


def _fasta_alphabet(document: Document, sequence: bytes) -> str | None:
    """DNA or protein, by the letters. Where they allow both, the file's name decides."""
    guess, share = alphabet_of(sequence), nucleotide_share(sequence)
    if guess is None or document.reading.options.alphabet != "auto":
        return guess
    named = _ALPHABET_BY_SUFFIX.get(suffix_of(document.name))
    if named == "protein" and (share < 0.9 or signatures.letter_count(sequence) < _SURELY_DNA):
        guess, is_doubtful = named, share >= 0.9
    elif named == "dna" and not signatures.count_of(sequence, signatures.AMINO_ACIDS_ONLY):
        guess, is_doubtful = named, False
    else:
        is_doubtful = named != guess if named else guess == "dna" and share < 0.75
    if is_doubtful:
        taken, other = ("DNA", "protein") if guess == "dna" else ("protein", "dna")
        document.reading.warn_once(
            "alphabet",
            f"{document.place()} is taken for {taken}, though its name or some of its letters "
            f"suggest otherwise. If that is wrong, give --alphabet {other}.",
        )
    return guess


def sniff_pattern_alphabet(document: Document) -> str:
    """The alphabet of patterns for an unknown index: text, unless they are plainly sequences."""
    sample = sample_of(document)
    body = skip_preamble(sample)
    if body.startswith(b">") and signatures.is_fasta(body):
        return alphabet_of(b"".join(signatures.sequence_lines(sample))) or "dna"
    if body.startswith(b"@") and signatures.is_fastq(body, len(sample) >= SAMPLE):
        return "dna"
    if format := signatures.flat_file_format(body):
        return sniff_alphabet(document, format) or "dna"
    lines = [line for line in sample.splitlines()[:_JUDGED_LINES] if line.strip()]
    of_dna = sum(any(is_sequence(cell, "dna") for cell in _CELLS.split(line)) for line in lines)
    return "dna" if 2 * of_dna >= len(lines) > 0 and b"\0" not in sample else "bytes"


def sniff_patterns(document: Document) -> str:
    """The format of a pattern file. In text any line may be a pattern, so the name decides."""
    options, is_text = document.reading.options, document.reading.alphabet == "bytes"
    line = first_line(document, SAMPLE)
    head = document.head(lambda head: len(head) >= 16 or not re.search(b"[\0\xff]", head))[:SAMPLE]
    if not is_text or options.format != "lines":
        if columnar := _columnar_format(document, head):
            return columnar
        refuse_foreign(document, head, "")
    if not is_text:
        _refuse_other_sequences(document, head[: head.find(line) + len(line)], "")
    if _starts_after_annotation(document, line, document.reading.alphabet):
        return "fasta"
    if options.format != "lines" and line.startswith(b"<"):
        _check_page(document, sample_of(document))
    if options.format != "auto":
        return options.format
    named = document.named_format
    if named == "jsonl":
        return named
    if line and (format := _table_format(document, line, named)):
        return format
    if is_text and named not in SEQUENCE_FORMATS:
        if not options.fields:
            doubt_table(document, line, "each whole line is taken as a pattern")
        return "lines"
    head = document.head(lambda head: len(head) >= SAMPLE or bool(skip_preamble(bytes(head))))
    marks = {b">": "fasta", b"@": "fastq"} | ({} if is_text else {b"{": "jsonl"})
    body = skip_preamble(head[:SAMPLE])
    if not body:
        return named if is_text and named else "lines"
    format = marks.get(body[:1]) or _unmarked_format(document, line, named)
    check_name(document, format)
    return format


def _unmarked_format(document: Document, line: bytes, named: str | None) -> str:
    """The format of a pattern file that does not start as FASTA, FASTQ or JSON Lines do."""
    alphabet = document.reading.alphabet
    is_plain = alphabet != "bytes" and is_plain_line(line, alphabet)
    if is_plain and named is None:
        return "lines"
    sample = sample_of(document)
    if format := signatures.flat_file_format(skip_preamble(sample)):
        return format
    if alphabet == "bytes":
        return named if named in ("fasta", "fastq") else "lines"
    _refuse_other_sequences(document, sample, "")
    if re.match(rb'\s*\[\s*["{]', sample):
        return "json"
    if format := _after_strays(document, sample, named, "lines"):
        return format
    if find_columns(document, is_table=named == "csv"):
        return "csv"
    return named if named in ("fasta", "fastq") and not is_plain else "lines"


def _columnar_format(document: Document, head: bytes) -> str | None:
    asked, named = document.reading.options.format, document.named_format
    mark = COLUMNAR_MARK.match(head)
    found = None if mark is None else "parquet" if mark[1] else "arrow"
    if found and asked not in ("auto", found):
        option = document.format_option
        raise document.error(None, f"this is {FORMATS[found].title}. Give {option} {found}.")
    if found:
        check_name(document, found)
        return found
    if signatures.ENCRYPTED_PARQUET.match(head):
        raise document.error(None, ENCRYPTED)
    if named not in (None, "text") and signatures.LFS_POINTER.match(head):
        raise document.error(None, "this only points to a file in Git LFS. Run `git lfs pull`.")
    if asked in ("parquet", "arrow") or (named in ("parquet", "arrow") and not head):
        refuse_foreign(document, head, "")
        title = FORMATS[str(named) if asked == "auto" else asked].title
        raise document.error(None, f"this is not {title}. Fetch it again, or name its true format.")
    return None


def _table_format(document: Document, body: bytes, named: str | None) -> str | None:
    """JSON or CSV, if --field was given and the file can be one of them."""
    if not document.reading.options.fields:
        return None
    if body.startswith(b"{"):
        goes_on = first_line(document).rstrip().endswith((b"{", b"[", b",", b":"))
        return "json" if goes_on else "jsonl"
    is_array = body.startswith(b"[") and _ARRAY_OF_OBJECTS.match(sample_of(document).lstrip())
    if named == "json" or is_array:
        return "json"
    if named == "csv" or (
        not body.startswith((b">", b"@")) and find_columns(document, is_table=False)
    ):
        return "csv"
    return None


def _after_strays(document: Document, sample: bytes, named: str | None, plain: str) -> str | None:
    """Handles sequence entries that follow some other text, and returns their format if any.

    GenBank and EMBL may have such text. Any other format is refused, with the advice to read the
    file in the format `plain`.
    """
    if not (found := later_entries(sample)):
        return named if named in ("genbank", "embl") and b"Sequence Data Bank" in sample else None
    format, number = found
    if format in ("genbank", "embl") and (named == format or b"Sequence Data Bank" in sample):
        return format
    first = next(n for n, line in enumerate(sample.splitlines(), 1) if line.strip())
    raise document.error(
        first,
        f"this is no part of the {FORMATS[format].title} that starts on line {number}. Remove what "
        f"comes before that, or give {document.format_option} {plain} to take the file as it is.",
    )


def refuse_foreign(document: Document, head: bytes, other_way: str) -> None:
    """Refuses kinds of file that people mistake for plain ones. `other_way` ends the message."""
    if error := _refusal(document, signatures.FOREIGN, head, other_way):
        raise error
    if document.reading.options.encoding is None and signatures.UNMARKED_UTF16.match(head):
        order = "le" if head[0] else "be"
        raise document.error(
            None,
            "this looks like UTF-16 without a byte-order mark. "
            f"Give --encoding utf-16-{order}, or --encoding utf-8 to take its bytes.",
        )


def _refuse_other_sequences(document: Document, head: bytes, other_way: str) -> None:
    asked = document.reading.options.format
    applies = asked == "auto" or (asked in SEQUENCE_FORMATS and not head.startswith(b">"))
    if applies and (error := _refusal(document, signatures.OTHER_SEQUENCES, head, other_way)):
        raise error


def _refusal(
    document: Document, kinds: signatures.Kinds, head: bytes, other_way: str
) -> InputError | None:
    kind = next((kind for mark, kind in kinds if mark.match(head)), None)
    return document.error(None, f"this is {kind}{other_way}.") if kind else None
