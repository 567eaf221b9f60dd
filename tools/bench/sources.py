"""The text *sources*: the files of Debian's source packages, as documents in JSON Lines."""

import hashlib
import json
import tarfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tools.bench.data import Bytes, Text, package
from tools.bench.processes import progress
from tools.bench.running import Bench

PACKAGES = (
    "linux-source-6.1",
    "gcc-12-source",
    "binutils-source",
    "gdb-source",
    "glibc-source",
    "openjdk-17-source",
    "fpc-source-3.2.2",
    "acl2-books-source",
    "rust-src",
    "golang-1.19-src",
    "libboost1.81-dev",
)


@dataclass(frozen=True)
class Documents(Text):
    """A file for each package, whose lines have `id`, `package` and `text`."""

    def records(self) -> Iterator[tuple[bytes, Bytes]]:
        """The name and the bytes of each document."""
        for path in self.files:
            with path.open("rb") as lines:
                for entry in map(json.loads, lines):
                    yield entry["id"].encode(), np.frombuffer(entry["text"].encode(), np.uint8)

    def packages(self) -> dict[bytes, "Documents"]:
        """The documents of each package."""
        return {p.stem.encode(): Documents(p.stem, (p,), self.format) for p in self.files}


def sources(bench: Bench) -> Documents:
    """The same share of each package, up to about `--large-size` in all."""
    files, size = sorted(_unpacked(bench).iterdir()), bench.scaled(bench.large_size)
    share, name = size / sum(file.stat().st_size for file in files), f"sources-{size}"
    if share >= 1:
        return Documents("sources", tuple(files), "jsonl")

    def make(folder: Path) -> None:
        folder.mkdir()
        for file in files:
            with file.open("rb") as lines, (folder / file.name).open("wb") as output:
                output.writelines(lines.readlines(1 + int(share * file.stat().st_size)))

    return Documents(f"sources {size}", tuple(sorted(bench.cached(name, make).iterdir())), "jsonl")


def _unpacked(bench: Bench) -> Path:
    """Every file that is text in UTF-8. Of several with the same contents, only the first."""
    folder, partial, seen = bench.data / "sources", bench.scratch / "sources", set()
    if folder.exists():
        return folder
    partial.mkdir()
    for name in PACKAGES:
        progress(f"unpacking {name}")
        with (partial / f"{name}.jsonl").open("w", encoding="utf-8") as output:
            for path, content in _files(package(bench, name)):
                digest = hashlib.sha256(content).digest()
                if digest in seen or not (text := _text(content)) or not _is_plain(path):
                    continue
                seen.add(digest)
                entry = {"id": f"{name}/{path}", "package": name, "text": text}
                print(json.dumps(entry, ensure_ascii=False), file=output)
    return partial.rename(folder)


def _files(folder: Path) -> Iterator[tuple[str, bytes]]:
    """The paths and contents of a package's files, and of the members of its archives."""
    for path in sorted(folder.rglob("*")):
        if path.is_symlink() or not path.is_file():
            continue
        if path.name.endswith(".tar.xz"):
            with tarfile.open(path, "r:xz") as archive:
                for member in filter(tarfile.TarInfo.isfile, archive):
                    yield member.name, archive.extractfile(member).read()
        elif path.name == "src.zip":
            with zipfile.ZipFile(path) as archive:
                yield from ((name, archive.read(name)) for name in archive.namelist())
        else:
            yield str(path.relative_to(folder)), path.read_bytes()


def _text(content: bytes) -> str | None:
    try:
        return None if b"\0" in content else content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None


def _is_plain(path: str) -> bool:
    """Whether a name is printed as it is, with no escapes."""
    return path.isprintable() and "\\" not in path
