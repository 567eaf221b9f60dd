"""The files of one build: its lock, its scratch folder, its checkpoint, and its output.

A step writes into a folder of its own. The checkpoint then names the files that the next step
needs, and is replaced atomically once they are on disk. After a crash, all else is removed.
"""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from xxhash import xxh3_64_hexdigest

from streamfm.budget import format_size
from streamfm.errors import InputError, StorageError
from streamfm.storage import lock, sync


class Workspace:
    """Where a build keeps its files. Change them only while it is `locked`."""

    def __init__(self, output: Path, scratch: Path | None) -> None:
        self.output = output
        self._target = target = Path(os.path.realpath(output))
        #: The new index. It lies beside the output, so that renaming it is atomic.
        self.partial = target.with_name(f".{target.name}.partial")
        self.folder = target.with_name(f".{target.name}.scratch")
        if scratch is not None:  # outputs of one name in different folders may share it
            self.folder = scratch / f"{self.folder.name}-{xxh3_64_hexdigest(bytes(target))}"
        self.step = self.folder / "step"
        self._checkpoint = self.folder / "checkpoint"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other builds from this output. The lock ends with the process, however it dies."""
        path = self._target.with_name(f".{self._target.name}.lock")
        while True:
            with path.open("ab") as file:
                lock(file.fileno(), self.output)
                if not path.exists() or not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    continue  # its last holder has just removed it
                try:
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return

    def load(self) -> dict[str, Any]:
        """The saved state, or an empty one unless all its files are there."""
        with suppress(OSError, ValueError, KeyError):
            saved = json.loads(self._checkpoint.read_bytes())
            if all((self.folder / name).stat().st_size >= size for name, size in saved["files"]):
                return dict(saved["state"])
        return {}

    def finished(self) -> dict[str, Any]:
        """The saved state if the new index was written, though its files may be half removed."""
        with suppress(OSError, ValueError, KeyError):
            state = dict(json.loads(self._checkpoint.read_bytes())["state"])
            if state["finished"] is not None:
                return state
        return {}

    def save(self, state: dict[str, Any], files: Sequence[tuple[Path, int]], durable: bool) -> None:
        """Ends a step. `files` are those that the next one needs, each with its least size."""
        draft = self.step / self._checkpoint.name
        sizes = [(path.name, size) for path, size in files]
        draft.write_text(json.dumps({"state": state, "files": sizes}))
        for path in [*(path for path, _ in files), draft, self.folder] if durable else []:
            sync(path)
        draft.replace(self._checkpoint)
        if durable:
            sync(self.folder)
        self.tidy()

    def tidy(self) -> None:
        """Removes what the checkpoint does not name, and leaves an empty folder for a step."""
        kept = {self._checkpoint.name}
        with suppress(FileNotFoundError):
            kept |= {name for name, _ in json.loads(self._checkpoint.read_bytes())["files"]}
        shutil.rmtree(self.step, ignore_errors=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        for path in self.folder.iterdir():
            if path.name not in kept:
                path.unlink()
        self.step.mkdir()

    def abandon_step(self) -> None:
        """Frees the space of an unfinished step."""
        shutil.rmtree(self.step, ignore_errors=True)
        with suppress(OSError):
            self.partial.unlink()

    def remove(self) -> None:
        """Removes all but the output. The checkpoint goes last."""
        self.abandon_step()
        with suppress(OSError):
            for path in sorted(self.folder.iterdir(), key=self._checkpoint.__eq__):
                path.unlink()
            self.folder.rmdir()

    def free_bytes(self) -> int:
        """The room that is left for scratch files."""
        return shutil.disk_usage(self.folder).free

    def require_space(self, scratch: int, index: int) -> None:
        """Refuses a build whose scratch files or index would not fit."""
        needs = [(self.folder.parent, scratch), (self._target.parent, index)]
        if len({folder.stat().st_dev for folder, _ in needs}) == 1:
            needs = [(self.folder.parent, scratch + index)]
        for folder, size in needs:
            if (free := shutil.disk_usage(folder).free) < size:
                raise StorageError(
                    f"{folder}: the build needs about {format_size(size)} of disk, and "
                    f"{format_size(free)} is free; make room, or use --scratch on another disk"
                )

    def refuse_existing(self, *, replace: bool) -> None:
        """Raises if there is an output that may not be replaced."""
        if self._target.exists() and not self._target.is_file():
            raise InputError(f"{self.output}: it exists and is not a file; choose another output")
        if self._target.exists() and not replace:
            raise InputError(f"{self.output}: it exists; use --force to replace it")

    def publish(self, *, replace: bool) -> None:
        """Renames the new index into place."""
        sync(self.partial)
        self.refuse_existing(replace=replace)
        with suppress(FileNotFoundError):
            shutil.copymode(self._target, self.partial)
        self.partial.replace(self._target)
        sync(self._target.parent)
