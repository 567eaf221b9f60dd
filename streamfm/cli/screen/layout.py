"""Where the copies of many pattern files go. A clash is refused before any work."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import PurePath

from streamfm.cli.outputs import is_standard_output
from streamfm.errors import UsageError
from streamfm.inputs.bytes.chunks import STANDARD_INPUT
from streamfm.inputs.files import File
from streamfm.inputs.formats import PACKED_SUFFIXES, format_by_name, is_archive_name
from streamfm.inputs.messages import place
from streamfm.inputs.patterns import NO_ARCHIVE_COPY
from streamfm.storage import display_name, is_url


def name_of_copy(file: File) -> str:
    """A file's path within the folder that was given, or else its base name."""
    name = file.relative or display_name(file.path).rpartition("/")[2]
    if format_by_name(name) == "excel":  # its rows are copied as CSV
        return f"{PACKED_SUFFIXES.sub('', name).rpartition('.')[0]}.csv"
    return name


def check_layout(
    folders: Sequence[tuple[str, str]],
    files: Sequence[File],
    inputs: Iterable[str],
    others: Iterable[str | None],
) -> None:
    """Refuses copies that would replace an input, another output or each other. It blocks.

    `folders` are options with their values, `inputs` the index and the patterns as they were given,
    and `others` the command's other outputs.
    """
    if not folders:
        return
    _check_names(files)
    given = [path for path in inputs if os.path.exists(path)]
    read = {*map(_identity, given), *(_identity(file.path) for file in files)} - {None}
    walked = {os.path.realpath(path): path for path in given if os.path.isdir(path)}
    taken = {os.path.realpath(path) for path in others if path}
    for option, folder in folders:
        if problem := _objection(folder):
            raise UsageError(f"{option} '{place(folder)}': {problem}")
        for file in files:
            path = os.path.join(folder, name_of_copy(file))
            real = os.path.realpath(path)
            if problem := _clash(real, read, walked, taken):
                raise UsageError(f"{option}: {place(path)} {problem}; choose another folder")
            taken.add(real)
    if clash := next((up for path in taken for up in _above(path) if up in taken), None):
        raise UsageError(f"{place(clash)} would be both a file and a folder; choose other outputs")


def _check_names(files: Sequence[File]) -> None:
    owners: dict[str, str] = {}
    for file in files:
        name = name_of_copy(file)
        is_nameless = file.path == STANDARD_INPUT or file.path.startswith(("/dev/fd/", "/dev/std"))
        if is_nameless or {"", ".", ".."} & set(name.split("/")):
            raise UsageError(f"{place(file.path)} has no name for its copy; screen it by itself")
        if is_archive_name(name):
            raise UsageError(f"{place(file.path)}: {NO_ARCHIVE_COPY}")
        if owners.setdefault(name, file.path) != file.path:
            raise UsageError(
                f"{place(owners[name])} and {place(file.path)} would both be copied to "
                f"{place(name)}; give a folder that holds them both, or screen them one by one"
            )


def _objection(folder: str) -> str | None:
    """Why a path cannot be the folder of the copies."""
    wanted = "with several files of patterns it must be a folder"
    if is_standard_output(folder) or is_url(folder):
        return f"{wanted} on this machine"
    if os.path.isdir(folder):
        return None
    if os.path.lexists(folder.rstrip("/")):
        return f"{wanted}, and this is a file"
    if not folder.endswith("/") and (format_by_name(folder) or PACKED_SUFFIXES.search(folder)):
        return f"{wanted}; if that is meant, end its name with /"
    return None if folder else wanted


def _clash(
    real: str, read: set[tuple[int, int] | None], walked: dict[str, str], taken: set[str]
) -> str | None:
    """Why no copy can be written at a path that has no links in it."""
    if _identity(real) in read:
        return "is an input or the index"
    if inside := next((up for up in _above(real) if up in walked), None):
        return f"would lie inside {place(walked[inside])}, which is read"
    if real in taken:
        return "would be written twice"
    if os.path.exists(real) and not os.path.isfile(real):
        return "exists and is not a file"
    nearest = next(up for up in _above(real) if os.path.exists(up))
    return None if os.path.isdir(nearest) else f"would lie inside the file {place(nearest)}"


def _above(path: str) -> Iterable[str]:
    return map(str, PurePath(path).parents)


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino
