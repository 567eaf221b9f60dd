"""The tuning parameters of an index, and how they follow from its text."""

from __future__ import annotations

from dataclasses import dataclass, replace

from streamfm.format.alphabet import Alphabet

FIRST_TABLE_VALUES = 1 << 20, 1 << 22  # 8 to 32 MiB when decoded
RATIO = 8
_MAX_LOOKUP_LENGTH = 12


@dataclass(frozen=True)
class Layout:
    """A `None` is chosen from the text. A shift is the logarithm of the keys in a piece."""

    spacings: tuple[int, ...] | None = None  #: coarsest first
    lookup_length: int | None = None
    sample_spacing: int = 32  #: 0 for an index that only counts
    table_shift: int = 13
    bwt_shift: int | None = None
    sample_shift: int = 16
    record_shift: int = 18
    zstd_level: int = 5

    def intermediate(self) -> Layout:
        """For an index that only ranks the next block, and is soon rewritten: quick, not small."""
        shift = self.bwt_shift or 16
        return replace(self, lookup_length=0, sample_spacing=0, bwt_shift=shift, zstd_level=-1)

    def spacings_for(self, alphabet: Alphabet, columns: int, rows: int) -> tuple[int, ...]:
        """As many levels as it takes for the first to be small: in any case, or beside B."""
        if self.spacings is not None:
            return self.spacings
        spacings = [128 if alphabet.two_bit else 256]
        least, most = FIRST_TABLE_VALUES
        while columns * (rows // spacings[0]) > min(max(least, rows // 256), most):
            spacings.insert(0, spacings[0] * RATIO)
        return tuple(spacings)

    def lookup_length_for(self, columns: int, rows: int) -> int:
        """The longest suffixes that leave the lookup table small beside B, and in memory."""
        if self.lookup_length is not None:
            return self.lookup_length
        entries = min(rows // 32, 1 << 20 if rows < 1 << 30 else 1 << 22)
        return sum(columns**length <= entries for length in range(1, _MAX_LOOKUP_LENGTH + 1))

    def table_shift_for(self, cells: int) -> int:
        """Columns are padded to whole pieces, so short columns get short pieces."""
        return max(6, min(self.table_shift, cells.bit_length() - 4))

    def bwt_shift_for(self, alphabet: Alphabet) -> int:
        """Pieces of about 4 KiB on disk for text, where each must be decompressed; 16 for DNA."""
        return self.bwt_shift or (16 if alphabet.two_bit else 14)
