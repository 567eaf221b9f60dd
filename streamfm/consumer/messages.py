"""Requests and replies as JSON objects. No I/O."""

from __future__ import annotations

import base64
import json
from functools import lru_cache
from typing import Any

import msgspec

from streamfm.consumer.requests import COUNT, Kind, Request
from streamfm.errors import InputError, StreamFMError, printable
from streamfm.index.batches import as_bytes
from streamfm.index.hits import Hits

_SEARCH = ("pattern", "pattern_base64", "both_strands")
_KEYS = {
    "count": _SEARCH,
    "intervals": _SEARCH[:2],
    "estimate": _SEARCH,
    "longest_suffix": _SEARCH,
    "locate": (*_SEARCH, "max_hits", "context", "whole_record"),
    "screen": (*_SEARCH, "k", "step"),
    "extract": ("region",),
}
_COLUMNS = {
    "intervals": ("start", "end"),
    "estimate": ("lower", "upper"),
    "longest_suffix": ("length", "count"),
    "screen": ("windows", "found"),
}
_LONGEST_ERROR = 600  # it may quote the request
_NULL = msgspec.Raw(b"null")


class Message(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A request as it is written. A null is the same as leaving the key out."""

    id: msgspec.Raw = _NULL
    op: str | None = None
    pattern: str | None = None
    pattern_base64: str | None = None
    region: str | tuple[str, int, int] | None = None
    both_strands: bool | None = None
    max_hits: int | None = None
    context: int | None = None
    whole_record: bool | None = None
    k: int | None = None
    step: int | None = None


class _Identified(msgspec.Struct):
    id: msgspec.Raw = _NULL


_decode = msgspec.json.Decoder(Message).decode
_decode_id = msgspec.json.Decoder(_Identified).decode
#: What a faulty request raises on its way to a kind and a subject.
FAULTS = (InputError, msgspec.MsgspecError, UnicodeError, RecursionError)


def parse_line(line: bytes) -> tuple[bytes, Kind, Any]:
    """The id as it was written, the kind and the subject. Raises one of `FAULTS`."""
    message = _decode(line.decode())
    return bytes(message.id), *_checked(message, message.pattern)


def id_in(line: bytes) -> bytes:
    """The id of a faulty request, if it can be told."""
    try:
        return bytes(_decode_id(line.decode()).id)
    except FAULTS:
        return b"null"


def parse_object(fields: dict[Any, Any]) -> tuple[Kind, Any]:
    """The kind and the subject of fields without an id. Here a pattern may be bytes."""
    pattern = fields.get("pattern")
    if isinstance(pattern, bytes):
        fields = {**fields, "pattern": ""}
    return _checked(msgspec.convert(fields, Message), pattern)


def described(fault: Exception, place: str = "") -> InputError:
    """One of `FAULTS`, in the words of a reply."""
    if isinstance(fault, UnicodeError):
        cause = "is not UTF-8; send bytes that are not text as pattern_base64"
    elif isinstance(fault, RecursionError):
        cause = "is nested too deeply"
    else:
        cause = printable(_shortened(str(fault).replace("`$.", "`")))
    return InputError(f"{place}: {cause}" if place else cause)


def _checked(message: Message, pattern: str | bytes | None) -> tuple[Kind, Any]:
    kind = _kind(
        message.op,
        pattern is not None or None,
        message.pattern_base64 is not None or None,
        message.region is not None or None,
        message.both_strands,
        message.max_hits,
        message.context,
        message.whole_record,
        message.k,
        message.step,
    )
    if pattern is not None:
        return kind, as_bytes(pattern)
    if message.pattern_base64 is None:
        return kind, message.region
    try:
        return kind, base64.b64decode(message.pattern_base64, validate=True)
    except ValueError:
        raise InputError("pattern_base64 is not valid base64") from None


@lru_cache(64)
def _kind(op: str | None, *values: Any) -> Kind:
    """Checks that the keys, which come in the order of `Message`, suit the query."""
    op = "count" if op is None else op
    pairs = zip(Message.__struct_fields__[2:], values, strict=True)
    given = {key: value for key, value in pairs if value is not None}
    if op not in _KEYS:
        raise InputError(f"op must be one of {', '.join(_KEYS)}, not {op!r}")
    for key in given:
        if key not in _KEYS[op]:
            raise InputError(f"{op} takes no {key}; its keys are {', '.join(_KEYS[op])}")
    if sum(given.pop(key, 0) for key in ("pattern", "pattern_base64", "region")) != 1:
        subject = "a region" if op == "extract" else "either a pattern or a pattern_base64"
        raise InputError(f"{op} needs {subject}")
    if op == "screen" and "k" not in given:
        raise InputError("screen needs k, the length of a window")
    return COUNT._replace(op=op, **given)


def reply_fields(request: Request) -> dict[str, Any]:
    """A reply without its id."""
    outcome, op = request.outcome, request.kind.op
    if isinstance(outcome, Exception):
        known = isinstance(outcome, StreamFMError)
        return {"error": _shortened(str(outcome) if known else f"internal error: {outcome!r}")}
    if op == "count":
        return {"count": outcome}
    if op == "locate":
        return {"count": int(outcome.counts[0]), "hits": _hit_objects(outcome)}
    if op == "extract":
        return {"text": _text(outcome)}
    fields = dict(zip(_COLUMNS[op], outcome, strict=True))
    if op == "screen":
        fields["fraction"] = round(fields["found"] / max(fields["windows"], 1), 4)
    return fields


def reply_json(id_: bytes, request: Request) -> bytes:
    """A reply, given its id as JSON."""
    if isinstance(request.outcome, int):
        return b'{"id": %b, "count": %d}' % (id_, request.outcome)
    return b'{"id": %b, %b' % (id_, json.dumps(reply_fields(request))[1:].encode())


def json_string(data: bytes) -> bytes:
    """Bytes as a JSON string."""
    return json.dumps(_text(data)).encode()


def _hit_objects(hits: Hits) -> list[dict[str, Any]]:
    columns: dict[str, list[Any]] = {
        "record": list(map(_text, hits.record_name)),
        "start": hits.start.tolist(),
        "end": hits.end.tolist(),
        "strand": [".+-"[strand] for strand in hits.strand.tolist()],
    }
    for key in ("left", "match", "right", "whole_record"):
        if (texts := getattr(hits, key)) is not None:
            columns[key] = list(map(_text, texts))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def _shortened(text: str) -> str:
    half = _LONGEST_ERROR // 2
    return text if len(text) <= _LONGEST_ERROR else f"{text[:half]} ... {text[-half:]}"
