"""What a file's first bytes show: sequence formats, alphabets, and kinds that are refused."""

from __future__ import annotations

import re
import string

NUCLEOTIDES = b"ACGTUNacgtun"
#: Amino acids that are not also ambiguity codes of DNA.
AMINO_ACIDS_ONLY = b"EFILPQefilpq"
_LETTERS = string.ascii_letters.encode()

#: Kinds of file that people mistake for plain ones.
_FOREIGN = {
    rb"BAM\x01|CRAM[\x01-\x04]": "a BAM or CRAM file. Convert it with `samtools fastq`",
    rb"PK\x03\x04|PK\x05\x06": "a zip archive. Unpack it",
    rb"\xd0\xcf\x11\xe0": (
        "an old or encrypted spreadsheet, or another Office file. Save it as .xlsx, CSV or text"
    ),
    rb"7z\xbc\xaf|Rar!\x1a|[^\n]{257}ustar(\x00|  \x00)": "an archive. Unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4. Unpack it",
    rb"FEA1\0": "a file of Feather's first version. Save it again as Feather 2 or Parquet",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file. Export Parquet or JSON Lines",
    rb"\{\\rtf1": "rich text (RTF). Save it as plain text",
    rb"\x89SFM": "an index. Check the order of the arguments",
}
_SEQRET = "Convert it to FASTA, for example with EMBOSS's `seqret`"
#: Sequence formats that are not read. Most are text, which one may ask to search as such.
_OTHER_SEQUENCES = {
    rb"\x43\x27\x41\x1a|\x1a\x41\x27\x43": "a 2bit file. Convert it with `twoBitToFa`",
    rb"@(HD|SQ|RG|PG)\t[A-Z][A-Za-z]:|@CO\t.*\n@(HD|SQ)\t|"
    rb"\S+\t\d+\t\S+\t\d+\t\d+\t(\*|(\d+[MIDNSHP=X])+)\t\S+\t\d+\t-?\d+\t[A-Za-z=.*]+\t": (
        "a SAM file. Convert it with `samtools fastq`"
    ),
    rb"NCBI\.sra": "an SRA archive. Convert it with `fasterq-dump`",
    rb"\x8bPOD\r\n": "a POD5 file of raw signal. Call its bases first, and give the FASTQ",
    rb"\t\0\0\0\x0eSnapGene": "a SnapGene file. Export GenBank or FASTA",
    rb"ABIF\0|\.scf\0|\.sff\0": f"an ABI, SCF or SFF file of traces. {_SEQRET}",
    rb"(CLUSTAL|MUSCLE)\b.*alignment": f"a Clustal alignment. {_SEQRET}",
    rb"# STOCKHOLM \d": f"a Stockholm alignment. {_SEQRET}",
    rb"(?i)#NEXUS\s": f"a NEXUS file. {_SEQRET}",
    rb"!![NA]A_(SEQUENCE|MULTIPLE)|PileUp\s+MSF:": f"a GCG or MSF file. {_SEQRET}",
    rb" *\d+ +\d+\s*\n\S.{0,30}? *[A-Z?-]{10}[A-Z? -]*\r?\n": f"a PHYLIP alignment. {_SEQRET}",
    rb">(P1|F1|DL|DC|RL|RC|N[13]);.*\n(?=[^>\n]*[a-z:]).*+\n[A-Z\s/.-]++\*": (
        f"a PIR file. {_SEQRET}"
    ),
    rb"##maf\s": "a MAF alignment. Convert it to FASTA",
    rb"(H\t.*\n)*S\t\S+\t([ACGTNacgtn]{4}|\*)|H\tVN:Z:": (
        "a GFA graph. Convert it with `gfatools gfa2fa`"
    ),
}
#: How each kind starts, and the words that follow "this is" in its refusal.
Kinds = list[tuple[re.Pattern[bytes], str]]
FOREIGN: Kinds = [(re.compile(mark), kind) for mark, kind in _FOREIGN.items()]
OTHER_SEQUENCES: Kinds = [(re.compile(mark), kind) for mark, kind in _OTHER_SEQUENCES.items()]
VCF = re.compile(rb"##fileformat=VCF")
GFF = re.compile(
    rb"\s*##gff-version|(?>(#.*\n)*)[^\s>@]+\t[^\t\n]+\t\S+\t\d+\t\d+\t\S+\t[-+.?]\t[012.]\t"
)
WARC = re.compile(rb"WARC/[01]\.\d+\r?\n")
WEB_PAGE = re.compile(
    rb"(?i)\s*+(<\?xml[^>]*>\s*+)?(<!doctype html|<html[\s>]|<head>|<Error>\s*<Code>)"
)
ERROR_PAGE = re.compile(rb"(?i)<title>\s*(error )?[45]\d\d\b|<Error>\s*<Code>")
#: An encrypted page starts with its length, and a plain one with the byte 0x15.
ENCRYPTED_PARQUET = re.compile(rb"(?s)PARE\x15|PAR[E1]...\0")
LFS_POINTER = re.compile(rb"version https://\S+/spec/v1\s")
UNMARKED_UTF16 = re.compile(rb"\0?(?:[\t-\r -~]\0){4}")

