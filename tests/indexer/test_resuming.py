"""An interrupted build loses nothing and resumes, and a refused one leaves nothing behind."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from streamfm.budget import Budget
from streamfm.errors import (
    IndexFormatError,
    InputError,
    MemoryBudgetError,
    StorageError,
    StreamFMError,
)
from streamfm.format.sections import Kind
from streamfm.indexer.sizes import Sizes
from streamfm.indexer.steps import Steps
from tests.cases import TINY, record_blocks
from tests.indexer.support import STORING, assert_holds, build, names_in

OLD = [b"abracadabra" * 5]
NEW = [b"banana" * 45, b"", b"cabana" * 9]
PATTERNS = [b"a", b"ana", b"abra", b"nab"]


def unread():
    pytest.fail("the input was read again")
    yield


def stopped_after(path, steps, monkeypatch, **options):
    """Cancels a build once so many blocks are done. Returns where the blocks ended."""
    stop, ends, advance = threading.Event(), [], Steps.advance

    def counted(self, state):
        ends.append(state.runs[-1].start)
        if len(ends) > steps:
            stop.set()
        return advance(self, state)

    with monkeypatch.context() as patch, pytest.raises(StreamFMError, match="cancelled"):
        patch.setattr(Steps, "advance", counted)
        build(path, NEW, stop=stop, **{"fingerprint": "same", **options})
    return ends


@pytest.mark.parametrize(("append", "layout"), [(False, TINY), (True, TINY), (True, STORING)])
def test_a_crash_at_every_write_to_disk(tmp_path, monkeypatch, append, layout):
    """What a crash leaves is a copy of the folder, taken whenever the build syncs a file."""
    live, copies = tmp_path / "live", []
    live.mkdir()
    if append:
        build(live / "x.sfm", OLD, layout=layout)
    before = append and (live / "x.sfm").read_bytes()

    def copy(*_):
        copies.append(shutil.copytree(live, tmp_path / str(len(copies))))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copy)
        build(live / "x.sfm", NEW, append=append, fingerprint="same", layout=layout)
    assert_holds(live / "x.sfm", OLD * append + NEW, PATTERNS)
    after = (live / "x.sfm").read_bytes()
    assert len(copies) > 20
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for folder in copies:
        output = folder / "x.sfm"
        assert (output.exists() and output.read_bytes()) in (before, after)
        blocks = unread() if list(folder.glob("*/checkpoint")) else None
        build(output, NEW, append=append, fingerprint="same", blocks=blocks, layout=layout)
        assert output.read_bytes() == after
        assert names_in(folder) == ["x.sfm"]


@pytest.mark.parametrize("steps", range(3))
def test_a_cancelled_build_resumes_at_its_block(tmp_path, monkeypatch, steps):
    (scratch := tmp_path / "scratch").mkdir()
    path = tmp_path / "x.sfm"
    ends = stopped_after(path, steps, monkeypatch, scratch=scratch)
    assert names_in(tmp_path) == ["scratch"]
    assert stopped_after(path, 0, monkeypatch, scratch=scratch) == ends[-1:]
    build(path, NEW, fingerprint="same", scratch=scratch, blocks=unread(), sizes=Sizes(700, 9, 999))
    assert_holds(path, NEW, PATTERNS)
    assert names_in(scratch) == []


def test_a_killed_build_resumes(tmp_path):
    script = f"""
import os, pathlib
from tests.indexer.test_resuming import NEW, build
def die(phase, done, total):
    if phase == "indexing" and done > total // 2:
        os.kill(os.getpid(), {signal.SIGKILL})
