"""Context stops short of a character that it would cut."""

import pytest

from streamfm import build_index, open_index

LINES = ["天气很好我们去公园", "é😀a我们😀éb", "我们", "ß我们ß"]


def within(characters, size):
    """As many of the characters as fit in so many bytes."""
    return next(
        characters[:n]
        for n in range(len(characters), -1, -1)
        if len(characters[:n].encode()) <= size
    )


@pytest.mark.parametrize("store_text", [False, True])
async def test_context_is_whole_characters(tmp_path, store_text):
    latin = b"\xe9\xb0\xe9" + "我们".encode() + b"\xe9\xe9\xb0"  # not UTF-8, so it is cut anywhere
    (tmp_path / "in").write_bytes("\n".join([*LINES, ""]).encode() + latin)
    await build_index([tmp_path / "in"], tmp_path / "x", format="lines", store_text=store_text)
    sides = [line.split("我们") for line in LINES]
    async with open_index(tmp_path / "x") as index:
        for size in range(10):
            hits = await index.locate(["我们"], context=size, whole_record=size % 2 == 1)
            left = [within(side[::-1], size)[::-1].encode() for side, _ in sides]
            right = [within(side, size).encode() for _, side in sides]
            assert list(hits.left) == [*left, latin[max(0, 3 - size) : 3]]
            assert list(hits.right) == [*right, latin[9 : 9 + size]]
            assert set(hits.match) == {"我们".encode()}
