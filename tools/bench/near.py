"""The hits of `locate --edits`, by a scan with Myers's bit-parallel distance and no index."""

from collections.abc import Iterable
from itertools import groupby

import numba
import numpy as np

from tools.bench.data import Bytes, Ints

#: The number of a pattern, the name of a record, where the hit ends, and its edits.
Hit = tuple[int, bytes, int, int]


def scan_with_edits(records: Iterable[tuple[bytes, Bytes]], rows: Bytes, edits: int) -> set[Hit]:
    """Every hit of each row, which has at most 63 bytes."""
    count, length = rows.shape
    masks, hits = np.zeros((256, count), np.int64), set()
    np.bitwise_or.at(masks, (rows, np.arange(count)[:, None]), 1 << np.arange(length))
    for name, record in records:
        close = {
            (row, end): distance for row, end, distance in _close(record, masks, length, edits)
        }
        for row, group in groupby(sorted(close), lambda key: key[0]):
            falling = False  # the distance last changed downwards
            for _, end in group:
                before, here, after = (close.get((row, end + i), edits + 1) for i in (-1, 0, 1))
                falling = before > here or (falling and before == here)
                if here == 0 or (falling and after > here):
                    hits.add((row, name, end, here))
    return hits


@numba.njit(cache=True)
def _close(record: Bytes, masks: Ints, length: int, edits: int) -> list[tuple[int, int, int]]:
    """Each row, end and distance that is at most `edits`. The rows advance side by side."""
    count, found = masks.shape[1], [(0, 0, 0)][:0]
    ups, downs, distances = np.full(count, -1), np.zeros(count, np.int64), np.full(count, length)
    for at in range(len(record)):
        symbol, beyond = record[at], 0
        for row in range(count):
            equal, up, down = masks[symbol, row], ups[row], downs[row]
            across = (((equal & up) + up) ^ up) | equal
            plus, minus = down | ~(across | up), up & across
            distances[row] += ((plus >> (length - 1)) & 1) - ((minus >> (length - 1)) & 1)
            ups[row] = (minus << 1) | ~(equal | down | (plus << 1))
            downs[row] = (plus << 1) & (equal | down)
            beyond += distances[row] > edits
        if beyond < count:
            for row in range(count):
                if distances[row] <= edits:
                    found.append((row, at + 1, distances[row]))
    return found
