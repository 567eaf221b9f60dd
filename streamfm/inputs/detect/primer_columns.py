"""Finds the name, the forward primer and the reverse primer among the columns of a table."""

from __future__ import annotations

import re
from typing import NamedTuple

from streamfm.inputs.bytes.document import Document
from streamfm.inputs.detect.primers import is_labelled, is_primer, is_sequence
from streamfm.inputs.messages import listed

#: The words by which a heading tells what its column holds. The first role that fits counts.
_ROLES = {
    "probe": re.compile(r"\b(probe|adapt[eo]r|internal)\b"),
    "reverse": re.compile(r"reverse|\b(rev?|rv|rvs|rw|rp|r|right|anti ?sense|revprimer|rprimer)\b"),
    "forward": re.compile(r"forward|\b(fwd?|fo?r|frw|fp|f|left|sense|fwdprimer|fprimer)\b"),
    "product": re.compile(r"\b(amplicon|product|template|barcode|index)\b"),
}
_NAME_HEADINGS = (
    re.compile(r"((primer|pair|set|assay) ?)*(name|id)"),
    re.compile(r"((primer|pair|set|assay) ?)+|(gene|target|locus|marker|amplicon)( ?(name|id))?"),
)
#: A shorter cell of bases may be the name of a gene, such as GATA.
_SURELY_NO_NAME = 10


class PrimerColumns(NamedTuple):
    """The places of a table's columns, from 0."""

    forward: int
    reverse: int
    name: int | None
    known: frozenset[int]  #: those three, and the other columns that may hold a sequence


def resembles_primer(cell: str) -> bool:
    """Whether a cell is a primer, perhaps with a mistake or a dye."""
    is_near = len(cell) >= _SURELY_NO_NAME and is_sequence(cell, "dna", loosely=True)
    return is_near or is_primer(cell) or is_labelled(cell)


def is_header(cells: list[str]) -> bool:
    """Whether a row has a heading for each of the two primers."""
    return {"forward", "reverse"} <= set(map(_role, cells))


def find_primer_columns(
    document: Document, header: list[str], body: list[list[str]]
) -> PrimerColumns:
    """Finds the columns by their headings, or else by their order. `header` may be empty."""
    width = max(map(len, [header, *body]))
    body = [row + [""] * (width - len(row)) for row in body]
    columns = [list(filter(None, column)) for column in zip(*body, strict=True)]
    sequences = [at for at, cells in enumerate(columns) if _are_sequences(cells)]
    if _lacks_first_heading(header, body, sequences):
        header = ["name", *header]
    header = header + [""] * (width - len(header))
    if len(long := [at for at in sequences if _has_long(columns[at])]) >= 2:
        sequences = long
    forward, reverse = _primer_places(document, header, sequences)
    others = [at for at in range(width) if at not in (forward, reverse)]
    filled = [at for at in others if at not in sequences and columns[at]]
    headed = (
        at for usual in _NAME_HEADINGS for at in filled if usual.fullmatch(_words(header[at]))
    )
    named = (at for at in filled if not at or re.search(r"[^\d.,\s]", "".join(columns[at])))
    name = next(headed, next(named, None))
    known = [at for at in others if header[at] or at in sequences or at == name]
    return PrimerColumns(forward, reverse, name, frozenset([forward, reverse, *known]))


def _words(heading: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def _role(heading: str) -> str | None:
    return next((role for role, words in _ROLES.items() if words.search(_words(heading))), None)


def _are_sequences(cells: list[str]) -> bool:
    return 2 * sum(map(resembles_primer, cells)) >= len(cells) > 0


def _has_long(cells: list[str]) -> bool:
    return any(len(cell) >= _SURELY_NO_NAME and resembles_primer(cell) for cell in cells)


def _lacks_first_heading(header: list[str], body: list[list[str]], sequences: list[int]) -> bool:
    """Whether the header is one cell short, as when R writes row names without a heading."""
    is_short = bool(header) and len(header) + 1 == len(body[0]) and all(row[-1] for row in body)
    sided = [at for at, cell in enumerate(header) if _role(cell) in ("forward", "reverse")]
    return is_short and sum(at + 1 in sequences for at in sided) > len({*sided} & {*sequences})


def _primer_places(document: Document, header: list[str], sequences: list[int]) -> tuple[int, int]:
    roles = list(map(_role, header))
    forward, reverse, unheaded = (
        [at for at in sequences if roles[at] == role] for role in ("forward", "reverse", None)
    )
    if len(forward) + len(reverse) + len(unheaded) == 2:
        forward = forward or [unheaded.pop(0) for _ in unheaded[:1]]
        reverse = reverse or unheaded
    if not unheaded:  # if most of a column's primers are faulty, its first row will say so
        forward = forward or [at for at, role in enumerate(roles) if role == "forward"][:1]
        reverse = reverse or [at for at, role in enumerate(roles) if role == "reverse"][:1]
    if len(forward) == len(reverse) == 1:
        return forward[0], reverse[0]
    raise document.error(
        None,
        "it is unclear which columns hold the two primers. Those with sequences are: "
        f"{listed(header[at] or str(at + 1) for at in sequences)}. Add a header that calls "
        "one column 'forward' and one 'reverse'.",
    )
