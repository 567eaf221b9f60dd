"""Changes an index's pieces, directories, header or manifest, and makes its checksums again."""

import copy
import json
import struct
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, cycle, islice
from random import Random

from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

from streamfm.errors import IndexFormatError
from streamfm.format.alphabet import KINDS, Alphabet
from streamfm.format.header import Header
from streamfm.format.pieces import checksum, seed_of
from streamfm.format.sections import (
    CHECKSUM_BYTES,
    CODECS,
    PAGE_PIECES,
    Kind,
    Section,
    directory_bytes,
)
from tools.fuzzer import values
from tools.fuzzer.specimens import File
from tools.fuzzer.values import other

_MOST_PIECES = 1500  # a header that calls for more gets a file that is cut short


class Forgery:
    """An index file with changes. `notes` says what they were."""

    def __init__(self, sound: File, twin: File | None, rng: Random) -> None:
        self._sound, self._twin, self._rng = sound, twin, rng
        self.header, self._pieces = sound.header, [list(some) for some in sound.pieces]
        self._page: int | None = None  # the section whose directory is changed
        self._raw_header = False
        self.notes: list[str] = []

    def change(self, kinds: tuple[Kind, ...]) -> None:
        """Makes one or more changes, mostly to sections of these kinds."""
        rng, sections = self._rng, self._sound.header.sections
        weights = [8 if section.kind in kinds else 1 for section in sections]
        ways = {self._values: 20, self._content: 2, self._bytes: 3, self._moved: 3}
        ways |= {self._twinned: 2, self._steep: 1, self._directory: 1}
        count = rng.choice([0, 1, 1, 1, 1, 1, 2, 2, 4])
        for at in rng.choices(range(len(sections)), weights, k=count):
            [way] = rng.choices(list(ways), list(ways.values()))
            every = range(sections[at].pieces)
            chosen = rng.sample(every, min(len(every), rng.choice([1, 1, 2, 16])))
            way(at, sections[at], chosen)
            self.notes.append(f"{way.__name__[1:]} in {sections[at].name}")
        if not count or rng.random() < 0.05:
            rng.choice([self._facts, self._facts, self._shape, self._shape, self._header_bytes])()

    def _values(self, at: int, section: Section, chosen: list[int]) -> None:
        for n in chosen:
            sound = self._sound.pieces[at][n]
            self._pieces[at][n] = values.changed(self._rng, self._sound.header, section, sound)

    def _content(self, at: int, section: Section, chosen: list[int]) -> None:
        sound = self._sound.pieces[at][chosen[0]]
        self._pieces[at][chosen[0]] = values.in_frame(self._rng, section, sound)

    def _bytes(self, at: int, section: Section, chosen: list[int]) -> None:
        self._pieces[at][chosen[0]] = values.raw(self._rng, self._pieces[at][chosen[0]])

    def _moved(self, at: int, section: Section, chosen: list[int]) -> None:
        for n in chosen:
            self._pieces[at][n] = self._rng.choice(self._sound.pieces[at])

    def _twinned(self, at: int, section: Section, chosen: list[int]) -> None:
        if not self._twin:
            return self._values(at, section, chosen)
        for n in self._rng.choice([chosen, range(section.pieces)]):
            self._pieces[at][n] = self._twin.pieces[at][n % len(self._twin.pieces[at])]
        return None

    def _steep(self, at: int, section: Section, chosen: list[int]) -> None:
        """Makes one table steep, or all of them, which then agree with each other but not B."""
        header, every = self._sound.header, self._rng.random() < 0.5
        if section.kind != Kind.TABLE:
            return self._values(at, section, chosen)
        for n, table in enumerate(header.sections):
            if n == at or (every and table.kind == Kind.TABLE):
                firsts = range(table.pieces // len(header.columns))
                column = [values.steep(table, table.spacing * f << table.shift) for f in firsts]
                self._pieces[n] = column * len(header.columns)
        return None

    def _directory(self, at: int, section: Section, chosen: list[int]) -> None:
        self._page = at

    def _header_bytes(self) -> None:
        self._raw_header = True
        self.notes.append("bytes in the header")

    def _facts(self) -> None:
        rng, header = self._rng, self.header
        name = rng.choice(
            ["lookup_length", "records", "symbols", "separators", "alphabet", "counts"]
        )
        if name == "alphabet":
            new = {name: Alphabet.of(rng.choice(KINDS), rng.random() < 0.5)}
        elif name == "counts":
            counts, symbol = list(header.counts), int(rng.choice([*header.columns, 0, 4, 255]))
            counts[symbol] = other(rng, counts[symbol], header.rows, rng.choice([47, 64]))
            symbols = header.symbols + sum(counts) - sum(header.counts)
            new = {name: tuple(counts), "symbols": symbols % (1 << 64)}
        elif name == "lookup_length":
            new = {name: other(rng, header.lookup_length, 6, 5)}
        else:
            new = {name: other(rng, getattr(header, name), header.extent, rng.choice([47, 64]))}
        self.header = replace(header, **new)
        self.notes.append(f"{name} in the header")
        self._fit()

    def _shape(self) -> None:
        rng, sections = self._rng, list(self.header.sections)
        at = rng.randrange(len(sections))
        section = sections[at]
        name, value = rng.choice(
            [
                ("shift", rng.choice([section.shift + 1, rng.randrange(26), 17, 20])),
                ("spacing", other(rng, section.spacing, 2 * section.spacing, 33)),
                ("spacing", section.spacing << rng.randrange(12) >> 2),
                ("codec", rng.choice([0, *CODECS])),
                ("kind", rng.randrange(10)),
                ("ranks", not section.ranks),
            ]
        )
        sections[at] = replace(section, **{name: value})
        if name == "shift" and value <= 20 and rng.random() < 0.7:
            self._pieces[at] = [values.blank(sections[at])]
        if name == "kind" and rng.random() < 0.5:
            del sections[at], self._pieces[at]
        self.header = replace(self.header, sections=tuple(sections))
        self.notes.append(f"{name} {value} for {section.name}")
        self._fit()

    def _fit(self) -> None:
        """Gives each section as many pieces as the header now calls for."""
        header, sections = self.header, []
        for at, s in enumerate(header.sections):
            count = min(header.pieces_in(s.kind, s.shift, s.spacing or 1), 1 << 50) or 1
            self._pieces[at] = list(islice(cycle(self._pieces[at]), min(count, _MOST_PIECES)))
            sections.append(replace(s, pieces=count))
        self.header = replace(header, sections=tuple(sections))

    def sealed(self) -> bytes:
        """The file, with good checksums."""
        sections, offset = [], len(self.header.pack())
        for s, pieces in zip(self.header.sections, self._pieces, strict=True):
            length = directory_bytes(s.pieces) + CHECKSUM_BYTES * s.pieces + sum(map(len, pieces))
            sections.append(replace(s, offset=offset, length=length))
            offset += length
        self.header = replace(self.header, sections=tuple(sections))
        parts = [self.header.pack()]
        if self._raw_header:
            at = self._rng.choice([8, 24, 2104, self._rng.randrange(2104, len(parts[0]))])
            body = parts[0][:at] + values.raw(self._rng, parts[0][at:-CHECKSUM_BYTES])
            parts = [body + struct.pack("<Q", xxh3_64_intdigest(body))]
            with suppress(IndexFormatError):
                self.header = Header.unpack(parts[0], "forged")
        for at, (section, pieces) in enumerate(zip(sections, self._pieces, strict=True)):
            if len(pieces) < section.pieces:
                break
            parts += self._section(section, pieces, at == self._page)
        return b"".join(parts)

    def _section(self, section: Section, pieces: list[bytes], astray: bool) -> list[bytes]:
        sizes = [len(piece) + CHECKSUM_BYTES for piece in pieces]
        offsets = list(accumulate(sizes, initial=section.offset + directory_bytes(len(pieces))))
        if astray:
            at = self._rng.randrange(len(offsets))
            offsets[at] = other(self._rng, offsets[at], section.end, 64)
        entries = (offsets[n : n + PAGE_PIECES + 1] for n in range(0, len(pieces), PAGE_PIECES))
        pages = [struct.pack(f"<{len(some)}Q", *some) for some in entries]
        seeds = seed_of(self.header, section, pages=True), seed_of(self.header, section)
        return [
            payload + checksum(payload, seed, number)
            for payloads, seed in zip((pages, pieces), seeds, strict=True)
            for number, payload in enumerate(payloads)
        ]


def changed_manifest(rng: Random, sound: dict) -> tuple[dict, str]:
    """A manifest with one change, and what that was."""
    facts = copy.deepcopy(sound)
    shards = facts["shards"]
    holder = rng.choice([facts, facts, rng.choice(shards), rng.choice(shards), facts["sections"]])
    key = rng.choice([key for key in holder if holder is not facts or key != "checksum"])
    old = holder[key]
    if rng.random() < 0.15:
        holder[key] = rng.choice([None, -1, 0.5, 1e999, "\x1b[2J", "\ud800", [], {}, [[]], True])
    elif key == "shards":
        holder[key] = rng.choices(shards, k=rng.choice([0, 1, 2, 5]))
    elif isinstance(old, bool):
        holder[key] = not old
    elif isinstance(old, int):
        holder[key] = other(rng, old, 2 * old, rng.choice([40, 64]))
    elif isinstance(old, str):
        holder[key] = rng.choice([*KINDS, "", "..", "1.2.3", "x" * 300, rng.choice(shards)["path"]])
    else:
        del holder[key]
    return facts, f"{key} in the manifest"


def sealed_manifest(facts: dict) -> bytes:
    """The manifest's file, with a good checksum."""
    rest = {key: value for key, value in facts.items() if key != "checksum"}
    version = json.dumps(rest.pop("streamfm_collection"))
    body = json.dumps(rest)[1:].encode()
    first = f'{{"streamfm_collection": {version}, "checksum": "{xxh3_64_hexdigest(body)}",\n'
    return first.encode() + body
