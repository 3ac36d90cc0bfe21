import os
import runpy
import sys
from pathlib import Path

import pytest

from jaxel import cli
from jaxel.cli.study import app

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def child_processes(monkeypatch, tmp_path_factory):
    """Scripts and workers find the tests' classes, and share a cache that is not the user's."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `jaxel study` in this process and an empty folder, and returns its standard error."""
    monkeypatch.chdir(tmp_path)
    # The command's changes to these are undone.
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    # Settings of the whole process would reach other tests.
    monkeypatch.setattr(app, "_set_up_process", lambda: None)
    # Hydra shuts every log handler down, and absl's would then close pytest's own stream.
    monkeypatch.setattr("logging.shutdown", lambda *_: None)

    def run(*words, status=0):
        quiet = [] if words[0] in ("new", "collect") else ["hydra/hydra_logging=none"]
        found = cli.main(["study", *words, *quiet])
        error = capsys.readouterr().err
        assert found == status, error
        assert "Hydra 1.5" not in error  # Hydra 1.4 warns of what that release will refuse.
        return error

    return run


@pytest.fixture
def script(command, monkeypatch, capsys):
    """Runs a script of experiments/ in the same way."""

    def run(*arguments, name="coverage", status=0):
        path = str(ROOT / "experiments" / f"{name}.py")
        quiet = [] if name == "publish" else ["hydra/hydra_logging=none"]
        monkeypatch.setattr(sys, "argv", [path, *arguments, *quiet])
        try:
            runpy.run_path(path, run_name="__main__")
        except SystemExit as stop:
            assert stop.code == status, capsys.readouterr().err
        else:
            assert status == 0
        return capsys.readouterr().err

    return run


@pytest.fixture
def contents():
    """Reads every file under a folder, to show that nothing changed."""
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def journal(tmp_path_factory, monkeypatch):
    """Returns what the toys have computed since it was last called: a tuple of words each."""
    path = tmp_path_factory.mktemp("journal") / "journal"
    monkeypatch.setenv("TOY_JOURNAL", str(path))

    def read(clear=True):
        lines = path.read_text().splitlines() if path.exists() else []
        if clear:
            path.unlink(missing_ok=True)
        return [tuple(int(w) if w.isdecimal() else w for w in line.split()) for line in lines]

    return read
