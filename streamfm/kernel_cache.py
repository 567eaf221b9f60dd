"""Keeps compiled kernels on disk, and never lets that cache change or fail a query.

numba's own cache does not do: it notices a change only in a kernel's own source file, and it lists
numbered files in an index, which after a failed write or a race can name another CPU's code. Here
each compiled form is one file. Its name is a hash of all that the code depends on, and its checksum
covers that name. It is looked for in several folders, and any fault counts as a miss.

This uses private parts of numba. If a later numba changes them, every process compiles for itself.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import pickle
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize, sigutils
from numba.core.runtime import rtsys
from xxhash import xxh3_128_digest

from streamfm.compiler import IS_KNOWN_NUMBA

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rb"\n(?:from|import) streamfm([\w.]*)(?: import (\([^)]*\)|.*))?")
_CHECKSUM_BYTES = 16


def attach_cache(kernel: Any) -> None:
    """Gives a numba dispatcher its cache, if this numba and this installation allow one."""
    if isinstance(getattr(kernel, "_cache", None), caching.NullCache):
        with suppress(OSError):  # there is no source to hash
            kernel._cache = KernelCache(kernel.py_func)


def cache_folders(source: Path) -> list[Path]:
    """Where the kernels of a source file are looked for. The first writable one gets new ones.

    Those that check bounds have folders of their own, so that neither kind removes the other.
    """
    subfolder = f"{source.parent.name}-{hashlib.sha256(bytes(source.parent)).hexdigest()[:16]}"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folders = [source.parent / "__pycache__", *[user / "streamfm" / subfolder] * user.is_absolute()]
    if numba.config.CACHE_DIR:
        folders = [Path(numba.config.CACHE_DIR, subfolder)]
    return [folder / "checked" for folder in folders] if numba.config.BOUNDSCHECK else folders


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """The compiled forms of one kernel: one for each signature, CPU and version of Python."""

    def __init__(self, function: Any) -> None:
        self._source = Path(inspect.getfile(function))
        self._prefix = f"{self._source.stem}.{function.__qualname__}-"
        self._stamp = _stamp(self._source)  # now, because an upgrade may replace the source
        self.unsaved = False  #: whether a compiled form could be written nowhere

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled form for a signature, or None."""
        for folder in cache_folders(self._source):
            with suppress(Exception):
                name = self._file_name(sig, target_context.codegen())
                data = (folder / name).read_bytes()
                checksum, payload = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if checksum != xxh3_128_digest(name.encode() + payload):
                    continue
                if IS_KNOWN_NUMBA:  # cached code needs only its runtime: a fifth of a short query
                    rtsys.initialize(target_context)
                else:
                    target_context.refresh()
                arguments, parts = pickle.loads(payload)
                if arguments == _arguments(sig):  # two types may print alike
                    return compiler.CompileResult._rebuild(target_context, *parts)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Writes a compiled form, and removes this kernel's files from other source code."""
        for folder in cache_folders(self._source):
            with suppress(Exception):
                if cres.lifted or cres.library.has_dynamic_globals:
                    break  # the code holds addresses that are valid only in this process
                name = self._file_name(sig, cres.codegen)
                payload = serialize.dumps((_arguments(sig), cres._reduce()))
                _write_whole(folder / name, xxh3_128_digest(name.encode() + payload) + payload)
                for path in folder.glob(f"{self._prefix}*"):
                    if self._stamp not in path.name:
                        path.unlink(missing_ok=True)
                return
        self.unsaved = True

    def _file_name(self, sig: Any, codegen: Any) -> str:
        form = repr((_arguments(sig), codegen.magic_tuple(), sys.implementation.cache_tag))
        return f"{self._prefix}{self._stamp}-{xxh3_128_digest(form.encode()).hex()}.kernel"


def _arguments(sig: Any) -> tuple[Any, ...]:
    return tuple(sigutils.normalize_signature(sig)[0])


def _write_whole(path: Path, data: bytes) -> None:
    """Writes a file so that other processes see all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _stamp(source: Path) -> str:
    """A hash of a source file, of all that it imports of ours, and of numba's settings."""
    seen, waiting = {str(source)}, [str(source)]
    while waiting:
        new = _read(waiting.pop())[1] - seen
        seen |= new
        waiting += new
    settings = repr((numba.__version__, numba.config.BOUNDSCHECK, numba.config.OPT)).encode()
    hashes = sorted(_read(path)[0] for path in seen)
    return hashlib.sha256(b"".join([settings, *hashes])).hexdigest()[:16]


@cache
def _read(source: str) -> tuple[bytes, set[str]]:
    """The hash of a source file, and the files of the package that it imports at its top level."""
    text = Path(source).read_bytes()
    imported = {path for found in _IMPORT.findall(b"\n" + text) for path in _files_of(*found)}
    return hashlib.sha256(text).digest(), imported


@cache
def _files_of(module: bytes, names: bytes) -> list[str]:
    path = os.path.join(_PACKAGE, *module.decode().split("."))
    if not os.path.isdir(path):
        return [f"{path}.py"]
    # The names may be modules, or the package may load them from any.
    named = [os.path.join(path, f"{name}.py") for name in re.findall(r"\w+", names.decode())]
    if named and all(map(os.path.exists, named)):
        return named
    return [str(file) for file in Path(path).glob("*.py")]
