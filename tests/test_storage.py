import errno
import json
import os
import threading

import numpy as np
import pytest

from jaxel import storage
from jaxel.errors import InputError
from jaxel.studies import load_results

META = {"name": "naïve $x$", "level": 0.95, "nested": [1, None, {"a": True}]}
ARRAYS = {"grid": np.arange(12.0).reshape(3, 4), "file": np.array([1, 2], dtype=np.int8)}


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "result.jaxel"
    storage.write(path, "thing", META, ARRAYS)
    return path


def assert_unchanged(path):
    kind, meta, arrays = storage.read(path)
    assert (kind, meta, arrays.keys()) == ("thing", META, ARRAYS.keys())
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def test_round_trip_at_exactly_the_given_path(stored):
    assert_unchanged(stored)
    assert list(stored.parent.iterdir()) == [stored]


def test_numpy_opens_it_without_pickles(stored):
    with np.load(stored, allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["grid"], ARRAYS["grid"])


def test_objects_are_not_stored(stored):
    with pytest.raises(ValueError, match="pickle"):
        storage.write(stored, "thing", {}, {"bad": np.array([object()])})
    assert_unchanged(stored)


def test_full_disk_keeps_the_earlier_file(stored, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(InputError, match=r"result\.jaxel: No space left"):
        storage.write(stored, "other", {}, {})
    assert_unchanged(stored)
    assert list(stored.parent.iterdir()) == [stored]


def test_interruption_keeps_the_earlier_file(stored):
    with pytest.raises(KeyboardInterrupt), storage.atomic_write(stored) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert_unchanged(stored)
    assert list(stored.parent.iterdir()) == [stored]


def test_rewriting_keeps_links_and_permissions(stored):
    stored.chmod(0o600)
    link = stored.with_name("link")
    link.symlink_to(stored)
    storage.write(link, "other", {}, {})
    assert link.is_symlink()
    assert storage.read(stored)[0] == "other"
    assert stored.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    with storage.atomic_write(pipe) as file:
        file.write(b"page")
    reader.join(10)
    assert received == [b"page"]
    assert pipe.is_fifo()


@pytest.mark.parametrize("place", ["absent/file", "."])
def test_impossible_paths_are_named(tmp_path, place):
    with pytest.raises(InputError, match="Could not write"):
        storage.write(tmp_path / place, "thing", {}, {})
    with pytest.raises(InputError, match="Could not read"):
        storage.read(tmp_path / place)


def test_every_truncation_is_refused(stored):
    content = stored.read_bytes()
    for length in range(0, len(content), 7):
        stored.write_bytes(content[:length])
        with pytest.raises(InputError, match="cut off or damaged"):
            storage.read(stored)


def test_a_changed_byte_never_changes_the_result(stored):
    content, refused = stored.read_bytes(), 0
    for place in range(len(content)):
        damaged = bytearray(content)
        damaged[place] ^= 0x41
        stored.write_bytes(damaged)
        try:
            assert_unchanged(stored)
        except InputError:
            refused += 1
    assert refused > len(content) / 2


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "log.csv").write_text("reward,weight\n1,2\n")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="not a file that jaxel saved"):
            storage.read(path)


def test_a_newer_version_is_refused(stored, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        storage.write(stored, "thing", {}, {})
    with pytest.raises(InputError, match="Upgrade jaxel"):
        storage.read(stored)


@pytest.mark.parametrize("version", ["1e999", "-1e999", "NaN", "0", "1.5", "true", '"1"', "null"])
def test_a_version_that_jaxel_never_wrote_is_refused(version, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "FORMAT_VERSION", json.loads(version))
    storage.write(stored, "thing", {}, {})
    monkeypatch.undo()
    with pytest.raises(InputError, match="is damaged: its format version is"):
        storage.read(stored)
    manifest = f'{{"format_version": {version}, "study": "dice", "settings": {{}}}}'
    (tmp_path / "study.json").write_text(manifest)
    with pytest.raises(InputError, match=r"study\.json is damaged: its format version is"):
        load_results(tmp_path)
