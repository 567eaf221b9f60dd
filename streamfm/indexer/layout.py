"""The tuning parameters of an index."""

from __future__ import annotations

import operator
from dataclasses import dataclass

from streamfm.errors import UsageError
from streamfm.format.alphabet import Alphabet
from streamfm.format.header import MAX_SAMPLE_SPACING, usual_lookup_length
from streamfm.format.sections import USUAL_SAMPLE_SPACING

FIRST_TABLE_VALUES = 1 << 22, 1 << 24  # 8 to 32 MiB in memory
RATIO = 8


@dataclass(frozen=True)
class Layout:
    """What an index holds, and how its sections are cut and encoded.

    A parameter that is `None` is chosen to suit the text. A piece has `1 << shift` keys.
    """

    spacings: tuple[int, ...] | None = None  #: coarsest first
    lookup_length: int | None = None
    #: 0 for an index that only counts. `None` is the usual one, or in an append the old index's.
    sample_spacing: int | None = None
    table_shift: int = 13
    bwt_shift: int | None = None
    sample_shift: int = 16
    record_shift: int = 18
    zstd_level: int = 5
    store_text: bool = False
    text_shift: int = 16
    #: A piece of B or of a table takes the slower compact form if that shrinks it to this share.
    compact_share: float = 2 / 3
    kept_fields: tuple[str, ...] = ()  #: the fields that are marked as coming from `--keep`

    def __post_init__(self) -> None:
        if self.store_text and self.sample_spacing == 0:
            raise UsageError(
                "--store-text keeps the text for extracting, and --count-only builds an index "
                "that cannot extract; choose one"
            )

    @classmethod
    def asked(
        cls, *, count_only: bool, sample_spacing: int | None = None, store_text: bool = False
    ) -> Layout:
        """The layout for a user's options, which it checks."""
        if sample_spacing is None:
            return cls(sample_spacing=0 if count_only else None, store_text=store_text)
        spacing = operator.index(sample_spacing)
        if not (1 <= spacing <= MAX_SAMPLE_SPACING and spacing.bit_count() == 1):
            raise UsageError(
                f"--sample-spacing must be a power of two from 1 to {MAX_SAMPLE_SPACING}, "
                f"not {spacing}"
            )
        if count_only:
            raise UsageError("--count-only keeps no samples, so it takes no --sample-spacing")
        return cls(sample_spacing=spacing, store_text=store_text)

    @property
    def sampling(self) -> int:
        """The spacing of the suffix samples, or 0 for none."""
        return USUAL_SAMPLE_SPACING if self.sample_spacing is None else self.sample_spacing

    def spacings_for(self, alphabet: Alphabet, columns: int, rows: int) -> tuple[int, ...]:
        """The spacing of each table, coarsest first. Levels are added until the first is small."""
        if self.spacings is not None:
            return self.spacings
        spacings = [128 if alphabet.is_dna else 256]
        least, most = FIRST_TABLE_VALUES
        while columns * (rows // spacings[0]) > min(max(least, rows // 256), most):
            spacings.insert(0, spacings[0] * RATIO)
        return tuple(spacings)

    def lookup_length_for(self, columns: int, rows: int) -> int:
        """The length of the strings in the lookup table."""
        if self.lookup_length is not None:
            return self.lookup_length
        return usual_lookup_length(columns, rows)

    def table_shift_for(self, cells: int) -> int:
        """The shift of a table. Its columns are padded to whole pieces, so short ones get less."""
        return max(6, min(self.table_shift, cells.bit_length() - 4))

    def bwt_shift_for(self, alphabet: Alphabet) -> int:
        """The shift of B. A piece takes about 16 KiB for DNA, and 4 for text, which is slower."""
        return self.bwt_shift or (16 if alphabet.is_dna else 14)
