import errno
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from jaxel import storage
from jaxel.errors import InputError, JaxelError, JaxelWarning, SolverError
from jaxel.studies import load_results, run_study, store
from jaxel.studies.workers import kept_workers
from tests.studies.toys import Dice, is_running


def rolls(replicates):
    with threadpool_limits(1):
        return Dice().compute(range(replicates), Dice().prepare())["rolls"]


def run(out, replicates=10, study=None, **options):
    return run_study(study or Dice(), out, replicates, **{"workers": 1, "shard_size": 3} | options)


def computed(journal, resumed=True):
    """The new replicates. A run that resumes also computes the first again, as its check."""
    indices = [index for _, index in journal()]
    assert not resumed or indices.pop(0) == 0
    return sorted(indices)


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def start_script(tmp_path, **options):
    """A script with no `__main__` guard."""
    script = tmp_path / "script.py"
    script.write_text(
        "from jaxel.studies import run_study\nfrom tests.studies.toys import Dice\n"
        f"run_study(Dice(), {str(tmp_path / 'out')!r}, **{options})\n"
    )
    return subprocess.Popen([sys.executable, script])


def test_any_history_of_runs_gives_the_same_numbers_and_computes_nothing_twice(tmp_path, journal):
    expected, generator = rolls(60), np.random.default_rng(0)
    journal()
    most = 0
    for replicates, shard_size in generator.integers(1, [61, 20], size=(12, 2)):
        results = run(tmp_path / "out", replicates, shard_size=shard_size)
        np.testing.assert_array_equal(results.arrays["rolls"], expected[:replicates])
        assert computed(journal, resumed=most > 0) == list(range(most, replicates))
        most = max(most, replicates)
    assert load_results(tmp_path / "out").replicates == most


def test_a_killed_study_takes_its_workers_along_and_resumes(tmp_path, journal, monkeypatch):
    out = tmp_path / "out"
    monkeypatch.setenv("DICE_FAULT", "hang 4")
    parent = start_script(tmp_path, replicates=12, workers=2, shard_size=3)
    try:
        wait_until(lambda: len(list(out.glob("shards/0*.npz"))) == 3)
        wait_until(lambda: 4 in [index for _, index in journal(clear=False)])
    finally:
        parent.kill()
        parent.wait()
    workers = {pid for pid, _ in journal()}
    assert len(workers) == 2 and parent.pid not in workers
    wait_until(lambda: not any(map(is_running, workers)))

    with pytest.raises(JaxelError, match=r"no sound shard for replicates 3-5\."):
        load_results(out)
    monkeypatch.delenv("DICE_FAULT")
    results = run(out, 12, shard_size=2)
    assert computed(journal) == [3, 4, 5]
    np.testing.assert_array_equal(results.arrays["rolls"], rolls(12))


@pytest.mark.long
def test_two_processes_share_a_folder(tmp_path):
    others = [start_script(tmp_path, replicates=300, workers=1, shard_size=size) for size in (2, 3)]
    assert [other.wait() for other in others] == [0, 0]
    np.testing.assert_array_equal(load_results(tmp_path / "out").arrays["rolls"], rolls(300))


def test_overlapping_shards_count_each_replicate_once(tmp_path):
    run(tmp_path / "a", shard_size=3), run(tmp_path / "b", shard_size=4)
    for shard in (tmp_path / "b").glob("shards/0*.npz"):
        shard.rename(tmp_path / "a" / "shards" / shard.name)
    np.testing.assert_array_equal(load_results(tmp_path / "a").arrays["rolls"], rolls(10))


def test_of_two_studies_racing_for_a_folder_one_is_refused(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(run, tmp_path, study=Dice(seed)) for seed in (0, 1)]
    assert {type(future.exception()) for future in futures} == {InputError, type(None)}
    assert load_results(tmp_path).replicates == 10


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:200] + bytes([content[200] ^ 1]) + content[201:],
        lambda content: bytes(len(content)),
    ],
)
def test_a_damaged_shard_is_computed_again(tmp_path, journal, damage):
    out = tmp_path / "out"
    expected = run(out).arrays["rolls"]
    journal()
    shard = out / "shards" / "00000003-00000005.npz"
    shard.write_bytes(damage(shard.read_bytes()))
    with pytest.warns(JaxelWarning, match="00000003-00000005.npz is cut off or damaged"):
        np.testing.assert_array_equal(run(out).arrays["rolls"], expected)
    assert computed(journal) == [3, 4, 5]


