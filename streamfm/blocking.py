"""The library without `async`, for scripts and notebooks.

Each function and method takes the arguments of its async namesake, and waits for the result.
Streams are plain iterators. The work runs on an event loop in a thread of its own, so this may be
used inside a running loop, and from many threads at once. Ctrl-C cancels the call.
"""

from __future__ import annotations

import asyncio
import inspect
import os
import sys
import threading
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    Awaitable,
    Callable,
    Generator,
    Iterable,
    Iterator,
    Sized,
)
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import streamfm
from streamfm import api
from streamfm.engine.info import Stats
from streamfm.errors import UsageError
from streamfm.inputs.blocks import PatternBlock
from streamfm.inputs.library import read_patterns
from streamfm.inputs.texts import Texts
from streamfm.threads import Bridge, stop

__all__ = ["Index", "build_index", "compact_index", "open_index", "read_patterns", "remove_records"]

P = ParamSpec("P")
R = TypeVar("R")
_STREAMED = "patterns", "mate"  # the arguments that may be endless
_HANDFUL_BYTES = 1 << 18
_bridges: dict[int, Bridge] = {}  # by process, since a fork has none of its parent's threads


def _bridge() -> Bridge:
    """The one bridge of this process, which is started on first use."""
    if _is_on_loop():
        raise UsageError("a blocking call would wait for itself here, in a callback of another one")
    if (process := os.getpid()) not in _bridges:
        new = Bridge()
        if _bridges.setdefault(process, new) is not new:  # another thread was sooner
            new.close()
    return _bridges[process]


def _is_on_loop() -> bool:
    return threading.current_thread().name == "streamfm-loop"


class _Call:
    """One call or stream. The caller's iterators are advanced in the caller's own thread.

    An iterator may belong to that thread, as a database's cursor does, or make blocking calls
    itself, or wait for input. On the event loop it would fail, or hold up all other threads' calls.
    So the loop puts a *wish* for more items in a queue, and the waiting caller grants it.
    """

    def __init__(self) -> None:
        _bridge()  # if this refuses, no coroutine has yet been made that nobody awaits
        self._wishes: asyncio.Queue[tuple[Iterator[Any], asyncio.Future[list[Any]]] | None]
        self._wishes = asyncio.Queue()
        self._has_iterators = False

    def start(self, function: Callable[..., R], *args: Any, **keywords: Any) -> R:
        """Makes the awaitable or the stream, with stand-ins for the iterators that it is given."""
        bound = inspect.signature(function).bind(*args, **keywords)
        for name, value in bound.arguments.items():
            if name in _STREAMED or isinstance(value, Texts):
                bound.arguments[name] = self._stand_in(value)
            elif name == "inputs" and isinstance(value, list | tuple | Iterator):
                bound.arguments[name] = list(map(self._stand_in, value))
            elif isinstance(value, Iterator):
                bound.arguments[name] = list(value)
        return function(*bound.args, **bound.kwargs)

    def wait(self, work: Awaitable[R]) -> R:
        """The result of `work`. If this raises, the work has ended."""
        bridge = _bridge()  # looked up afresh, since a stream may outlive a fork
        if not self._has_iterators:
            return bridge.run(work)

        async def begun() -> asyncio.Future[R]:
            (task := asyncio.ensure_future(work)).add_done_callback(self._ended)
            return task

        task = bridge.run(begun())
        try:
            while wish := bridge.run(self._wishes.get()):
                bridge.run(_grant(wish[1], _handful(wish[0])))
        except BaseException:
            bridge.run(stop([task]))
            raise
        return task.result()

    def _ended(self, _: object) -> None:
        self._wishes.put_nowait(None)

    def _stand_in(self, items: Any) -> Any:
        if isinstance(items, Texts):
            return Texts(self._stand_in(items.items))
        is_lazy = isinstance(items, Iterable) and not isinstance(items, Sized | AsyncIterable)
        if not is_lazy:
            return items
        self._has_iterators = True
        return self._fetched(iter(items))

    async def _fetched(self, items: Iterator[Any]) -> AsyncGenerator[Any]:
        while True:
            self._wishes.put_nowait((items, coming := asyncio.get_running_loop().create_future()))
            if not (handful := await coming):
                return
            for item in handful:
                yield item


