"""A seeded sample of the fuzzer's cases, and faults that are planted to show that it can fail."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
#: Runs the fuzzer, and then some cases again with each fault in place of the query.
PROGRAM = """
import ctypes, sys
from tools.fuzzer import __main__
__main__.check_bounds()
import numpy as np
from streamfm.jit import lean_kernel, load_word, unsigned
from tools.fuzzer import trials, watching

@lean_kernel
def read(data, element, word):
    return data[unsigned(element)] + load_word(data, word)

@lean_kernel
def spin(data):
    while data[0] < 2:
        data[0] ^= 1

data = np.zeros(16, np.uint8)
read(data, 15, 8), spin(data + 2)
FAULTS = {
    "element": lambda: read(data, 16, 0),
    "word": lambda: read(data, 0, 9),
    "crash": lambda: ctypes.string_at(0),
    "hang": lambda: spin(data),
    "memory": lambda: np.empty(1 << 30, np.uint8),
}
watch = watching.watch

def with_faults(own, cases):
    findings = watch(own, cases)
    own.sound, watching.HANG_SECONDS = list, 2
    for name, fault in FAULTS.items():
        async def run(_):
            fault()
        trials.Trial.run = run
        print("planted", name, flush=True)
        watch(own, [0])
    return findings

watching.watch = with_faults
sys.exit(__main__.main())
"""


def test_forged_indexes_give_answers_or_our_errors(tmp_path):
    """One process does both, since compiling with bounds checks takes most of the time."""
    (tmp_path / "planting.py").write_text(PROGRAM)
    done = subprocess.run(
        [sys.executable, tmp_path / "planting.py", "--cases", "750"],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    sample, *planted = done.stdout.split("planted ")
    assert done.returncode == 0, sample + done.stderr
    answered, refused = re.findall(r"([\d,]+) (?:answered|refused)", sample)
    assert min(int(answered.replace(",", "")), int(refused.replace(",", ""))) > 150
    signs = "IndexError", "IndexError", "status -11", "It hangs", "MemoryError"
    for report, sign in zip(planted, signs, strict=True):
        assert sign in report and "--replay 0" in report and "1 findings" in report
