"""What the commands and the library make of coloured logs, archives and files of patterns."""

from pathlib import Path

import pytest

from streamfm import build_index, open_index
from streamfm.inputs.library import read_patterns
from tests.inputs.support import zipped


def test_colour_codes_are_stripped(cli):
    Path("log").write_text("\x1b[31mERROR\x1b[0m disk full\n")
    assert "--strip-escapes" in cli("build log -o a").err
    assert "warning" not in cli("build log -o b --strip-escapes").err
    assert cli("count b log --strip-escapes").out == "ERROR disk full\t1\n"


def test_no_symbols_names_the_input(cli):
    Path("t.csv").write_text("id,note\n1,\n")
    for shape in "", "--shard-size 9":
        assert "in the field note of t.csv" in cli(f"build t.csv --field note -o x {shape}").err


@pytest.mark.parametrize("glob", ["*.tmp", "?.zip/x.tmp"])
def test_skip_indexed_keeps_the_choice_of_members(cli, glob):
    Path("d").mkdir()
    for name, more in ("a", ""), ("b", "--append --skip-indexed"):
        Path(f"d/{name}.zip").write_bytes(zipped({"x.txt": "wanted", "x.tmp": "stray"}))
        assert cli(f"build d -o x --exclude '{glob}' {more}").code == 0
    assert cli("count x -e wanted -e stray").out == "wanted\t2\nstray\t0\n"


async def test_read_patterns_follows_the_index(tmp_path):
    (tmp_path / "p.fa").write_text(">p\nMKVLEFPQI\n")
    (tmp_path / "t.csv").write_text("name,peptide\na,KVLEF\n")
    await build_index([tmp_path / "p.fa"], tmp_path / "x")
    async with open_index(tmp_path / "x") as index:
        assert (await index.count(read_patterns(tmp_path / "t.csv"))).tolist() == [1]
