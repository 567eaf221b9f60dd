import json
import random

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamfm.arrays import Fractions, Picked, Strings
from streamfm.cli import rows
from streamfm.cli.console import escaped
from streamfm.cli.rows import RAW, render, table

AWKWARD = [
    *(bytes([byte]) for byte in range(256)),
    *(chr(code).encode() for code in [0x80, 0x9F, 0xA0, 0x7FF, 0x800, 0xD7FF, 0x10000, 0x10FFFF]),
    *[b"\xed\xa0\x80", b"\xe0\x9f\xbf", b"\xf0\x8f\xbf\xbf", b"\xf4\x90\x80\x80", b"\xe2\x82"],
]
strings = st.lists(st.sampled_from(AWKWARD) | st.just(b"ordinary")).map(b"".join) | st.binary()


def joined(slices):
    return b"".join(bytes(data) for data in slices)


def check_strings(items):
    columns = {"name": Strings.of(items)}
    assert joined(table(columns, False)) == b"".join(escaped(item) + b"\n" for item in items)
    objects = [json.loads(line.decode()) for line in joined(table(columns, True)).splitlines()]
    assert [row["name"] for row in objects] == [i.decode(errors="surrogateescape") for i in items]
    assert joined(render(["", ""], [columns["name"]], RAW)) == b"".join(items)


@given(st.lists(strings))
def test_any_strings_are_escaped_without_loss(items):
    check_strings(items)


def test_every_awkward_sequence_at_every_place_in_a_word():
    check_strings(
        [b"a" * n + item + b"b" * m for item in AWKWARD for n in range(9) for m in (0, 9)]
    )


def test_golden_escapes():
    columns = {"a": Strings.of([b'\t\n\r\\"\x1b\x7f\xff' + "é\x9b".encode()])}
    assert joined(table(columns, False)).decode() == r'\t\n\r\\"\x1b\x7f\xffé\xc2\x9b' + "\n"
    expected = r'{"a": "\t\n\r\\\"\u001b\u007f\udcffé\u009b"}'
    assert joined(table(columns, True)).decode() == expected + "\n"


def test_numbers_and_picked_strings():
    columns = {
        "n": np.array([0, 10, 2**63 - 1]),
        "f": Fractions(np.array([7, 10_000, 9_999])),
        "a long key": Picked(Strings.of([b"x", b""]), np.array([1, 0, 0])),
    }
    expected = b"0\t0.0007\t\n10\t1.0000\tx\n9223372036854775807\t0.9999\tx\n"
    assert joined(table(columns, False)) == expected
    assert joined(table(columns, True)).startswith(b'{"n": 0, "f": 0.0007, "a long key": ""}\n')
    assert len(rows._fill.signatures) == 1


def test_slices_hold_whole_rows_and_stay_small():
    rng = random.Random(1)
    items = [b"x" * rng.randrange(300) for _ in range(40_000)] + [b"\0" * 500_000]
    slices = [bytes(data) for data in table({"name": Strings.of(items)}, False)]
    assert b"".join(slices) == b"".join(item.replace(b"\0", b"\\x00") + b"\n" for item in items)
    assert all(data.endswith(b"\n") for data in slices)
    assert max(map(len, slices[:-1])) < (1 << 20) + 400