build(pathlib.Path({str(tmp_path / "x.sfm")!r}), NEW, fingerprint="same", progress=die)
"""
    killed = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    assert all(name.startswith(".x.sfm.") for name in names_in(tmp_path))
    build(tmp_path / "x.sfm", NEW, fingerprint="same", blocks=unread())
    assert_holds(tmp_path / "x.sfm", NEW, PATTERNS)
    assert names_in(tmp_path) == ["x.sfm"]


def test_a_full_disk_is_reported_and_resumed_from(tmp_path, monkeypatch):
    open_file = Path.open

    def full(path, *arguments, **options):
        if path.suffix == ".partial":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return open_file(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="same command again"):
        patch.setattr(Path, "open", full)
        build(tmp_path / "x.sfm", NEW, fingerprint="same")
    build(tmp_path / "x.sfm", NEW, fingerprint="same", blocks=unread())
    assert_holds(tmp_path / "x.sfm", NEW, PATTERNS)


@pytest.mark.parametrize("change", ["input", "pipe", "case", "scratch file", "old index"])
def test_a_build_starts_afresh_after_a_change(tmp_path, monkeypatch, change):
    path = tmp_path / "x.sfm"
    stopped_after(path, 1, monkeypatch, append=True)
    if change == "scratch file":
        os.truncate(next(tmp_path.glob("*/samples-*")), 16)
    if change == "old index":
        build(tmp_path / "y.sfm", NEW)
        (tmp_path / "y.sfm").rename(path)
    fingerprint = {"input": "other", "pipe": None}.get(change, "same")
    build(path, OLD, append=True, fingerprint=fingerprint, ignore_case=change == "case")
    assert_holds(path, NEW * (change == "old index") + OLD, PATTERNS)
    assert names_in(tmp_path) == ["x.sfm"]


def test_a_build_starts_afresh_if_it_is_now_to_store_the_text(tmp_path, monkeypatch):
    stopped_after(tmp_path / "x.sfm", 1, monkeypatch)
    assert build(tmp_path / "x.sfm", NEW, fingerprint="same", layout=STORING).has(Kind.TEXT)
    assert_holds(tmp_path / "x.sfm", NEW, PATTERNS)


def test_a_build_that_cannot_resume_leaves_nothing(tmp_path, monkeypatch):
    stopped_after(tmp_path / "x.sfm", 1, monkeypatch, fingerprint=None)
    assert names_in(tmp_path) == []


def test_bad_input_leaves_nothing(tmp_path):
    def bad():
        yield from record_blocks(NEW)
        raise InputError("line 9 is wrong")

    with pytest.raises(InputError, match="line 9"):
        build(tmp_path / "x.sfm", [], blocks=bad(), fingerprint="same")
    with pytest.raises(InputError, match="no symbols"):
        build(tmp_path / "x.sfm", [b"NN", b""], "dna", fingerprint="same")
    assert names_in(tmp_path) == []


def test_a_second_build_is_refused_and_harms_nothing(tmp_path):
    def intrude(*_):
        with pytest.raises(StorageError, match="another build"):
            build(tmp_path / "x.sfm", OLD, force=True)

    build(tmp_path / "x.sfm", NEW, progress=intrude)
    assert_holds(tmp_path / "x.sfm", NEW, PATTERNS)


def test_an_output_is_replaced_only_by_force(tmp_path):
    path = tmp_path / "x.sfm"
    with pytest.raises(InputError, match="--force"):
        build(path, NEW, progress=lambda *_: path.write_bytes(b"mine"))
    with pytest.raises(InputError, match="--force"):
        build(path, NEW, blocks=unread())
    with pytest.raises(InputError, match="not a file"):
        build(tmp_path, NEW, blocks=unread(), force=True)
    assert path.read_bytes() == b"mine"
    path.chmod(0o640)
    build(path, NEW, force=True)
    assert_holds(path, NEW, PATTERNS)
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("kind", [Kind.B, Kind.INVERSE_SAMPLES, Kind.RECORDS, Kind.TEXT])
def test_a_damaged_index_is_not_appended_to(tmp_path, kind):
    path = tmp_path / "x.sfm"
    header = build(path, NEW, layout=STORING if kind == Kind.TEXT else TINY)
    data = bytearray(path.read_bytes())
    data[header[kind].end - 9] ^= 1
    path.write_bytes(data)
    with pytest.raises(IndexFormatError, match="checksum"):
        build(path, OLD, append=True, fingerprint="same")
    assert (path.read_bytes(), names_in(tmp_path)) == (data, ["x.sfm"])


def test_another_alphabet_is_not_appended(tmp_path):
    build(tmp_path / "x.sfm", [b"ACGT"], "dna")
    with pytest.raises(InputError, match=r"is dna, .* is bytes"):
        build(tmp_path / "x.sfm", NEW, append=True, blocks=unread())


def test_too_little_disk_or_memory_is_refused_at_once(tmp_path):
    path = tmp_path / "x.sfm"
    with pytest.raises(StorageError, match=r"needs about .* of disk"):
        build(path, NEW, size=1 << 60, blocks=unread())
    with pytest.raises(MemoryBudgetError, match="least that would do") as refusal:
        build(path, NEW, budget=Budget(1000), sizes=None, blocks=unread())
    assert names_in(tmp_path) == []
    least = Budget.of(str(refusal.value).split('"')[1])
    for _ in range(2):
        build(path, NEW, budget=least, sizes=None, append=True)
    assert_holds(path, NEW * 2, PATTERNS)


def test_a_writer_that_would_not_fit_is_refused_before_sorting(tmp_path):
    layout, phases = replace(TINY, lookup_length=11), set()
    with pytest.raises(MemoryBudgetError, match="writing this index"):
        build(tmp_path / "x.sfm", NEW, layout=layout, progress=lambda phase, *_: phases.add(phase))
    assert phases == {"reading"}


def test_progress_only_moves_forward_and_ends_whole(tmp_path):
    seen = []
    build(tmp_path / "x.sfm", NEW, size=324, progress=lambda *report: seen.append(report))
    assert list(dict.fromkeys(phase for phase, _, _ in seen)) == ["reading", "indexing"]
    for name in "reading", "indexing":
        reports = [(done, total) for phase, done, total in seen if phase == name]
        assert [done for done, _ in reports] == sorted(done for done, _ in reports)
        assert all(done <= total for done, total in reports)
        assert reports[-1][0] == reports[-1][1]


def test_the_command_line_does_not_wait_for_a_sort(tmp_path, monkeypatch):
    stop, tidied, sorted_ = threading.Event(), threading.Event(), threading.Event()

    def endless(_):
        stop.set()
        tidied.wait(10)
        sorted_.set()

    monkeypatch.setattr("pydivsufsort.divsufsort", endless)
    with pytest.raises(StreamFMError, match="cancelled"):
        build(
            tmp_path / "x.sfm", NEW, stop=stop, budget=Budget(1 << 26, 1 << 40, whole_process=True)
        )
    assert not sorted_.is_set() and names_in(tmp_path) == []
    tidied.set()