@pytest.mark.parametrize("manifest_survives", [True, False])
def test_other_settings_are_refused_with_nothing_changed(tmp_path, contents, manifest_survives):
    run(tmp_path)
    if not manifest_survives:
        (tmp_path / "study.json").write_text('{"format_')
    before = contents(tmp_path)
    with pytest.raises(InputError, match="other settings: seed is 0 there and 1 here"):
        run(tmp_path, study=Dice(seed=1))
    assert contents(tmp_path) == before
    assert run(tmp_path).replicates == 10


def test_a_dead_nodes_lock_does_not_block_a_folder_that_has_no_flock(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(store, "LOCK_SECONDS", 0.1)
    (tmp_path / "shards").mkdir()
    for name in (".lock", ".claim"):
        (tmp_path / "shards" / name).write_text("4242\nanother-node\n")
    np.testing.assert_array_equal(run(tmp_path).arrays["rolls"], rolls(10))


def test_a_users_own_summary_is_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match=r"it has a summary\.csv"):
        run(tmp_path)
    assert os.listdir(tmp_path) == ["summary.csv"]


@pytest.mark.parametrize("newer", ["study.json", "shard"])
def test_a_newer_format_is_refused_and_kept(tmp_path, monkeypatch, contents, newer):
    run(tmp_path)
    if newer == "shard":
        with monkeypatch.context() as patch:
            patch.setattr(storage, "FORMAT_VERSION", 2)
            storage.write(tmp_path / "shards" / "00000000-00000002.npz", "study", {}, {})
    else:
        (tmp_path / newer).write_text('{"format_version": 2}')
    before = contents(tmp_path)
    with pytest.raises(InputError, match="format version 2"):
        run(tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, monkeypatch, contents):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run(tmp_path, 5)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(InputError, match="No space left"):
            run(tmp_path)
    assert contents(tmp_path) == before
    np.testing.assert_array_equal(run(tmp_path).arrays["rolls"], rolls(10))


@pytest.mark.parametrize(
    ("fault", "workers", "error", "message"),
    [
        ("fail", 1, SolverError, "In replicates 6-8 of the dice study: It did not converge"),
        ("fail", 2, SolverError, "In replicates 6-8 of the dice study: It did not converge"),
        ("die", 2, JaxelError, "A worker process ended without a result"),
    ],
)
def test_a_failed_replicate_stops_the_study(tmp_path, monkeypatch, fault, workers, error, message):
    monkeypatch.setenv("DICE_FAULT", f"{fault} 7")
    with pytest.raises(error, match=message):
        run(tmp_path, workers=workers)
    assert not (tmp_path / "summary.csv").exists()
    assert list(tmp_path.glob("shards/0*.npz"))


def test_a_warning_is_repeated_when_results_are_read(tmp_path, monkeypatch):
    monkeypatch.setenv("DICE_FAULT", "warn 7")
    for action in (run, load_results):
        with pytest.warns(JaxelWarning, match="A die is loaded"):
            action(tmp_path)


def test_each_run_is_recorded_and_names_stay_text(tmp_path):
    run(tmp_path, 4), run(tmp_path, 10)
    record = json.loads((tmp_path / "runs.json").read_text())
    assert [each["replicates"] for each in record["runs"]] == [4, 6]
    assert record["runs"][0]["versions"]["numpy"] == np.__version__
    assert record["core_seconds"] == pytest.approx(sum(r["core_seconds"] for r in record["runs"]))
    assert (tmp_path / "summary.csv").read_text() == f"name,mean\n'=1+1,{rolls(10).mean():.10g}\n"


@pytest.mark.parametrize(
    "options", [{"replicates": 0}, {"workers": 0}, {"shard_size": 1.5}, {"study": Dice}]
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        run(tmp_path, **options)
    assert not os.listdir(tmp_path)


def test_out_must_be_a_folder():
    with pytest.raises(InputError, match="folder"):
        run(Path(__file__))


@pytest.mark.long
def test_kept_workers_are_replaced_once_they_have_died(tmp_path, journal):
    with kept_workers():
        run(tmp_path / "first", 6, workers=2)
        workers = {pid for pid, _ in journal()} - {os.getpid()}
        for pid in workers:
            os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not any(map(is_running, workers)))
        with pytest.raises(JaxelError, match="worker process ended"):
            run(tmp_path / "second", 6, workers=2)
        results = run(tmp_path / "second", 6, workers=2)
    np.testing.assert_array_equal(results.arrays["rolls"], rolls(6))
