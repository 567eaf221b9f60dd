"""Requests and replies as JSON objects. No I/O."""

from __future__ import annotations

import base64
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, Field, fields
from functools import lru_cache
from itertools import compress
from operator import attrgetter
from typing import Any, NamedTuple, get_type_hints

import msgspec

import streamfm.api  # noqa: F401  (it imports every query)
from streamfm.consumer.requests import Request
from streamfm.errors import InputError, StreamFMError, UsageError, printable
from streamfm.session.patterns import as_bytes
from streamfm.session.query import QUERIES, Question
from streamfm.session.results import as_text

_LONGEST_ERROR = 600  # characters; an error may quote a long request
_NULL = msgspec.Raw(b"null")
_SUBJECTS: dict[str, Any] = {
    "pattern": str,
    "pattern_base64": str,
    "region": str | tuple[str, int, int],
}
_SUBJECTS |= {"patterns": tuple[str, ...], "forward": str, "reverse": str}
_subjects_of = attrgetter(*_SUBJECTS)
#: For each kind of `Question.subject`: the sets of keys that can give it, and how to say that.
_GIVEN_BY = {
    "pattern": ([["pattern"], ["pattern_base64"]], "either a pattern or a pattern_base64"),
    "patterns": ([["pattern"], ["pattern_base64"], ["patterns"]], "either a pattern or patterns"),
    "primers": ([["forward", "reverse"]], "a forward and a reverse primer"),
    "region": ([["region"]], "a region"),
}
#: What a faulty request raises on its way to a query and a subject.
FAULTS = (InputError, UsageError, msgspec.MsgspecError, UnicodeError, RecursionError)


class _Identified(msgspec.Struct):
    id: msgspec.Raw = _NULL


