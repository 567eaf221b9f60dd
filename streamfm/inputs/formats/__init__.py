"""The input formats, with a module for each parser. This table loads quickly, for `--help`."""

import re
from functools import lru_cache
from typing import NamedTuple

# The parsers. The first four are layouts of the kernel in `scan`, where pattern lines differ from
# record lines in having no names, and no empty entries.
FASTA, FASTQ, RECORD_LINES, PATTERN_LINES, WHOLE_FILE, FLAT_FILE = range(6)
JSON_LINES, JSON_VALUES, DELIMITED, COLUMNAR = TABLE_PARSERS = range(6, 10)


class Format(NamedTuple):
    """A format's name in messages, its suffixes, and its parsers (None where it is refused)."""

    title: str
    suffixes: str
    records: int | None
    patterns: int | None


FORMATS = {
    "fasta": Format("FASTA", "fa fasta fas fna faa ffn frn fsa mfa", FASTA, FASTA),
    "fastq": Format("FASTQ", "fq fastq", FASTQ, FASTQ),
    "text": Format("text", "md markdown eml mbox", WHOLE_FILE, WHOLE_FILE),
    "lines": Format("plain lines", "", RECORD_LINES, PATTERN_LINES),
    "jsonl": Format("JSON Lines", "jsonl ndjson", JSON_LINES, JSON_LINES),
    "genbank": Format("GenBank", "gb gbk gbff genbank gpff", FLAT_FILE, FLAT_FILE),
    "embl": Format("EMBL", "embl", FLAT_FILE, FLAT_FILE),
    "csv": Format("CSV", "csv tsv", DELIMITED, DELIMITED),
    "json": Format("JSON", "json", JSON_VALUES, JSON_VALUES),
    "parquet": Format("Parquet", "parquet pq", COLUMNAR, COLUMNAR),
    "arrow": Format("Arrow", "arrow arrows feather ipc", COLUMNAR, COLUMNAR),
    "excel": Format("a spreadsheet", "xlsx xlsm", None, None),  # it is converted to CSV
}
RECORD_PARSERS = {name: f.records for name, f in FORMATS.items() if f.records is not None}
PATTERN_PARSERS = {name: f.patterns for name, f in FORMATS.items() if f.patterns is not None}
RECORD_FORMATS, PATTERN_FORMATS = ("auto", *RECORD_PARSERS), ("auto", *PATTERN_PARSERS)
SEQUENCE_FORMATS = ("fasta", "fastq", "genbank", "embl")
COLUMNAR_FORMATS = ("parquet", "arrow")
TABLE_FORMATS = tuple(name for name, f in FORMATS.items() if f.records in TABLE_PARSERS)
PACKED_SUFFIXES = re.compile(r"(?i)(\.(gz|bgz|bgzf|bz2|xz|zst|zstd))+$")
_BY_SUFFIX = {suffix: name for name, f in FORMATS.items() for suffix in f.suffixes.split()}


@lru_cache(8)  # it is asked several times for each file
def suffix_of(name: str) -> str:
    """The last suffix of a file's name that is not one of compression, in lower case."""
    match = re.search(r"[^/\\]\.(\w+)$", PACKED_SUFFIXES.sub("", name))
    return match[1].lower() if match else ""


def is_archive_name(name: str) -> bool:
    """Whether a file's name is that of a zip or tar archive."""
    return suffix_of(name) in ("zip", "tar", "tgz", "tbz", "tbz2", "txz", "tzst")


def format_by_name(name: str) -> str | None:
    """The format that a file's name suggests."""
    return _BY_SUFFIX.get(suffix_of(name))
