"""Programs that the benchmark times. Each prints a count per line, and may leave `stats.json`."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path


def read_lines(path: str) -> list[bytes]:
    """The patterns of a file that has each on one line, as FASTA or bare."""
    lines = Path(path).read_bytes().splitlines()
    return lines[1::2] if path.endswith(".fa") else lines


def finish(counts: Iterable[int], **stats: float) -> None:
    """Prints the counts, and leaves the statistics in the working folder."""
    sys.stdout.writelines(f"{count}\n" for count in counts)
    Path("stats.json").write_text(json.dumps(stats))
