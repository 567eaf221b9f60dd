"""Ways to save a file, and the readers' results as plain lists."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import struct
import tarfile
import tracemalloc
import zipfile
import zlib
from contextlib import closing
from dataclasses import fields, replace
from functools import partial
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zstandard

from streamfm import inputs
from streamfm.inputs import EntryWriter, InputOptions, PatternBlock


def with_options(read):
    """Lets a reader take the fields of `InputOptions` as keywords."""

    def call(source, options=None, **given):
        changes = {f.name: given.pop(f.name) for f in fields(InputOptions) if f.name in given}
        return read(source, replace(options or InputOptions(), **changes), **given)

    return call


RecordReader = with_options(inputs.RecordReader)
parse_patterns = with_options(inputs.parse_patterns)
patterns_from_arguments = with_options(inputs.patterns_from_arguments)


def bgzip(data):
    def member(part):
        body = zlib.compress(part, wbits=-15)
        head = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 25)
        return head + body + struct.pack("<II", zlib.crc32(part), len(part))

    return b"".join(member(data[at : at + 20]) for at in range(0, len(data), 20)) + member(b"")


def in_two(compress):
    return lambda data: compress(data[:7]) + compress(b"") + compress(data[7:])


def encoded(mark, encoding):
    return lambda data: mark + data.decode().encode(encoding)


def gz(data):
    return gzip.compress(data, mtime=0)


def zstd(data):
    return zstandard.ZstdCompressor(write_checksum=True).compress(data)


def xz(data):
    return lzma.compress(data, preset=0)


COMPRESSORS = {"gzip": gz, "bgzip": bgzip, "bzip2": bz2.compress, "xz": xz, "zstd": zstd}
PACKINGS = {
    "plain": bytes,
    **COMPRESSORS,
    **{f"{name} in parts": in_two(compress) for name, compress in COMPRESSORS.items()},
    "padded gzip": lambda data: gz(data) + bytes(100),
    "gzip twice": lambda data: gz(gz(data)),
    "pzstd": lambda data: b"\x50\x2a\x4d\x18\x04\0\0\0size" + zstd(data),
}
ENCODINGS = {
    "utf-8": bytes,
    "marked utf-8": encoded(codecs.BOM_UTF8, "utf-8"),
    "utf-16-le": encoded(codecs.BOM_UTF16_LE, "utf-16-le"),
    "utf-16-be": encoded(codecs.BOM_UTF16_BE, "utf-16-be"),
    "utf-32-le": encoded(codecs.BOM_UTF32_LE, "utf-32-le"),
    "utf-32-be": encoded(codecs.BOM_UTF32_BE, "utf-32-be"),
}


def as_csv(rows, delimiter=","):
    file = io.StringIO()
    writer = csv.DictWriter(file, rows[0], delimiter=delimiter)
    writer.writeheader()
    writer.writerows(rows)
    return file.getvalue().encode()


def columnar(start):
    def write(rows):
        table, file = (
            rows if isinstance(rows, pa.Table) else pa.Table.from_pylist(rows),
            io.BytesIO(),
        )
        with start(file, table.schema) as writer:
            writer.write_table(table)
        return file.getvalue()

    return write


TABLES = {
    "jsonl": lambda rows: "".join(json.dumps(row) + "\n" for row in rows).encode(),
    "json": lambda rows: json.dumps(rows, indent=1, ensure_ascii=False).encode(),
    "csv": as_csv,
    "csv with tabs": lambda rows: as_csv(rows, "\t"),
    "parquet": columnar(pq.ParquetWriter),
    "arrow": columnar(partial(pa.ipc.new_file, options=pa.ipc.IpcWriteOptions(compression="lz4"))),
    "arrow stream": columnar(pa.ipc.new_stream),
}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return file.getvalue()


def tarred(members, format=tarfile.PAX_FORMAT):
    """Members are a mapping or pairs. The content of a member may be a function that edits it."""
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=format) as archive:
        for name, content in members.items() if isinstance(members, dict) else members:
            info, data = tarfile.TarInfo(name), b"" if callable(content) else content
            data = data.encode() if isinstance(data, str) else data
            info.size = len(data)
            archive.addfile(content(info) if callable(content) else info, io.BytesIO(data))
    return file.getvalue()


ARCHIVES = {
    "zip": zipped,
    "stored zip": partial(zipped, method=zipfile.ZIP_STORED),
    "zip.gz": lambda members: gz(zipped(members)),
    "tar": tarred,
    "gnu tar.gz": lambda members: gz(tarred(members, tarfile.GNU_FORMAT)),
    "tar.xz": lambda members: xz(tarred(members)),
}


def workbook(*sheets):
    """An .xlsx file. A sheet is a list of rows, or a mapping from places such as B7 to values."""

    def cell(place, value):
        if isinstance(value, str):
            inner = f'<is><t xml:space="preserve">{escape(value)}</t></is>'
            return f'<c r="{place}" t="inlineStr">{inner}</c>'
        return f'<c r="{place}"><v>{value}</v></c>'

    def sheet(cells):
        if not isinstance(cells, dict):
            rows = enumerate(cells, 1)
            cells = {
                f"{chr(65 + x)}{y}": v for y, row in rows for x, v in enumerate(row) if v != ""
            }
        rows = "".join(f"<row>{cell(*item)}</row>" for item in cells.items())
        return f"<worksheet><sheetData>{rows}</sheetData></worksheet>"

    numbers, schemas = range(len(sheets)), "http://schemas.openxmlformats.org"
    kinds = f"{schemas}/officeDocument/2006/relationships"

    def links(*targets):
        listed = "".join(
            f'<Relationship Id="r{n}" Type="{kinds}/{kind}" Target="{target}"/>'
            for n, (kind, target) in enumerate(targets)
        )
        return f"<Relationships>{listed}</Relationships>"

    names = "".join(f'<sheet name="S{n}" sheetId="{n + 1}" r:id="r{n}"/>' for n in numbers)
    return zipped(
        {
            "_rels/.rels": links(("officeDocument", "xl/workbook.xml")),
            "xl/workbook.xml": f'<workbook xmlns:r="{kinds}"><sheets>{names}</sheets></workbook>',
            "xl/_rels/workbook.xml.rels": links(
                *(("worksheet", f"worksheets/{n}.xml") for n in numbers)
            ),
            **{f"xl/worksheets/{n}.xml": sheet(sheets[n]) for n in numbers},
        }
    )


def unpack(reader):
    found = []
    for block in reader:
        text, starts = block.text.tobytes(), [*block.starts.tolist(), len(block.text)]
        assert starts == sorted(starts) and len(block.names) == len(block.starts)
        if starts[0]:
            found[-1][1] += text[: starts[0]]
        for number, name in enumerate(block.names.tolist()):
            found.append([name, text[starts[number] : starts[number + 1]]])
    return [tuple(record) for record in found]


def records(*paths, **options):
    return unpack(RecordReader(paths, **options))


def pattern_block(path, alphabet="dna", longest=1 << 20, **options):
    blocks = list(parse_patterns(path, alphabet=alphabet, longest=longest, **options))
    assert all(blocks)
    return PatternBlock.join(blocks)


def patterns(path, alphabet="dna", **options):
    block = pattern_block(path, alphabet, **options)
    return list(zip(block.names.tolist(), block.patterns.tolist(), strict=True))


def texts_of(found):
    return [text for _, text in found]


def heard(read, *arguments, **options):
    """The result, and the warnings as one text."""
    warnings = []
    return read(*arguments, warn=warnings.append, **options), "\n".join(warnings)


def split(path, choose, alphabet="bytes", **options):
    """A file of the entries that `choose` marks by their names, written after all are read."""
    file = io.BytesIO()
    with closing(EntryWriter(file.write)) as writer:
        options |= {"alphabet": alphabet, "longest": 1 << 20, "writers": [writer]}
        for block in list(parse_patterns(path, **options)):
            bounds, names = block.whole_entries()
            writer.add(block.entries, bounds[:-1][np.array(choose(names.tolist()), bool)])
        writer.finish()
    return file.getvalue()


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
