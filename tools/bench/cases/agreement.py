"""Real reads of phage lambda through streamfm and through the tools that its users know."""

from collections.abc import Iterator
from pathlib import Path

from tools.bench import data
from tools.bench.ours import BOTH_STRANDS, STREAMED, STREAMFM
from tools.bench.processes import check, run, spelled
from tools.bench.report import Figure
from tools.bench.running import Bench

_K = 31
_FIRST_MATE, _SECOND_MATE, _NOT_PRIMARY = 0x40, 0x80, 0x900  # flags of SAM


def agreement(bench: Bench) -> Iterator[Figure]:
    """`locate` with seqkit, `extract` with samtools and bedtools, and `screen` into `bwa mem`."""
    examples = data.package(bench, "bowtie2-examples") / "usr/share/doc/bowtie2/examples"
    genome, reads, index = (bench.scratch / n for n in ("lambda.fa", "reads.fa", "lambda.sfm"))
    genome.write_bytes(data.unpacked(examples / "reference/lambda_virus.fa.gz"))
    run([STREAMFM, "build", genome, "-o", index])
    every_hit = []
    for fastq in sorted(examples.glob("reads/*.fq.gz")):
        run(["seqkit", "fq2fa", fastq, "-o", reads])
        hits = run([STREAMFM, "locate", index, fastq, BOTH_STRANDS, *STREAMED]).splitlines()
        theirs = run(["seqkit", "locate", "--bed", "-f", reads, genome]).splitlines()
        check(hits and sorted(hits) == sorted(theirs), "our hits are those of seqkit")
        yield Figure(f"Locate {fastq.name}", len(hits), "equal hits", None, "seqkit", len(theirs))
        every_hit += hits
    yield _regions(genome, index, every_hit)
    yield _strands(genome, index, every_hit)
    yield _pipeline(genome, [examples / f"reads/reads_{mate}.fq.gz" for mate in (1, 2)])


def _regions(genome: Path, index: Path, hits: list[bytes]) -> Figure:
    fields = (hit.decode().split() for hit in hits)
    regions = sorted({f"{name}:{int(start) + 1}-{end}" for name, start, end, *_ in fields})
    listed = [*regions, regions[0].partition(":")[0]]
    extracted = run([STREAMFM, "extract", index, *listed])
    expected = run(["samtools", "faidx", genome, *listed])
    check(extracted == expected, "we extract what samtools does")
    what = f"Extract the {len(regions):,} regions of those hits, and the whole genome"
    return Figure(what, len(extracted), "equal bytes", None, "`samtools faidx`", len(expected))


def _strands(genome: Path, index: Path, hits: list[bytes]) -> Figure:
    bed = genome.with_suffix(".bed")
    bed.write_bytes(b"\n".join([*hits, b""]))
    check({hit[-1:] for hit in hits} == {b"+", b"-"}, "there are hits on both strands")
    extracted = _entries(run([STREAMFM, "extract", index, "--bed", bed, "--stranded", "--names"]))
    theirs = _entries(run(["bedtools", "getfasta", "-s", "-nameOnly", "-fi", genome, "-bed", bed]))
    check(extracted == theirs, "we extract what bedtools does")
    what = "Extract those hits with `--stranded --names`"
    return Figure(
        what, len(extracted), "equal entries", None, "`bedtools getfasta -s`", len(theirs)
    )


def _entries(fasta: bytes) -> list[tuple[bytes, bytes]]:
    """Each name, without the strand that bedtools adds in brackets, and its unwrapped sequence."""
    entries = (entry.split(b"\n") for entry in fasta.split(b">")[1:])
    return [(name.partition(b"(")[0], b"".join(lines)) for name, *lines in entries]


def _pipeline(genome: Path, mates: list[Path]) -> Figure:
    """Removes the pairs that touch the first half of the genome, and aligns the rest."""
    ((_, bases),) = _entries(genome.read_bytes())
    half = bases[: len(bases) // 2]
    source, index, reads = (genome.with_name(name) for name in ("half.fa", "half.sfm", "pairs.fq"))
    source.write_bytes(b">half\n%s\n" % half)
    strands = half, half[::-1].translate(bytes.maketrans(b"ACGT", b"TGCA"))
    known = {strand[i : i + _K] for strand in strands for i in range(len(half) - _K + 1)}
    files, expected = [data.unpacked(path).splitlines(keepends=True) for path in mates], []
    with reads.open("wb") as interleaved:
        for at in range(0, len(files[0]), 4):
            pair = [lines[at : at + 4] for lines in files]
            interleaved.writelines(pair[0] + pair[1])
            if not any(read[i : i + _K] in known for _, read, *_ in pair for i in range(len(read))):
                name = pair[0][0][1:].split()[0]
                expected += [(name, _FIRST_MATE), (name, _SECOND_MATE)]
    run([STREAMFM, "build", source, "-o", index])
    run(["bwa", "index", genome])
    screen = [STREAMFM, "screen", index, reads, "-k", _K, "--interleaved", "--unmatched", "-"]
    pipeline = f"{spelled(screen)} | {spelled(['bwa', 'mem', '-p', genome, '-'])}"
    sam = run(["bash", "-o", "pipefail", "-c", pipeline]).splitlines()
    aligned = [
        (name, int(flags) & (_FIRST_MATE | _SECOND_MATE))
        for name, flags, *_ in (line.split() for line in sam if not line.startswith(b"@"))
        if not int(flags) & _NOT_PRIMARY
    ]
    check(expected and aligned == expected, "bwa gets the clean reads, and takes them for pairs")
    what = f"`screen --interleaved --unmatched -` of {len(files[0]) // 4:,} pairs into `bwa mem -p`"
    return Figure(what, len(aligned) // 2, "clean pairs", None, "a scan", len(expected) // 2)


CASES = (agreement,)
