import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(autouse=True)
def child_processes(monkeypatch, tmp_path_factory):
    """Scripts and workers find the tests' classes, and share a cache that is not the user's."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def contents():
    """Reads every file under a folder, to show that nothing changed."""
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
