"""Ways to save a file, and the readers' results as plain lists."""

import bz2
import codecs
import gzip
import lzma
import struct
import zlib

import zstandard

from streamfm.inputs import PatternBlock, RecordReader, read_patterns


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
    blocks = list(read_patterns(path, alphabet=alphabet, longest=longest, **options))
    assert all(blocks)
    return PatternBlock.join(blocks)


def patterns(path, alphabet="dna", **options):
    block = pattern_block(path, alphabet, **options)
    return list(zip(block.names.tolist(), block.patterns.tolist(), strict=True))
