"""The texts, from Debian's packages. At a smaller scale each is cut short."""

import gzip
import lzma
import os
import tarfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tools.bench.processes import progress, run
from tools.bench.running import Bench

Bytes, Ints = NDArray[np.uint8], NDArray[np.int64]

BASES = np.frombuffer(b"ACGT", np.uint8)
_MARKERS, _RIBOSOMAL = 1_036_027, 220_243  # records
_GENOMES = {
    "ragout-examples": "**/references/*.fasta.gz",
    "bowtie-examples": "**/NC_008253.fna.gz",
    "kleborate-examples": "**/*.fna.xz",
}
#: Of the packages with one species. The other has a folder for each.
_SPECIES = {"bowtie-examples": "E.Coli", "kleborate-examples": "K.Pneumoniae"}


@dataclass(frozen=True)
class Text:
    """Files to index. FASTA has each sequence on one line."""

    name: str
    files: tuple[Path, ...]
    format: str = "fasta"  #: as `build --format` takes it, or `synthetic`, which has no files

    def __str__(self) -> str:
        return f"*{self.name.split()[0]}*"  # further words tell how it is cut into records

    @property
    def dna(self) -> bool:
        """Whether it is DNA."""
        return self.format in ("fasta", "synthetic")

    def records(self) -> Iterator[tuple[bytes, Bytes]]:
        """The name and the symbols of each sequence, or of each file, read without streamfm."""
        for path in self.files:
            if self.dna:
                with path.open("rb") as lines:
                    for header in lines:
                        yield header[1:].split()[0], np.frombuffer(next(lines), np.uint8)[:-1]
            else:
                yield bytes(path), np.fromfile(path, np.uint8)

    def joined(self) -> Bytes:
        """The records, with a line feed between them."""
        return np.frombuffer(b"\n".join(record.tobytes() for _, record in self.records()), np.uint8)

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
        path.write_bytes(b"".join(_genome(bench, file) for file in _genome_files(bench)))

    return Text("bacteria", (bench.cached("bacteria.fa", make),))


def bacteria_in_parts(bench: Bench, count: int) -> Text:
    """The bases of *bacteria*, cut into so many records of one length."""

    def make(path: Path) -> None:
        bases = np.concatenate([record for _, record in bacteria(bench).records()])
        parts = bases[: len(bases) // count * count].reshape(count, -1)
        path.write_bytes(b"".join(b">%d\n%s\n" % (n, p.tobytes()) for n, p in enumerate(parts)))

    return Text(f"bacteria in {count} parts", (bench.cached(f"bacteria-{count}.fa", make),))


def genomes(bench: Bench) -> Text:
    """*bacteria* with a file for each genome, in a folder for each species."""

    def make(folder: Path) -> None:
        for file in _genome_files(bench):
            species = _SPECIES.get(file.relative_to(bench.data).parts[1], file.parents[1].name)
            path = folder / species / f"{file.name.split('.')[0]}.fa"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(_genome(bench, file))

    return Text("bacteria genomes", tuple(sorted(bench.cached("genomes", make).glob("*/*.fa"))))


def _genome_files(bench: Bench) -> list[Path]:
    return sorted(f for name, glob in _GENOMES.items() for f in package(bench, name).glob(glob))


def _genome(bench: Bench, file: Path) -> bytes:
    entries = _entries(unpacked(file))
    return b"".join(b">%s\n%s\n" % (name, dna[: bench.scaled(len(dna))]) for name, dna in entries)


def _entries(fasta: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each header, and its sequence in capitals."""
    for entry in (b"\n" + fasta).split(b"\n>")[1:]:
        header, _, lines = entry.partition(b"\n")
        yield header, b"".join(lines.split()).upper()


def resistance_genes(bench: Bench) -> Path:
    """The genes of ResFinder, at every scale. Their names are their numbers."""

    def make(path: Path) -> None:
        files = sorted(package(bench, "resfinder-db").glob("usr/share/resfinder/db/*.fsa"))
        genes = [gene for file in files for _, gene in _entries(file.read_bytes())]
        path.write_bytes(b"".join(b">%d\n%s\n" % entry for entry in enumerate(genes)))

    return bench.cached("resfinder.fa", make)


def markers(bench: Bench) -> Text:
    """The marker genes of MetaPhlAn 2: a million short records of real DNA."""

    def make(path: Path) -> None:
        source = package(bench, "metaphlan2-data") / "var/lib/metaphlan2-data/markers.fasta"
        _unwrap(source, path, slice(bench.scaled(_MARKERS)))

    return Text("markers", (bench.cached("markers.fa", make),))


def ribosomal(bench: Bench) -> Text:
    """*16S*: every tenth of NCBI's genes of 16S ribosomal RNA, which are much alike."""

    def make(path: Path) -> None:
        database = package(bench, "ncbi-rrna-data") / "usr/share/ncbi/data/Combined16SrRNA"
        wrapped, offline = path.with_suffix(".wrapped"), {"BLAST_USAGE_REPORT": "false"}
        command = ["blastdbcmd", "-db", database, "-entry", "all", "-out", wrapped]
        run(command, env=os.environ | offline)
        _unwrap(wrapped, path, slice(0, bench.scaled(_RIBOSOMAL), 10))

    return Text("16S", (bench.cached("16S.fa", make),))


def _unwrap(source: Path, path: Path, records: slice) -> None:
    """Copies these records, each with its bare name and one line of capitals."""
    with path.open("wb") as output:
        for entry in source.read_bytes()[1:].split(b"\n>")[records]:
            header, _, wrapped = entry.partition(b"\n")
            output.write(b">%s\n%s\n" % (header.split()[0], b"".join(wrapped.split()).upper()))


def mutated(bases: Bytes, rate: float, random: np.random.Generator) -> Bytes:
    """A copy in which each base is replaced by another with this probability."""
    copy, changed = bases.copy(), random.random(bases.shape, np.float32) < rate
    old = BASES.searchsorted(copy[changed])
    copy[changed] = BASES[(old + random.integers(1, 4, len(old))) % 4]
    return copy


def dictionary(bench: Bench) -> Text:
    """The GNU Collaborative International Dictionary of English."""

    def make(path: Path) -> None:
        text = unpacked(package(bench, "dict-gcide") / "usr/share/dictd/gcide.dict.dz")
        path.write_bytes(text[: bench.scaled(len(text))])

    return Text("dictionary", (bench.cached("dictionary.txt", make),), "text")


def lines(bench: Bench) -> Text:
    """The first 200 MB of Linux's C files that are plain ASCII, with a record a line."""

    def make(path: Path) -> None:
        source = next(package(bench, "linux-source-6.1").glob("usr/src/*.tar.xz"))
        with tarfile.open(source, "r|xz") as archive, path.open("wb") as output:
            for member in archive:
                if member.isfile() and member.name.endswith(".c"):
                    code = archive.extractfile(member).read()
                    if code.isascii() and b"\r" not in code and code.endswith(b"\n"):
                        output.write(code)
                if output.tell() >= bench.scaled(200_000_000):
                    break

    return Text("lines", (bench.cached("lines.txt", make),), "lines")


def dictionary_lines(bench: Bench) -> Text:
    """*dictionary* with a record a line."""
    return Text("dictionary lines", dictionary(bench).files, "lines")