_PREAMBLE = re.compile(rb"(?:\s|\xef\xbb\xbf|[;#][^\r\n]*)*")
_FASTQ_START = rb"@[^\r\n]*+[\r\n][A-Za-z.*\s-]*+((?<=[\r\n])\+|\Z)"
_FLAT_FILES = {
    "genbank": rb"LOCUS[ \t].*\d (?:bp|aa)\b|LOCUS\b.*\n(?:.*\n)*?(?:ORIGIN|FEATURES)\b",
    "embl": rb"ID .*\d (?:BP|AA)\.|ID {3}.*\n(?:[A-Z]{2}(?: .*)?\n)*?SQ ",
}
_FASTQ_ENTRY = re.compile(rb"@.*\n\s*[ACGTUNacgtun.]{4,}\s*\n\+.*\n")
#: Entries are looked for after at most this many lines of something else.
_STRAY_LINES = 50


def skip_preamble(sample: bytes) -> bytes:
    """The sample from its first byte that is neither blank nor in a comment."""
    return _PREAMBLE.sub(b"", sample, count=1)


def _with_lf(sample: bytes) -> bytes:
    return sample.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def flat_file_format(body: bytes) -> str | None:
    """GenBank or EMBL, if the text starts with an entry of one."""
    body = _with_lf(body) if body.startswith((b"LOCUS", b"ID ")) else b""
    return next((name for name, start in _FLAT_FILES.items() if re.match(start, body)), None)


def later_entries(sample: bytes) -> tuple[str, int] | None:
    """The format and the first line of sequence entries that follow a few lines of other text."""
    if not any(mark in sample for mark in (b">", b"@", b"LOCUS", b"ID ")):
        return None
    *strays, _ = (text := _with_lf(sample)).split(b"\n", _STRAY_LINES)
    at, has_tried_fasta = 0, False
    for number, line in enumerate(strays, 1):
        if line.startswith(b"@") and _FASTQ_ENTRY.match(text, at):
            return "fastq", number
        if line.startswith((b"LOCUS", b"ID ")) and (format := flat_file_format(text[at:])):
            return format, number
        if line.startswith(b">") and not has_tried_fasta:
            has_tried_fasta = True
            lines = sequence_lines(text[at:])
            if is_bare_sequence(b"".join(lines), 8) and not any(b" " in s for s in lines[:1]):
                return "fasta", number
        at += len(line) + 1
    return None


def is_bare_sequence(text: bytes, shortest: int) -> bool:
    """Whether the text is DNA, or protein in capitals, and nothing else but layout."""
    letters = text.translate(None, b"0123456789 \t\r\n*-")
    if len(letters) < shortest or not letters.isalpha():
        return False
    is_unspaced = letters.isupper() and len(letters) >= 2 * shortest * len(text.split())
    return is_unspaced or nucleotide_share(letters) >= 0.9


def sequence_lines(sample: bytes) -> list[bytes]:
    """The lines of FASTA that are neither headers nor comments."""
    lines = (line.removeprefix(b"\xef\xbb\xbf").strip() for line in sample.splitlines())
    return [line.partition(b";")[0] for line in lines if line and line[0] not in b">;#%!"]


def count_of(text: bytes, among: bytes) -> int:
    """How many of the text's bytes are among these."""
    return len(text) - len(text.translate(None, among))


def letter_count(sequence: bytes) -> int:
    """How many letters there are other than X, which masks both DNA and protein."""
    return count_of(sequence, _LETTERS) - count_of(sequence, b"Xx")


def nucleotide_share(sequence: bytes) -> float:
    """The share of the letters that are plain bases or N."""
    return count_of(sequence, NUCLEOTIDES) / max(1, letter_count(sequence))


def alphabet_of(sequence: bytes) -> str | None:
    """DNA or protein, or None if there are no letters."""
    if not letter_count(sequence):
        return None
    needed = 0.9 if count_of(sequence, AMINO_ACIDS_ONLY) else 0.25
    return "dna" if nucleotide_share(sequence) >= needed else "protein"


def is_fastq(body: bytes, cut_short: bool) -> bool:
    """Whether text that starts with '@' goes on as FASTQ does."""
    match = re.match(_FASTQ_START, body)
    if match is None or match[1]:
        return match is not None
    sequence = b"".join(body.splitlines()[1:])  # a long read, or a truncated file
    return (cut_short or b" " not in sequence) and alphabet_of(sequence) == "dna"


def is_fasta(body: bytes) -> bool:
    """Tells sequences from the prose that follows a quotation in mail or Markdown."""
    lines = sequence_lines(body)
    if not lines:
        return not re.search(rb"(?m)^>.*[ \t]\S", body)
    text = b"".join(lines).replace("\N{NO-BREAK SPACE}".encode(), b" ")
    letters = count_of(text, _LETTERS)
    if count_of(text, NUCLEOTIDES) >= 0.9 * letters > 0:
        return True
    if any(line.isalpha() and is_bare_sequence(line, 10) for line in lines[:2]):
        return True  # the parser will report any line that is not sequence
    if len(text.translate(None, _LETTERS + b"0123456789 \t*.-")) > len(text) // 100:
        return False
    words = re.findall(rb"[A-Za-z*.-]+", b" ".join(lines))
    if letters >= 9 * len(words):  # sequences come in blocks of ten or more; prose does not
        return bool(words)
    return len(words) <= len(lines) and (text.isupper() or not body.startswith(b"> "))
