"""Answers a group of requests that all ask the same question, with one call on the session.

Expensive requests are put off, so that they do not hold up cheap ones, but the oldest request is
always taken. Replies are measured before they are fetched, so that together they fit in memory.
"""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from streamfm.consumer.requests import Request
from streamfm.errors import IndexFormatError, StorageError, StreamFMError
from streamfm.session.query import Question
from streamfm.session.session import Session

MOST_EFFORT = 1 << 25  #: the limit for the requests of one call; see `Question.efforts`
_MOST_REPLY_BYTES = 1 << 20  # of a call, not counting the reply to its oldest request
_OBJECT_BYTES = 2048  # the objects that hold one reply's hits or text
_log = logging.getLogger("streamfm.consumer")


async def answer(session: Session, question: Question, group: list[Request], memory: int) -> None:
    """Sets the outcomes of some of the requests. Those left without one are for a later call.

    `memory` is about how many bytes their replies may take together.
    """
    try:
        question = question.checked(session.backend)
        efforts = question.efforts(session.backend, [request.subject for request in group])
    except Exception as error:
        if not isinstance(error, StreamFMError):
            _log.warning("%d requests failed: %s", len(group), error, exc_info=True)
        return _fail(group, error)
    group = _affordable(group, efforts)
    unmeasured = [request for request in group if request.size is None]
    await _set("size", unmeasured, lambda subjects: question.reply_sizes(session, subjects))
    group = _fitting([request for request in group if request.outcome is None], memory)
    return await _set("outcome", group, lambda subjects: question.outcomes(session, subjects))


def _affordable(group: list[Request], efforts: list[int | StreamFMError]) -> list[Request]:
    """The requests that fit `MOST_EFFORT` together, and always the oldest.

    Cheap requests may exceed it by half, so that they do not queue behind expensive ones. A request
    whose effort is an error gets that error as its outcome.
    """
    if not any(efforts):
        return group
    chosen: list[Request] = []
    left = MOST_EFFORT
    for request, effort in zip(group, efforts, strict=True):
        if isinstance(effort, Exception):
            request.outcome = effort
        elif not chosen or effort <= max(left, min(MOST_EFFORT // 128, left + MOST_EFFORT // 2)):
            chosen.append(request)
            left -= effort
    return chosen


def _fitting(group: list[Request], memory: int) -> list[Request]:
    """The oldest request, and those with the smallest replies while they fit."""
    if not any(request.size for request in group):
        return group
    others = sorted(group[1:], key=lambda request: request.size or 0)
    sizes = np.cumsum([request.size or 0 for request in others], dtype=np.int64)
    objects = _OBJECT_BYTES * np.arange(1, len(others) + 1)
    fitting = np.count_nonzero((sizes <= _MOST_REPLY_BYTES) & (sizes + objects <= memory))
    return group[:1] + others[:fitting]


async def _set(
    name: str, group: list[Request], call: Callable[[list[Any]], Awaitable[list[Any]]]
) -> None:
    """Makes one call for all the requests, and sets the attribute `name` of each to its value.

    A value that is an error becomes the outcome. If the whole call fails and the index is not at
    fault, each half is tried alone, so that the request that caused it harms no other.
    """
    if not group:
        return
    try:
        values = await call([request.subject for request in group])
    except Exception as error:
        if len(group) == 1 or isinstance(error, StorageError | IndexFormatError):
            unforeseen = not isinstance(error, StreamFMError)
            _log.warning("%d requests failed: %s", len(group), error, exc_info=unforeseen)
            _fail(group, error)
            return
    else:
        for request, value in zip(group, values, strict=True):
            setattr(request, "outcome" if isinstance(value, Exception) else name, value)
        return
    await _set(name, group[: len(group) // 2], call)
    await _set(name, group[len(group) // 2 :], call)


def _fail(group: list[Request], error: Exception) -> None:
    error.__context__ = None  # with the traceback, it would keep the call's arrays alive
    for request in group:
        request.outcome = error.with_traceback(None)
