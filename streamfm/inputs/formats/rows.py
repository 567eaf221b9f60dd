"""Takes the wanted fields out of the entries of JSON, CSV, Parquet, Arrow and `Texts`."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamfm.arrays import Strings
from streamfm.errors import InputError, printable
from streamfm.inputs.blocks import Parsed
from streamfm.inputs.bytes import escapes
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.messages import KEYS_SHOWN, listed
from streamfm.inputs.options import Reading

#: An entry's number, its value or `Malformed`, and its bytes in the file if they are to be copied.
Row = tuple[int, Any, bytes]

#: A field that none of this many entries has is refused without reading on.
SEARCHED = 100_000
#: Up to this many entries wait until the field is seen, so that a wrong --field prints no rows.
_WITHHELD = 1000
#: A file's only entry with more values than this is likely a wrapper around the true entries.
_FEW_VALUES = 10
_DEEPEST_SHOWN = 4
#: Signs that decoded bytes are not text: control characters that no log has, and invalid UTF-8.
_NOT_TEXT = re.compile("[\0-\x06\x0e-\x1a\x1c-\x1f\x7f\ufffd]")


class JsonNumber(str):
    """A JSON number as it was written, so that an id such as 1.50 or 1e3 is not respelled."""

    __slots__ = ()


class _ListedBytes(bytes):
    """The bytes that a JSON list of numbers stands for."""


class Malformed(NamedTuple):
    """Stands for an entry that cannot be read."""

    reason: str


def wanted_fields(reading: Reading) -> list[tuple[str, ...]]:
    """For each field, the names that it may go by."""
    default = ("pattern", "text") if reading.for_patterns else ("text",)
    return [(name,) for name in reading.options.fields] or [default]


def keys_of(entry: Any, prefix: str = "") -> Iterator[str]:
    """The paths that `--field` could name in an entry."""
    for key, value in entry.items() if isinstance(entry, dict) else ():
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict) and inner and prefix.count(".") < _DEEPEST_SHOWN:
            yield from keys_of(inner, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def no_such_field(
    document: Document, names: tuple[str, ...], kind: str, known: Iterable[str], where: str = ""
) -> InputError:
    """The refusal of a field. `kind` is "keys" or "columns"."""
    is_id = names == (document.reading.options.id_field,)
    wanted = " or ".join(f"'{printable(name)}'" for name in names)
    return document.error(
        None,
        f"there is no field {wanted}{where}. The {kind} are: {listed(known)}. "
        f"Choose one with {'--id-field' if is_id else '--field'}.",
    )


def parse_rows(
    document: Document, batches: Iterable[list[Row]], *, plain: bool = False
) -> Iterator[Parsed]:
    """A record for each entry, or a pattern for each of its values.

    With `plain`, the fields are `text` and `id`, whatever the options say.
    """
    picker = _Picker(document, plain)
    waiting: list[Parsed] = []
    for rows in batches:
        waiting.append(picker.take(rows))
        if not picker.unseen or picker.count > _WITHHELD:
            yield from waiting
            waiting.clear()
    if picker.unseen and picker.count:
        raise picker.refusal()
    if picker.count == 1 and picker.first_values > _FEW_VALUES:
        picker.doubt_wrapping()
    yield from waiting


class _Picker:
    """Turns the rows of one file into `Parsed`. `unseen` holds the fields that no row has had."""

    def __init__(self, document: Document, plain: bool) -> None:
        self._document, self._reading = document, document.reading
        self._fields: list[tuple[str, ...]] = [("text",)] if plain else wanted_fields(self._reading)
        id_field = None if plain else self._reading.options.id_field
        self._id_field = id_field or "id"
        self._prefix = os.fsencode(document.name).replace(b"%", b"%%") + b":%d"
        self._keys: dict[str, None] = {}
        self.unseen = dict.fromkeys(self._fields + ([(id_field,)] if id_field else []))
        self.count = self.first_values = 0
        asked = self._reading.options.fields
        # For the field `a.b.c`, `_outer` has `a` and `a.b`. `_passed` has those that are no fields.
        self._outer = {name[:at] for name in asked for at in range(len(name)) if name[at] == "."}
        self._passed = sorted(self._outer - set(asked))

    def take(self, rows: list[Row]) -> Parsed:
        texts: list[bytes] = []
        names: list[bytes] = []
        numbers: list[int] = []
        entries: list[bytes] = []
        continued: list[int] = []
        keep, strip_escapes = self._reading.options.keep, self._reading.options.strip_escapes
        kept_rows: list[list[bytes]] = []
        for_patterns, is_sequence = self._reading.for_patterns, self._reading.alphabet != "bytes"
        for number, entry, raw in rows:
            try:
                values, name = self._values(number, entry), self._name(entry)
                if keep:
                    kept_rows.append([kept_text(entry, path) for path in keep])
            except (ValueError, RecursionError) as error:
                reason = str(error) if isinstance(error, ValueError) else "it is nested too deeply."
                self._document.skip(number, reason)
                continue
            self.count += 1
            if self.unseen:
                self._note_keys(entry)
            if self._passed and self.count <= SEARCHED:
                self._doubt_passed(number, entry)
            if self.count == 1:
                self.first_values = len(values)
                if keep and not self._reading.keepable:
                    self._reading.keepable.update(dict.fromkeys(keys_of(entry)))
            if strip_escapes:
                values = list(map(escapes.stripped, values))
            if is_sequence:
                values = [value.strip().translate(None, b"\r\n") for value in values]
            if len(values) == 1 or not for_patterns:
                texts.append(b"\n".join(values))
                names.append(name or (values[0] if for_patterns else self._prefix % number))
                numbers.append(number)
                entries.append(raw)
            else:
                continued += range(len(texts), len(texts) + len(values) - 1)
                texts += values
                names += [b"%s/%d" % (name or values[0], n + 1) for n in range(len(values))]
                numbers += [number] * len(values)
                entries += [raw] + [b""] * (len(values) - 1)
        last = None
        if continued:
            last = np.ones(len(texts), np.bool_)
            last[continued] = False
        packed = Strings.of(texts)
        if (packed.data == escapes.ESC).any() and any(map(escapes.has_colours, texts)):
            self._document.doubt_colours()
        kept = Strings.of(entries) if self._reading.keep_entries else Strings.of([b""] * len(texts))
        return Parsed(
            *(packed.data, packed.offsets[:-1], Strings.of(names), np.array(numbers, np.int64)),
            *(kept.data, kept.offsets[:-1]),
            unfinished=False,
            last=last,
            kept={path: Strings.of(row[n] for row in kept_rows) for n, path in enumerate(keep)},
        )

    def _values(self, number: int, entry: Any) -> list[bytes]:
        """The values of the searched fields, or one empty value if there are none."""
        if type(entry) is not dict:
            if isinstance(entry, Malformed):
                raise ValueError(entry.reason)
            if type(entry) is not str or self._reading.options.fields:
                raise ValueError("the JSON entry is not an object. Write each as {...}.")
            entry = {"text": entry}
        values: list[bytes] = []
        for names in self._fields:
            for name in names:
                value = entry.get(name)
                if type(value) is str or type(value) is bytes:  # the usual case, made quick
                    values.append(encode(value))
                    break
                if found := _follow(entry, name):
                    values += (more := list(_strings(found, name, name in self._outer)))
                    self._doubt_numbers(number, name, more)
                    break
            else:
                continue
            if self.unseen:
                self.unseen.pop(names, None)
        if not values:
            self._reading.count(
                "entries whose field is missing or null, which are taken as empty",
                lambda: f"{self._document.place(number)}.",
            )
        return values or [b""]

    def _name(self, entry: Any) -> bytes | None:
        found = _follow(entry, self._id_field)
        if not found:
            return None
        if self.unseen and (self._id_field,) not in self._fields:
            self.unseen.pop((self._id_field,), None)
        if len(found) > 1:
            self.doubt_wrapping()
        name = found[0]
        if name is None or isinstance(name, (str, bytes)):
            return name if name is None else encode(name)
        return encode(json.dumps(_plain(name), ensure_ascii=False, default=str))

    def _doubt_numbers(self, number: int, path: str, values: list[bytes]) -> None:
        for value in values:
            if type(value) is _ListedBytes and _NOT_TEXT.search(value.decode(errors="replace")):
                self._reading.warn_once(
                    "numbers",
                    f"{self._document.place(number)}: '{printable(path)}' is a list of numbers, "
                    "which is read as bytes, but those are not text. To search the numbers, write "
                    "them as strings.",
                )

    def doubt_wrapping(self) -> None:
        self._reading.warn_once(
            "wrapped",
            f"{self._document.place()}: the items of a list are taken together, as one entry. To "
            "take each alone, make that list the whole file, as `jq .KEY` does.",
        )

    def _doubt_passed(self, number: int, entry: Any) -> None:
        """Warns of text that lies partway along a field's path, and so is not read.

        That happens where a chat has a string in some entries and a list of parts in others.
        """
        for path in self._passed:
            if any(type(value) is str for value in _follow(entry, path)):
                self._reading.warn_once(
                    "passed",
                    f"{self._document.place(number)}: '{printable(path)}' holds text itself, which "
                    f"is not read. Add --field {printable(path)}.",
                )

    def _note_keys(self, entry: Any) -> None:
        if len(self._keys) <= KEYS_SHOWN:
            self._keys.update(dict.fromkeys(keys_of(entry)))
        if self.count == SEARCHED and not self._reading.options.skip_bad:
            raise self.refusal(f" in the first {SEARCHED:,} entries (--skip-bad reads on)")

    def refusal(self, where: str = "") -> InputError:
        return no_such_field(self._document, next(iter(self.unseen)), "keys", self._keys, where)


def kept_text(entry: Any, path: str) -> bytes:
    """The value at a path as text: empty if it is missing, and JSON if it has several parts."""
    found = _follow(entry, path)
    value = found[0] if len(found) == 1 else found or None
    if value is None or value != value:  # NaN stands for null
        return b""
    if isinstance(value, str | bytes):
        return encode(value)
    if isinstance(value, bool | list | dict):
        return encode(json.dumps(_plain(value), ensure_ascii=False, default=str))
    return encode(str(value))


def _follow(value: Any, path: str) -> list[Any]:
    """What lies at the end of a path. A key with dots in it wins over nesting."""
    if isinstance(value, list):
        return [found for item in value for found in _follow(item, path)]
    if not isinstance(value, dict):
        return []
    if path in value:
        return [value[path]]
    end = len(path)
    while (end := path.rfind(".", 0, end)) >= 0:
        if path[:end] in value and (found := _follow(value[path[:end]], path[end + 1 :])):
            return found
    return []


def _strings(values: list[Any], path: str, parts_are_read: bool) -> Iterator[bytes]:
    for value in values:
        if type(value) in (str, bytes):
            yield encode(value)
        elif isinstance(value, list):
            if value and all(type(item) is JsonNumber and _is_byte(item) for item in value):
                yield _ListedBytes(map(int, value))  # as journald writes what is not text
            else:
                yield from _strings(value, path, parts_are_read)
        elif isinstance(value, dict):
            if parts_are_read:
                continue
            inner = listed(keys_of(value, f"{path}."))
            raise ValueError(f"the field '{printable(path)}' has parts. Add a --field of: {inner}.")
        elif value is not None and value == value:  # NaN stands for null
            raise ValueError(
                f"the field '{printable(path)}' is not a string. Mend it, or change --field."
            )


def _is_byte(number: str) -> bool:
    return len(number) <= 3 and number.isdigit() and int(number) < 256


def _plain(value: Any) -> Any:
    """The value with its numbers as numbers."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode("utf-8", "surrogateescape")
    return json.loads(value) if isinstance(value, JsonNumber) else value


def encode(text: str | bytes) -> bytes:
    """The text in UTF-8, whatever surrogates it has."""
    if isinstance(text, bytes):
        return text
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # half a surrogate pair, as left by cutting text short
        return text.encode("utf-8", "surrogatepass")
