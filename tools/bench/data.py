"""The texts, from Debian's packages. At a smaller scale each is cut short."""

import gzip
import lzma
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamfm.arrays import Bytes
from tools.bench.running import Bench, progress, run

BASES = np.frombuffer(b"ACGT", np.uint8)
LINUX_PARTS = 64
_LINUX_BYTES = 1_360_000_000  # roughly; it only sizes the smaller scales
_GENOMES = {
    "ragout-examples": "**/references/*.fasta.gz",
    "bowtie-examples": "**/NC_008253.fna.gz",
    "kleborate-examples": "**/*.fna.xz",
}


@dataclass(frozen=True)
class Text:
    """Files to index: FASTA with each sequence on one line, or a record each."""

    name: str
    files: tuple[Path, ...]

    @property
    def dna(self) -> bool:
        """Whether it is FASTA."""
        return self.files[0].suffix == ".fa"

    def records(self) -> Iterator[tuple[bytes, Bytes]]:
        """The name and the symbols of each record, read without streamfm."""
        for path in self.files:
            if self.dna:
                with path.open("rb") as lines:
                    for header in lines:
                        yield header[1:].split()[0], np.frombuffer(next(lines), np.uint8)[:-1]
            else:
                yield bytes(path), np.fromfile(path, np.uint8)

    def symbols(self) -> int:
        """The records' total length."""
        return sum(len(record) for _, record in self.records())


def package(bench: Bench, name: str) -> Path:
    """The folder of a Debian package, downloaded and unpacked if need be."""
    folder, downloads = bench.data / "packages" / name, bench.data / "debs"
    if not folder.exists():
        progress(f"fetching {name}")
        for parent in (folder.parent, downloads):
            parent.mkdir(exist_ok=True)
        if not any(downloads.glob(f"{name}_*.deb")):
            run(["apt-get", "download", name], cwd=downloads)
        run(["dpkg-deb", "-x", max(downloads.glob(f"{name}_*.deb")), bench.scratch / name])
        (bench.scratch / name).rename(folder)
    return folder


def unpacked(path: Path) -> bytes:
    """The contents of a gzip or xz file."""
    return (lzma if path.suffix == ".xz" else gzip).decompress(path.read_bytes())


def bacteria(bench: Bench) -> Text:
    """The genomes of 21 bacteria."""

    def make(path: Path) -> None:
        files = [f for name, glob in _GENOMES.items() for f in package(bench, name).glob(glob)]
        with path.open("wb") as output:
            for file in sorted(files):
                for entry in (b"\n" + unpacked(file)).split(b"\n>")[1:]:
                    header, _, lines = entry.partition(b"\n")
                    bases = b"".join(lines.split()).upper()
                    output.write(b">%s\n%s\n" % (header, bases[: bench.scaled(len(bases))]))

    return Text("bacteria", (bench.cached("bacteria.fa", make),))


def tenfold_bacteria(bench: Bench) -> Text:
    """*bacteria*, and nine copies of it in each of which a tenth of the bases are changed."""

    def make(path: Path) -> None:
        random = np.random.default_rng(10)
        with path.open("wb") as output:
            for copy in range(10):
                for name, record in bacteria(bench).records():
                    bases = mutated(record, 0.1 if copy else 0, random)
                    output.write(b">%s.%d\n%s\n" % (name, copy, bases.tobytes()))

    return Text("bacteria with 9 mutated copies", (bench.cached("tenfold.fa", make),))


def mutated(bases: Bytes, rate: float, random: np.random.Generator) -> Bytes:
    """A copy in which each base is replaced by another with this probability."""
    copy, changed = bases.copy(), random.random(bases.shape, np.float32) < rate
    old = BASES.searchsorted(copy[changed])
    copy[changed] = BASES[(old + random.integers(1, 4, len(old))) % 4]
    return copy


def mostly_a(bench: Bench) -> Text:
    """Random DNA of 60,000,000 bases, of which 50,000,000 are A."""

    def make(path: Path) -> None:
        others = np.resize(BASES[1:], bench.scaled(10_000_000))
        bases = np.append(np.full(bench.scaled(50_000_000), BASES[0]), others)
        np.random.default_rng(50).shuffle(bases)
        path.write_bytes(b">a\n%s\n" % bases.tobytes())

    return Text("synthetic DNA", (bench.cached("mostly-a.fa", make),))


def dictionary(bench: Bench) -> Text:
    """The GNU Collaborative International Dictionary of English."""

    def make(path: Path) -> None:
        text = unpacked(package(bench, "dict-gcide") / "usr/share/dictd/gcide.dict.dz")
        path.write_bytes(text[: bench.scaled(len(text))])

    return Text("dictionary", (bench.cached("dictionary.txt", make),))


def linux(bench: Bench) -> Text:
    """The archive of the Linux source, cut into equal records so that it can be sharded."""

    def make(folder: Path) -> None:
        archive = next(package(bench, "linux-source-6.1").glob("usr/src/*.tar.xz"))
        whole = folder.with_suffix(".tar")
        with lzma.open(archive) as source, whole.open("wb") as output:
            if bench.scale < 1:
                output.write(source.read(bench.scaled(_LINUX_BYTES)))
            else:
                shutil.copyfileobj(source, output)
        folder.mkdir()
        size = -(-whole.stat().st_size // LINUX_PARTS)
        run(["split", f"--bytes={size}", "-d", whole, folder / "part-"])

    return Text("linux", tuple(sorted(bench.cached("linux", make).iterdir())))


def tenth_of_linux(bench: Bench) -> Text:
    """The first tenth of each record of *linux*."""

    def make(folder: Path) -> None:
        folder.mkdir()
        for path in linux(bench).files:
            np.fromfile(path, np.uint8, path.stat().st_size // 10).tofile(folder / path.name)

    return Text("a tenth of linux", tuple(sorted(bench.cached("linux-tenth", make).iterdir())))
