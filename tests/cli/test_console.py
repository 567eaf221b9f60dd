"""The line of progress."""

from types import SimpleNamespace

from streamfm.cli import console
from streamfm.cli.console import Console, Status


def test_progress_tells_the_time_left_in_each_phase(monkeypatch):
    clock, watched = SimpleNamespace(monotonic=lambda: 0), []
    monkeypatch.setattr(console, "time", clock)
    monkeypatch.setattr(Console, "watch", lambda _, status: watched.append(status))
    shown = Console(quiet=True)

    def at(second, *report):
        clock.monotonic = lambda: second
        if report:
            shown.progress(*report)
        return watched[-1]()

    assert at(5, "reading", 1000, None) == Status("reading: 1,000")
    assert at(10, "indexing", 0, 1000) == Status("indexing")
    assert at(11, "indexing", 0, 1000) == Status("indexing")
    assert at(20, "indexing", 1, 1000) == Status("indexing, 2:46:30 left", 1, 1000)
    assert at(40, "indexing", 250, 1000) == Status("indexing, 1:30 left", 250, 1000)
    assert at(50).text == "indexing, 1:20 left"
    assert at(500).text == "indexing, 0:00 left"