def _handful(items: Iterator[Any]) -> list[Any]:
    """The next items, so many that passing them between threads costs little."""
    taken, size = [], 0
    for item in items:
        taken.append(item)
        text = item[-1] if isinstance(item, tuple | list) and item else item
        size += _HANDFUL_BYTES if isinstance(item, PatternBlock) else sys.getsizeof(text)
        if size >= _HANDFUL_BYTES:
            break
    return taken


async def _grant(wish: asyncio.Future[list[Any]], items: list[Any]) -> None:
    if not wish.done():
        wish.set_result(items)


def _function(function: Callable[P, Awaitable[R]]) -> Callable[P, R]:
    @wraps(function, assigned=("__name__", "__qualname__", "__doc__"))
    def blocking(*args: P.args, **keywords: P.kwargs) -> R:
        call = _Call()
        return call.wait(call.start(function, *args, **keywords))

    return blocking


def _method(
    method: Callable[Concatenate[api.Index, P], Awaitable[R]],
) -> Callable[Concatenate[Index, P], R]:
    function = _function(method)

    @wraps(method, assigned=("__name__", "__qualname__", "__doc__"))
    def blocking(self: Index, /, *args: P.args, **keywords: P.kwargs) -> R:
        return function(self._index, *args, **keywords)

    return blocking


def _stream(
    method: Callable[Concatenate[api.Index, P], AsyncGenerator[R]],
) -> Callable[Concatenate[Index, P], Generator[R]]:
    def blocks(call: _Call, stream: AsyncGenerator[R]) -> Generator[R]:
        try:
            while (block := call.wait(anext(stream, None))) is not None:
                yield block
        finally:
            # The garbage collector may close this anywhere. The loop then closes the stream later.
            if not (sys.is_finalizing() or _is_on_loop()):
                _bridge().run(stream.aclose())

    @wraps(method, assigned=("__name__", "__qualname__", "__doc__"))
    def blocking(self: Index, /, *args: P.args, **keywords: P.kwargs) -> Generator[R]:
        call = _Call()
        return blocks(call, call.start(method, self._index, *args, **keywords))

    return blocking


class Index:
    """An open index or collection, from `open_index`. Use it in a `with` block, or close it.

    Its methods are those of `streamfm.Index`. Calls from several threads share one budget and, if
    they fit it, their passes.
    """

    def __init__(self, index: api.Index) -> None:
        self._index = index

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def stats(self) -> Stats:
        """The patterns answered, and the passes, reads and bytes that it took."""
        return self._index.stats

    amplicons = _method(api.Index.amplicons)
    ask = _method(api.Index.ask)  # type: ignore[arg-type]  # an option might be named "self"
    close = _method(api.Index.close)
    count = _method(api.Index.count)
    count_stream = _stream(api.Index.count_stream)
    estimate = _method(api.Index.estimate)
    extract = _method(api.Index.extract)
    find = _method(api.Index.find)
    info = _method(api.Index.info)
    intervals = _method(api.Index.intervals)
    locate = _method(api.Index.locate)
    locate_stream = _stream(api.Index.locate_stream)
    longest_suffix = _method(api.Index.longest_suffix)
    matches = _method(api.Index.matches)
    matches_stream = _stream(api.Index.matches_stream)
    screen = _method(api.Index.screen)


def _opener(function: Callable[P, Awaitable[api.Index]]) -> Callable[P, Index]:
    @wraps(function, assigned=("__name__", "__qualname__", "__doc__"))
    def blocking(*args: P.args, **keywords: P.kwargs) -> Index:
        return Index(_bridge().run(function(*args, **keywords)))

    return blocking


open_index = _opener(api.open_index)
build_index = _function(streamfm.build_index)
compact_index = _function(streamfm.compact_index)
remove_records = _function(streamfm.remove_records)
