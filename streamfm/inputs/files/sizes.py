"""Estimates how many bytes the files unpack to, from a sample of them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, suppress

from streamfm.errors import InputError, StreamFMError
from streamfm.inputs.bytes.chunks import peek_mark, read_chunks
from streamfm.inputs.bytes.compression import MARKS, decompress
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.files.listing import File
from streamfm.inputs.formats import PACKED_SUFFIXES, format_by_name
from streamfm.inputs.formats.columnar_file import expansion
from streamfm.inputs.options import Reading
from streamfm.storage import display_name, is_url

#: How much content is unpacked to measure a ratio of compression, and in what steps.
_MEASURED, _STEP = 4 << 20, 1 << 12
_ZIP_RATIO = 3.5  # about what deflate makes of DNA, and of prose
_PROBED = 500  # this many of the largest files, and as many others, are tested for compression


def _probed(files: Sequence[File]) -> list[File]:
    largest = sorted((file for file in files if not file.is_pipe), key=lambda file: -file.size)
    return largest[:_PROBED] + largest[_PROBED :: len(files) // _PROBED + 1]


def content_size(files: Sequence[File], reading: Reading) -> int:
    """About how many bytes the files unpack to. The largest compressed one sets the ratio."""
    probed = _probed(files)
    total = max(1, sum(file.size for file in probed))
    growth = 1.0
    tables = [file for file in probed if format_by_name(display_name(file.path)) == "parquet"]
    packed = [file for file in probed if _is_compressed(file.path)]
    zips = [file for file in probed if display_name(file.path).lower().endswith(".zip")]
    for kind, ratio in [(packed, _ratio), (tables, _parquet_ratio), (zips, lambda *_: _ZIP_RATIO)]:
        if kind:
            growth += (ratio(kind[0].path, reading) - 1) * sum(file.size for file in kind) / total
    return round(sum(file.size for file in files) * growth)


def _is_compressed(path: str) -> bool:
    if is_url(path):
        return bool(PACKED_SUFFIXES.search(display_name(path)))
    with closing(read_chunks(path, 16)) as chunks:
        return peek_mark(chunks, MARKS)[0] is not None


def _parquet_ratio(path: str, reading: Reading) -> float:
    with closing(Document(path, reading)) as document, suppress(InputError):
        if not _is_compressed(path) and document.head(lambda head: len(head) > 4)[:4] == b"PAR1":
            return max(1, expansion(document))
    return 1


def _ratio(path: str, reading: Reading) -> float:
    """How many times larger a compressed file is when unpacked, judged by its start."""
    measuring = Reading(reading.options, block_size=_MEASURED)
    read = made = measured_at = 0

    def counted(chunk: bytes) -> bytes:
        nonlocal read
        read += len(chunk)
        return chunk

    # Damage is ignored here, and reported when the file is parsed.
    with closing(read_chunks(path, _STEP, reading.stop)) as chunks, suppress(StreamFMError):
        for content in decompress(map(counted, chunks), path, measuring):
            if made >= _MEASURED and measured_at != read:  # all that was read is now unpacked
                break
            made, measured_at = made + len(content), read
            if made >= 16 * _MEASURED:
                break
    return made / (measured_at or 1)
