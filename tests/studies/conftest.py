import importlib
import os
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def child_processes(monkeypatch, tmp_path_factory):
    """Scripts and workers find the tests' classes, and share a cache that is not the user's."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs a script of experiments/ in this process, and returns its standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "experiments")
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")  # so that the script's change to it is undone
    # Settings of the whole process would reach other tests.
    monkeypatch.setattr(importlib.import_module("_app"), "_set_up_process", lambda: None)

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
