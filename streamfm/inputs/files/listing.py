"""Lists the files that a build's inputs stand for. None of them is left open."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from streamfm.errors import InputError, UsageError
from streamfm.inputs.bytes.chunks import STANDARD_INPUT
from streamfm.inputs.bytes.document import Document
from streamfm.inputs.bytes.urls import objects_at
from streamfm.inputs.files.folders import FolderEntry, choose, is_excluded
from streamfm.inputs.messages import place, unreadable
from streamfm.inputs.options import Reading
from streamfm.inputs.texts import Texts
from streamfm.storage import is_url


class File(NamedTuple):
    """An input as it was when listed."""

    path: str
    size: int
    modified: int  # 0 for a URL
    is_pipe: bool  # also true of any other input whose size is not known
    texts: Texts | None = None
    relative: str = ""  # its path within the folder that was given, if one was


#: A `File` is taken as it was listed, so that an append can read only some of a folder's files.
Input = str | os.PathLike[str] | Texts | File


class FileShare(NamedTuple):
    """Some of a reader's files, for another process to read as that reader would."""

    files: list[File]
    origin: str  # the folder that relative paths start from
    model: str  # the file that settled the alphabet
    alphabet: str

    def is_visible(self) -> bool:
        """Whether this process sees the files as they were listed. URLs are taken on trust."""
        local = [file for file in self.files if not is_url(file.path)]
        try:
            now = (_file(f.path, os.stat(Path(self.origin, f.path)), f.relative) for f in local)
            return list(now) == local
        except OSError:
            return False


def list_files(inputs: Sequence[Input], output: str | Path | None, reading: Reading) -> list[File]:
    """The inputs in order, with each folder or prefix replaced by its files in sorted order."""
    if inputs.count(STANDARD_INPUT) > 1:
        raise UsageError("Standard input can be read only once. Give '-' once.")
    files: list[File] = []
    taken: dict[str, bool] = {}  # whether each file of the folders so far was reached by a link
    has_folder = False
    try:
        for given in inputs:
            found = _find(given, output, reading)
            if isinstance(found, File):
                files.append(found)
                has_folder = has_folder or found is given
                continue
            has_folder = True
            for file, _, real, is_link, _ in choose(str(given), found, reading):
                if real not in taken or not (is_link or taken[real]):
                    files.append(file)
                    taken[real] = is_link
    except OSError as error:
        raise unreadable(error.filename or STANDARD_INPUT, error) from error
    has_globs = reading.options.include or reading.options.exclude
    if has_globs and not has_folder and not any(_may_be_archive(file, reading) for file in files):
        raise UsageError(
            "--include and --exclude choose among the files of a folder, and no input is one. "
            "Leave them out, or give the folder."
        )
    return files


def _may_be_archive(file: File, reading: Reading) -> bool:
    if file.texts or (file.is_pipe and not is_url(file.path)):
        return not file.texts  # a pipe can be read only once, so it is not looked at
    with closing(Document(file.path, reading)) as document:
        return document.archive_kind() is not None


def _find(
    given: Input, output: str | Path | None, reading: Reading
) -> File | list[FolderEntry[File]]:
    """A single input, or all that a folder holds."""
    if isinstance(given, File):
        return given
    if isinstance(given, Texts):
        return File("texts", 0, 0, True, given)
    path = os.fspath(given)
    if is_url(path):
        return _find_objects(path, str(output).rstrip("/"), reading)
    output = None if output is None or is_url(output) else Path(output)
    status = os.fstat(0) if path == STANDARD_INPUT else os.stat(path)
    if output is not None and _is_output(path, status, output):
        raise _input_is_output(path)
    if stat.S_ISDIR(status.st_mode) and path != STANDARD_INPUT:
        return list(_walk(path, output, reading))
    return _file(path, status)


def _find_objects(url: str, output: str, reading: Reading) -> File | list[FolderEntry[File]]:
    """The object at a URL, or all under a prefix but the output and what lies in it."""
    if f"{url}/".startswith(f"{output}/"):
        raise _input_is_output(url)
    is_prefix, objects = objects_at(url, reading.stop)
    files = [File(key, size or 0, 0, size is None) for key, size in objects]
    if not is_prefix:
        return files[0]
    files = [file for file in files if not f"{file.path}/".startswith(f"{output}/")]
    files.sort(key=lambda file: file.path.split("/"))
    start = len(url.rstrip("/")) + 1
    files = [file._replace(relative=file.path[start:]) for file in files]
    return [FolderEntry(file, file.relative, file.path, False, file.size) for file in files]


def _input_is_output(path: str) -> InputError:
    return InputError(f"{place(path)} is both input and output. Choose another output.")


def _file(path: str, status: os.stat_result, relative: str = "") -> File:
    is_pipe = path == STANDARD_INPUT or not stat.S_ISREG(status.st_mode)
    return File(path, status.st_size, status.st_mtime_ns, is_pipe, None, relative)


def _is_output(path: str, status: os.stat_result, output: Path) -> bool:
    """Whether replacing the output would destroy this input."""
    if not os.path.exists(output):
        return False
    inside = path != STANDARD_INPUT and Path(path).resolve().is_relative_to(output.resolve())
    return inside or os.path.samestat(status, output.stat())


def _walk(top: str, output: Path | None, reading: Reading) -> Iterator[FolderEntry[File]]:
    """The regular files under a folder. Links are followed, but no folder is entered twice."""
    entered = set()
    stack = [(top, "", os.path.realpath(top))]
    of_output = output.stat() if output is not None and output.exists() else None
    while stack:
        path, relative, real = stack.pop()
        if output is not None and _is_scratch(path, output):
            continue
        status = os.lstat(path)
        is_link = stat.S_ISLNK(status.st_mode)
        if is_link and not os.path.exists(path):
            reading.warn_once("link", f"{place(path)} is a broken link. Such links are left out.")
            continue
        if is_link:
            status, real = os.stat(path), os.path.realpath(path)
        # Only a link can lead into the output without passing the output itself.
        if of_output is not None and os.path.samestat(status, of_output):
            continue
        if is_link and output is not None and _is_output(path, status, output):
            continue
        if stat.S_ISREG(status.st_mode):
            yield FolderEntry(
                _file(path, status, relative), relative, real, is_link, status.st_size
            )
        elif relative and is_excluded(relative, reading.options):
            continue
        elif stat.S_ISDIR(status.st_mode) and (status.st_dev, status.st_ino) not in entered:
            entered.add((status.st_dev, status.st_ino))
            for name in sorted(os.listdir(path), reverse=True):
                inner = f"{relative}/{name}".lstrip("/")
                stack.append((os.path.join(path, name), inner, os.path.join(real, name)))


def _is_scratch(path: str, output: Path) -> bool:
    folder, name = os.path.split(path)
    return name.startswith(f".{output.name}.") and Path(folder).resolve() == output.parent.resolve()
