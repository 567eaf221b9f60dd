"""Builds an index from records, or adds them to one. The output changes whole, or not at all."""

from __future__ import annotations

import errno
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace

from streamfm.building.options import Build, Progress
from streamfm.building.sizes import Sizes, disk_bytes
from streamfm.building.steps import State, Steps
from streamfm.building.stored import Stored
from streamfm.building.workspace import Workspace
from streamfm.errors import IndexFormatError, InputError, StorageError, StreamFMError, UsageError
from streamfm.format.header import VERSION, Header, Kind
from streamfm.inputs import RecordBlock

__all__ = ["Build", "Progress", "build_file"]

_SCRATCH_VERSION = 2  # a checkpoint of another version is not resumed


def build_file(build: Build, blocks: Iterable[RecordBlock]) -> Header:
    """Builds within the budget, and renames the finished index into place.

    A build that resumes does not read `blocks`. Call it on a thread with no running event loop.
    """
    sizes = build.sizes or Sizes.of(build.budget)
    space = Workspace(build.output, build.scratch)
    try:
        with space.locked():
            return _resume_or_start(build, sizes, space, blocks)
    except OSError as error:
        message = f"{build.output}: cannot write the index: {error.strerror or error}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            message += "; make room, and run the same command again"
        elif build.scratch and str(error.filename).startswith(str(build.scratch)):
            message = f"{build.scratch}: cannot hold the scratch files: {error.strerror}"
        raise StorageError(message) from error


def _resume_or_start(
    build: Build, sizes: Sizes, space: Workspace, blocks: Iterable[RecordBlock]
) -> Header:
    key = repr((VERSION, _SCRATCH_VERSION, build.fingerprint, build.alphabet, build.layout))
    state, done = (
        State(**saved) if build.fingerprint and saved.get("key") == key else None
        for saved in (space.load(), space.finished())
    )
    if done:  # a crash after the rename must not append twice
        with suppress(StreamFMError):
            if (header := Stored(build.output).header).identity == done.finished:
                build.notes.update(done.notes)
                space.remove()
                return header
    space.refuse_existing(replace=build.force or build.append)
    base = Stored(build.output) if build.append and build.output.exists() else None
    if base:
        build = _inheriting(build, base.header)
    if state and state.base != (base and base.header.identity):
        state = None
    if state is None:
        space.remove()
        if build.size is not None:
            space.require_space(*disk_bytes(build.size, base.header.rows if base else 0, sizes))
    steps = Steps(build, sizes, space, base)
    durable = build.fingerprint is not None
    try:
        space.tidy()
        state = state or steps.read(blocks, key)
        build.notes.update(state.notes)
        while True:
            space.save(asdict(state), steps.needs(state), durable)
            following, header = steps.add_block(state)
            if not following.end:
                break
            state = following
        space.save(asdict(replace(state, finished=header.identity)), steps.needs(state), durable)
        build.check_stop()
        space.publish(replace=build.force or base is not None)
    except BaseException as error:
        if durable and space.load() and not isinstance(error, IndexFormatError):
            space.abandon_step()
        else:
            space.remove()
        raise
    space.remove()
    return header


def _inheriting(build: Build, old: Header) -> Build:
    """The build with the old index's sampling. Refuses records that cannot join it."""
    if old.alphabet != build.alphabet:
        raise InputError(
            f"{build.output}: its alphabet is {old.alphabet}, and that of the new records is "
            f"{build.alphabet}; build a separate index for them"
        )
    sampled = old.has(Kind.SUFFIX_SAMPLES)
    if not old.has(Kind.RECORDS) or sampled != old.has(Kind.INVERSE_SAMPLES):
        raise UsageError(f"{build.output}: it lacks a section that appending needs; rebuild it")
    spacing = old[Kind.SUFFIX_SAMPLES].spacing if sampled else 0
    return replace(build, layout=replace(build.layout, sample_spacing=spacing))
