"""Changes to one piece. Most decode it, change a value and encode it again, so that it is valid."""

import struct
from itertools import accumulate
from random import Random

import numpy as np
import zstandard

from streamfm.format.header import Header
from streamfm.format.sections import Codec, Kind, Section
from tests.core.reader import number, unpack, varints

_FRAME = b"\x28\xb5\x2f\xfd"
_compress = zstandard.ZstdCompressor(1).compress
_decompressor = zstandard.ZstdDecompressor()


def other(rng: Random, value: int, limit: int, bits: int = 47) -> int:
    """A number in place of this one, which should be below `limit`: near either, or anywhere."""
    near, edge = rng.choice([-64, -2, -1, 1, 2, 64]), rng.choice([-1, 0, 1])
    inside, power = rng.randrange(max(limit, 1)), 1 << rng.randrange(bits + 1)
    choices = [value + near, value + near, inside, inside, inside, 0, limit + edge, power + edge]
    return rng.choice(choices) % (1 << bits)


def raw(rng: Random, data: bytes) -> bytes:
    """Changes bytes, mostly near the start, or cuts them short, or adds some."""
    at = rng.randrange(min(len(data), rng.choice([16, 1 << 30])) + 1)
    size = rng.choice([1, 1, 1, 2, 4, 8])
    new = other(rng, number(data, at, size), 256, 8 * size).to_bytes(size, "little")
    changed = (data[:at] + new + data[at + size :])[: len(data)]
    return rng.choice([changed] * 6 + [data[:at], data + new])


def changed(rng: Random, header: Header, section: Section, piece: bytes) -> bytes:
    """A sound piece of this section, with other values."""
    if section.kind in (Kind.LOOKUP, Kind.TABLE):
        return _table(rng, header, section, piece)
    if section.codec == Codec.SAMPLES:
        return _samples(rng, header, section, piece)
    if section.kind == Kind.RECORDS:
        return _records(rng, header, piece)
    if section.kind == Kind.FIELD:
        return _field(rng, header, piece)
    if section.codec == Codec.PACKED_TEXT and not piece[0]:
        return _packed_text(rng, section, piece)
    if section.ranks and rng.random() < 0.4:
        return _ranks(rng, header, piece)
    if _FRAME in piece and (not header.alphabet.is_dna or len(piece) % 2 or rng.random() < 0.7):
        return in_frame(rng, section, piece, _symbols)
    start = (2 + number(piece, 0, 2) if section.ranks else 0) + (header.version > 1)
    end = start + (1 << section.shift - 2)
    return piece[:start] + _symbols(rng, piece[start:end]) + piece[end:]


def in_frame(rng: Random, section: Section, piece: bytes, change=raw) -> bytes:
    """Changes the content of one of the piece's zstd frames, and any length in front of that."""
    at = rng.choice([piece.find, piece.rfind])(_FRAME)
    if at < 0:
        return change(rng, piece)
    frame = _decompressor.decompressobj()
    content, before = frame.decompress(piece[at:]), piece[:at]
    new = _compress(forged := change(rng, content))
    sizes = {len(piece) - at - len(frame.unused_data): len(new)}
    if section.codec == Codec.BASES:
        sizes = {len(content): len(forged)}
    if at >= 4 and (stated := number(piece, at - 4, 4)) in sizes:
        before = before[:-4] + struct.pack("<I", sizes[stated])
    return before + new + frame.unused_data


def steep(section: Section, first: int) -> bytes:
    """A piece of a table by which every row holds its symbol, so that no search ever narrows."""
    form = b"\0" * (section.codec == Codec.STEPS)
    return form + struct.pack("<Q", first) + _packed([section.spacing] * (1 << section.shift))