class _PlainCount(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    pattern: str
    id: msgspec.Raw = _NULL


_decode_id = msgspec.json.Decoder(_Identified).decode
_decode_plain = msgspec.json.Decoder(_PlainCount).decode
_COUNT = QUERIES["count"].create()


class _Schema(NamedTuple):
    """A request as it is written. A null is the same as leaving the key out."""

    message: Any  #: a struct with the keys of every query
    decode: Callable[[str], Any]
    options: tuple[str, ...]
    values_of: Callable[[Any], tuple[Any, ...]]


@lru_cache(1)
def _schema(queries: int) -> _Schema:
    """The schema for all the queries that are registered.

    `queries` is their number. It is the cache's key, so that a query of the user's own is noticed.
    """
    options: dict[str, Any] = {}
    for query in QUERIES.values():
        for key, kind in get_type_hints(query).items():
            if key in _options_of(query):
                options[key] = options.get(key, kind) | kind
    keys = [(key, kind | None, None) for key, kind in ({"op": str} | _SUBJECTS | options).items()]
    message = msgspec.defstruct(
        "Message", [("id", msgspec.Raw, _NULL), *keys], forbid_unknown_fields=True, gc=False
    )
    return _Schema(message, msgspec.json.Decoder(message).decode, (*options,), attrgetter(*options))


def _options_of(query: Any) -> dict[str, Field[Any]]:
    return {option.name: option for option in fields(query) if "local" not in option.metadata}


def parse_line(line: bytes) -> tuple[bytes, Question, Any]:
    """The id as it was written, the query and the subject. Raises one of `FAULTS`."""
    text = line.decode()
    try:  # a plain count is the commonest request, and need not pay for every query's options
        plain = _decode_plain(text)
        return bytes(plain.id), _COUNT, plain.pattern.encode()
    except msgspec.ValidationError:
        message = (schema := _schema(len(QUERIES))).decode(text)
    return bytes(message.id), *_checked(schema, message, message.pattern)


def id_in(line: bytes) -> bytes:
    """The id of a faulty request, if it can be told."""
    with suppress(*FAULTS):
        return bytes(_decode_id(line.decode()).id)
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        # The standard library also reads half a surrogate pair, which a reply may have held.
        return json.dumps(json.loads(line.decode())["id"], allow_nan=False).encode()
    return b"null"


def parse_object(keys: dict[Any, Any]) -> tuple[Question, Any]:
    """The query and the subject of an object without an id. Here a pattern may be bytes."""
    pattern = keys.get("pattern")
    if isinstance(pattern, bytes):
        keys = {**keys, "pattern": ""}
    schema = _schema(len(QUERIES))
    return _checked(schema, msgspec.convert(keys, schema.message), pattern)


def described(fault: Exception, place: str = "") -> InputError:
    """One of `FAULTS` as an error that can go in a reply. `place` says which request it was."""
    if isinstance(fault, UnicodeError):
        cause = "is not UTF-8; send bytes that are not text as pattern_base64"
    elif isinstance(fault, RecursionError):
        cause = "is nested too deeply"
    else:
        cause = printable(_shortened(str(fault).replace("`$.", "`")))
    return InputError(f"{place}: {cause}" if place else cause)


def _checked(schema: _Schema, message: Any, pattern: str | bytes | None) -> tuple[Question, Any]:
    op = "count" if message.op is None else message.op
    given = tuple([value is not None for value in _subjects_of(message)])
    query = _query(op, given, schema.values_of(message))
    if message.pattern_base64 is not None:
        try:
            pattern = base64.b64decode(message.pattern_base64, validate=True)
        except ValueError:
            raise InputError("pattern_base64 is not valid base64") from None
    if query.subject == "patterns":
        return query, tuple(map(as_bytes, message.patterns if pattern is None else [pattern]))
    if query.subject == "primers":
        pattern = f"{message.forward}\t{message.reverse}"
    return query, message.region if pattern is None else as_bytes(pattern)


@lru_cache(64)
def _query(op: str, given: tuple[bool, ...], values: tuple[Any, ...]) -> Any:
    """Makes the query, after checking that the subject and the options suit it.

    `given` says which keys of `_SUBJECTS` the message has, and `values` holds its options.
    """
    if op not in QUERIES:
        raise InputError(f"op must be one of {', '.join(sorted(QUERIES))}, not {op!r}")
    declared, (ways, needed) = _options_of(QUERIES[op]), _GIVEN_BY[QUERIES[op].subject]
    keys = [*(key for way in ways for key in way), *declared]
    named = zip(_schema(len(QUERIES)).options, values, strict=True)
    options = {key: value for key, value in named if value is not None}
    for key in (*compress(_SUBJECTS, given), *options):
        if key not in keys:
            raise InputError(f"{op} takes no {key}; its keys are {', '.join(keys)}")
    if list(compress(_SUBJECTS, given)) not in ways:
        raise InputError(f"{op} needs {needed}")
    for key, option in declared.items():
        if option.default is MISSING and key not in options:
            raise InputError(f"{op} needs {key}, {option.metadata['meaning']}")
    return QUERIES[op].create(**options)


def reply_fields(request: Request) -> dict[str, Any]:
    """A reply without its id."""
    outcome, query = request.outcome, request.query
    if isinstance(outcome, Exception):
        known = isinstance(outcome, StreamFMError)
        return {"error": _shortened(str(outcome) if known else f"internal error: {outcome!r}")}
    return dict(query.reply(outcome))


def error_json(id_: bytes, message: str) -> bytes:
    """A reply that has only an error."""
    return b'{"id": %b, "error": %b}' % (id_, json.dumps(_shortened(message)).encode())


def reply_json(id_: bytes, request: Request) -> bytes:
    """A reply, given its id as JSON."""
    if isinstance(request.outcome, int) and request.query.is_quick:  # worth a shortcut
        key = request.query.columns[0].encode()
        return b'{"id": %b, "%b": %d}' % (id_, key, request.outcome)
    return b'{"id": %b, %b' % (id_, json.dumps(reply_fields(request))[1:].encode())


def json_string(data: bytes) -> bytes:
    """Bytes as a JSON string."""
    return json.dumps(as_text(data)).encode()


def _shortened(text: str) -> str:
    half = _LONGEST_ERROR // 2
    return text if len(text) <= _LONGEST_ERROR else f"{text[:half]} ... {text[-half:]}"
