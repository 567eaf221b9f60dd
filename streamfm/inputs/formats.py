"""The table of input formats. It imports nothing heavy, so that `--help` can list them."""

from typing import NamedTuple

# The parsers. The first four are layouts of the kernel in `scan`, where pattern lines differ from
# record lines in having no names, and no empty entries.
FASTA, FASTQ, RECORD_LINES, PATTERN_LINES, JSON_LINES, WHOLE_FILE = range(6)


class Format(NamedTuple):
    """The suffixes that suggest a format, and its parsers; None where it is not accepted."""

    suffixes: str
    records: int | None
    patterns: int | None


FORMATS = {
    "fasta": Format("fa fasta fas fna faa ffn frn fsa mfa", FASTA, FASTA),
    "fastq": Format("fq fastq", FASTQ, FASTQ),
    "text": Format("md markdown eml mbox", WHOLE_FILE, None),
    "lines": Format("", RECORD_LINES, PATTERN_LINES),
    "jsonl": Format("jsonl ndjson", JSON_LINES, JSON_LINES),
}
RECORD_PARSERS = {name: f.records for name, f in FORMATS.items() if f.records is not None}
PATTERN_PARSERS = {name: f.patterns for name, f in FORMATS.items() if f.patterns is not None}
RECORD_FORMATS, PATTERN_FORMATS = ("auto", *RECORD_PARSERS), ("auto", *PATTERN_PARSERS)
BY_SUFFIX = {suffix: name for name, f in FORMATS.items() for suffix in f.suffixes.split()}
