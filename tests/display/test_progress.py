import io
import os
import sys
from types import SimpleNamespace

import pytest

from jaxel import read_log
from jaxel.display import progress as module
from jaxel.display.progress import progress


@pytest.fixture(autouse=True)
def outside_a_notebook(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


def test_a_log_file_gets_a_few_whole_lines(capsys, monkeypatch):
    clock = iter(range(10_000))
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress("Work", 700, unit="steps", done=100) as advance:
        for _ in range(600):
            advance(1)
    out, err = capsys.readouterr()
    assert not out and "\r" not in err
    assert 10 <= len(err.splitlines()) <= 20
    assert err.splitlines()[0].endswith("101 of 700 steps after 2 s, about 1,198 s left")
    assert err.splitlines()[-1].startswith("Work: 100%, 700 of 700 steps")


def test_short_work_shows_nothing(capsys, monkeypatch):
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: 0))
    with progress("Work", 1) as advance:
        advance(1)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("show", [True, False])
def test_reading_draws_a_bar_in_a_terminal(show, tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def fileno(self):
            return 2

    monkeypatch.setattr("os.get_terminal_size", lambda _: os.terminal_size((0, 0)))
    monkeypatch.setattr(module, "BAR_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    (path := tmp_path / "log.csv").write_text("click\n1\n0\n")
    read_log(path, reward="click", policy="logging", show_progress=show)
    last = terminal.getvalue().rpartition("\r")[2].rstrip()
    assert (last.startswith("Reading log.csv: 100%|") and len(last) == 80) == show
