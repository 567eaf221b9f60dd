"""Lists the files that a build's inputs stand for. None of them is left open."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from streamfm.errors import InputError, UsageError
from streamfm.inputs.chunks import (
    MARKS,
    STANDARD_INPUT,
    decompress,
    peek_mark,
    place,
    read_chunks,
    unreadable,
)
from streamfm.inputs.document import Reading

#: How much content is unpacked to measure a ratio of compression, and in what steps.
_MEASURED, _STEP = 4 << 20, 1 << 12
_PROBED = 500  # the largest files, and as many others, tell what share is compressed


class File(NamedTuple):
    """An input file as it was when listed."""

    path: str
    size: int
    modified: int
    is_pipe: bool


class Share(NamedTuple):
    """Some of a reader's files, for another process to read as that reader would."""

    files: list[File]
    origin: str  # the folder that relative paths start from
    model: str  # the file that settled the alphabet
    alphabet: str

    def is_visible(self) -> bool:
        """Whether this process sees the files as they were listed."""
        try:
            return all(_file(f.path, os.stat(Path(self.origin, f.path))) == f for f in self.files)
        except OSError:
            return False


def list_files(inputs: Sequence[str], output: Path | None, reading: Reading) -> list[File]:
    """The inputs in order, with each folder replaced by its files in sorted order."""
    if inputs.count(STANDARD_INPUT) > 1:
        raise UsageError("Standard input can be read only once. Give '-' once.")
    files: list[File] = []
    try:
        for path in inputs:
            status = os.fstat(0) if path == STANDARD_INPUT else os.stat(path)
            if output is not None and _is_output(path, status, output):
                raise InputError(f"{place(path)} is both input and output. Choose another output.")
            if stat.S_ISDIR(status.st_mode) and path != STANDARD_INPUT:
                files += _walk(path, output, reading)
            else:
                files.append(_file(path, status))
    except OSError as error:
        raise unreadable(error.filename or STANDARD_INPUT, error) from error
    return files


def _file(path: str, status: os.stat_result) -> File:
    is_pipe = path == STANDARD_INPUT or not stat.S_ISREG(status.st_mode)
    return File(path, status.st_size, status.st_mtime_ns, is_pipe)


def _is_output(path: str, status: os.stat_result, output: Path) -> bool:
    """Whether replacing the output would destroy this input."""
    if not os.path.exists(output):
        return False
    inside = path != STANDARD_INPUT and Path(path).resolve().is_relative_to(output.resolve())
    return inside or os.path.samestat(status, output.stat())


def _walk(top: str, output: Path | None, reading: Reading) -> Iterator[File]:
    """The regular files under a folder. Links are followed, but no folder is entered twice."""
    entered = set()
    stack = [top]
    own = output.stat() if output is not None and output.exists() else None
    while stack:
        path = stack.pop()
        if output is not None and _is_scratch(path, output):
            continue
        status = os.lstat(path)
        is_link = stat.S_ISLNK(status.st_mode)
        if is_link and not os.path.exists(path):
            reading.warn_once("link", f"{place(path)} is a broken link. Such links are left out.")
            continue
        status = os.stat(path) if is_link else status
        # Only a link can lead into the output without passing the output itself.
        if own is not None and os.path.samestat(status, own):
            continue
        if is_link and output is not None and _is_output(path, status, output):
            continue
        if stat.S_ISREG(status.st_mode):
            yield _file(path, status)
        elif stat.S_ISDIR(status.st_mode) and (status.st_dev, status.st_ino) not in entered:
            entered.add((status.st_dev, status.st_ino))
            stack += [os.path.join(path, name) for name in sorted(os.listdir(path), reverse=True)]


def _is_scratch(path: str, output: Path) -> bool:
    folder, name = os.path.split(path)
    return name.startswith(f".{output.name}.") and Path(folder).resolve() == output.parent.resolve()


def content_size(files: Sequence[File]) -> int:
    """About how many bytes the files unpack to. The largest compressed one sets the ratio."""
    largest = sorted(files, key=lambda file: -file.size)
    probed = largest[:_PROBED] + largest[_PROBED :: len(files) // _PROBED + 1]
    packed = [file for file in probed if _is_compressed(file.path)]
    ratio = _ratio(packed[0].path) if packed else 1
    share = sum(file.size for file in packed) / max(1, sum(file.size for file in probed))
    return round(sum(file.size for file in files) * (1 + (ratio - 1) * share))


def _is_compressed(path: str) -> bool:
    with closing(read_chunks(path, 16)) as chunks:
        return peek_mark(chunks, MARKS)[0] is not None


def _ratio(path: str) -> float:
    read = made = measured_at = 0

    def counted(chunk: bytes) -> bytes:
        nonlocal read
        read += len(chunk)
        return chunk

    # Damage is reported when the file is read in earnest.
    with closing(read_chunks(path, _STEP)) as chunks, suppress(InputError):
        for content in decompress(map(counted, chunks), path, _MEASURED):
            if made >= _MEASURED and measured_at != read:  # all that was read is now unpacked
                break
            made, measured_at = made + len(content), read
            if made >= 16 * _MEASURED:
                break
    return made / (measured_at or 1)