def blank(section: Section) -> bytes:
    """A piece that holds only zeros, and so is small however many keys it has."""
    keys = 1 << section.shift
    if section.codec == Codec.SAMPLES:
        return bytes(8)
    frame = _compress(bytes(keys))
    if section.kind in (Kind.LOOKUP, Kind.TABLE):
        compact = b"\1" + bytes(8) + struct.pack("<I", len(frame)) + frame
        return compact if section.codec == Codec.STEPS else bytes(8 + keys // 32)
    if section.codec == Codec.PACKED_TEXT:
        return b"\1" + frame
    ranks = (b"\x20" + bytes(33)) * section.ranks
    if section.codec in (Codec.TWO_BIT, Codec.BASES):
        return ranks + bytes((section.codec == Codec.BASES) + keys // 4)
    form = b"\0" * (section.codec == Codec.BYTES)
    return ranks + form + struct.pack("<I", len(frame)) * (section.kind == Kind.B) + frame


def _some(rng: Random, count: int) -> range:
    """One place, a stretch of them, or all."""
    first = rng.randrange(max(count, 1))
    end = rng.choice([first + 1, first + 1, rng.randint(first, count)])
    return range(count) if rng.random() < 0.15 else range(first, min(end, count))


def _symbols(rng: Random, content: bytes) -> bytes:
    """Keeps the length. Shuffling, and changing the upper two bits, keep run bytes valid too."""
    span = _some(rng, len(content))
    part, byte = content[span.start : span.stop], rng.choice([0, 255, rng.randrange(256)])
    new = rng.choice(
        [
            part[::-1],
            part[1:] + part[:1],
            part.translate(bytes(value ^ (byte & 0xC0) for value in range(256))),
            bytes([byte]) * len(part),
            bytes([rng.choice(content or b"\0")]) * len(part),
            rng.randbytes(len(part)),
        ]
    )
    return content[: span.start] + new + content[span.stop :]


def _packed(values: list[int]) -> bytes:
    groups = [values[first : first + 32] for first in range(0, len(values), 32)]
    widths = [max(group).bit_length() for group in groups]
    words = (
        sum(value << place * width for place, value in enumerate(group)).to_bytes(
            4 * width, "little"
        )
        for group, width in zip(groups, widths, strict=True)
    )
    return bytes(widths) + b"".join(words)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


def _table(rng: Random, header: Header, section: Section, piece: bytes) -> bytes:
    has_form = section.codec == Codec.STEPS
    body, first = piece[has_form:], number(piece, has_form)
    if has_form and piece[0]:
        end = 12 + number(body, 8, 4)
        rests, small = varints(body[end:]), _decompressor.decompress(body[12:end])
        steps = [step + next(rests) if step == 255 else step for step in small]
    else:
        steps = unpack(body, 8, 1 << section.shift)[0]
    most = section.spacing if section.kind == Kind.TABLE else header.rows
    if rng.random() < 0.4:
        first = other(rng, first, header.rows)
    else:
        valid = rng.choice([0, most, rng.randint(0, most), None])
        for at in _some(rng, min(len(steps), header.rows // section.spacing + 2)):
            steps[at] = other(rng, steps[at], most) if valid is None else valid
    start = struct.pack("<Q", first)
    if not has_form or rng.random() < 0.5:
        return b"\0" * has_form + start + _packed(steps)
    frame = _compress(bytes(min(step, 255) for step in steps))
    rests = b"".join(_varint(step - 255) for step in steps if step >= 255)
    return b"\1" + start + struct.pack("<I", len(frame)) + frame + rests


def _ranks(rng: Random, header: Header, piece: bytes) -> bytes:
    start, end = 3 if header.alphabet.is_dna else 34, 2 + number(piece, 0, 2)
    steps = list(varints(piece[start:end]))
    for at in _some(rng, len(steps)):
        steps[at] = other(rng, steps[at], header.rows // 2)
    ranks = piece[2:start] + b"".join(map(_varint, steps))
    return struct.pack("<H", len(ranks)) + ranks + piece[end:]


def _samples(rng: Random, header: Header, section: Section, piece: bytes) -> bytes:
    suffixes = section.kind == Kind.SUFFIX_SAMPLES
    usual, unit = (0, section.spacing) if suffixes else (section.spacing, 1)
    fields, at = [], 8
    for _ in range(3):
        field, at = unpack(piece, at, number(piece, 0))
        fields.append(field)
    keys = list(accumulate(gap ^ usual for gap in fields[0]))
    samples = {key: whole * unit + rest for key, whole, rest in zip(keys, *fields[1:], strict=True)}
    limit, how = header.extent if suffixes else header.rows, rng.randrange(5)
    for at in _some(rng, len(keys))[:100]:
        value = samples.pop(keys[at], 0)
        if how < 2:
            samples[keys[at]] = other(rng, value, limit)
        elif how == 2:
            samples[rng.randrange(min(1 << section.shift, header.extent + 9))] = value
    if how == 4:
        samples |= {key: rng.randrange(limit) for key in _some(rng, min(1 << section.shift, 256))}
    keys = sorted(samples)
    gaps = [(key - before) ^ usual for before, key in zip([0, *keys], keys, strict=False)]
    fields = gaps, [samples[key] // unit for key in keys], [samples[key] % unit for key in keys]
    return struct.pack("<Q", len(keys)) + b"".join(map(_packed, fields))


def _records(rng: Random, header: Header, piece: bytes) -> bytes:
    content = _decompressor.decompress(piece)
    first, start, count = struct.unpack_from("<QQQ", content)
    planes = np.frombuffer(content, np.uint8, 16 * count, 24).reshape(8, -1)
    sizes, names = planes.T.copy().view(np.uint64).ravel().tolist(), content[24 + 16 * count :]
    how, at = rng.randrange(6), rng.randrange(max(count, 1))
    if how == 0 or not count:
        first = other(rng, first, header.records)
    elif how == 1:  # the first record starts elsewhere, and ends where it did
        moved = other(rng, start, start + 1)
        start, sizes[0] = moved, (sizes[0] + start - moved) % (1 << 64)
    elif how == 2:  # the border between two records moves
        moved = rng.randint(0, sizes[at])
        sizes[at] -= moved
        sizes[min(at + 1, count - 1)] += moved
    elif how == 3:  # the last name grows, seldom to a size that only a large budget holds
        more = b"\x1b" * (60 << 20 if rng.random() < 0.002 else rng.randrange(300))
        names, sizes[-1] = names + more, sizes[-1] + len(more)
    else:
        at = count - 1 if how == 4 else at
        sizes[at] = other(rng, sizes[at], header.extent, rng.choice([47, 64]))
    planes = np.array(sizes, np.uint64).view(np.uint8).reshape(-1, 8).T
    return _compress(struct.pack("<QQQ", first, start, count) + planes.tobytes() + names)


def _field(rng: Random, header: Header, piece: bytes) -> bytes:
    first, _, runs, total = struct.unpack_from("<QIIQ", piece)
    content = _decompressor.decompress(piece[24:])
    sizes = [number(content[run : 8 * runs : 2 * runs], 0) for run in range(2 * runs)]
    how, at = rng.randrange(4), rng.randrange(max(runs, 1))
    if how == 0 or not runs:
        first = other(rng, first, header.records)
    elif how == 1:  # a run covers more or fewer records
        sizes[at] = other(rng, sizes[at], 64, rng.choice([6, 32]))
    elif how == 2:  # the last value grows
        more = rng.randbytes(rng.randrange(300))
        content, sizes[-1] = content + more, sizes[-1] + len(more)
    else:
        sizes[runs + at] = other(rng, sizes[runs + at], 64, 32)
    if rng.random() < 0.9:
        total = sum(sizes[run] * sizes[runs + run] for run in range(runs)) % (1 << 64)
    planes = np.array(sizes, "<u4").view(np.uint8).reshape(-1, 4).T
    start = struct.pack("<QIIQ", first, sum(sizes[:runs]) % (1 << 32), runs, total)
    return start + _compress(planes.tobytes() + content[8 * runs :])


def _packed_text(rng: Random, section: Section, piece: bytes) -> bytes:
    """Other bases, and other runs, of which some reach past the piece."""
    size, lists = 1 << section.shift, b""
    for has_bytes in 0, 1:
        for _ in range(rng.randrange(3)):
            lists += _varint(other(rng, 1, size // 4) or 1) + _varint(other(rng, 0, size // 4))
            lists += rng.randbytes(has_bytes)
        lists += b"\0"
    return b"\0" + _symbols(rng, piece[1 : 1 + size // 4]) + lists
