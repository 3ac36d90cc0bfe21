"""What jaxel asks of Slurm and reads from it, with stand-ins for its commands and for GPUs."""

import os
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import pytest

from jaxel.errors import JaxelWarning
from jaxel.studies import machine, run_study
from tests.studies.toys import LINE, Line


@pytest.mark.parametrize(
    ("variables", "workers"),
    [
        ({}, 64),
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_NODE": "8192"}, 4),
        ({"CPUS_ON_NODE": "8", "MEM_PER_NODE": "0"}, 8),
        ({"CPUS_PER_TASK": "32", "MEM_PER_NODE": "8192"}, 4),
        ({"CPUS_PER_TASK": "6", "MEM_PER_CPU": "1000"}, 3),
        ({"CPUS_PER_TASK": "128", "MEM_PER_NODE": "500"}, 1),
    ],
)
def test_workers_follow_the_jobs_cores_and_memory(monkeypatch, variables, workers):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    for name in ("CPUS_PER_TASK", "CPUS_ON_NODE", "MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.setenv(f"SLURM_{name}", variables.get(name, ""))
    assert machine.device_count() == workers


def test_the_parent_starts_jax_without_reserving_a_gpu(monkeypatch, tmp_path):
    seen, devices = [], jax.local_devices()
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)

    def local_devices():
        seen.append(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"))
        return devices

    monkeypatch.setattr(jax, "local_devices", local_devices)
    run_study(Line(), tmp_path, 1)
    assert seen[0] == "false" and "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ

    devices = [SimpleNamespace(memory_stats=lambda: {"pool_bytes": 75, "bytes_limit": 75})] * 2
    with pytest.warns(JaxelWarning, match="already holds most of the first GPU's memory"):
        machine.leave_gpus_to_workers()


def test_a_job_that_needs_a_gpu_does_not_go_on_without_one(command, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    Path("line.yaml").write_text(LINE)
    assert "needs a GPU" in command("line", "needs_gpu=true", status=2)
    assert not list(Path("out").glob("shards/*.npz"))


@pytest.fixture
def cluster(command, monkeypatch, tmp_path):
    """A Slurm that runs no job. Returns a function that reads the variables sbatch was given."""
    slurm = pytest.importorskip("submitit.slurm.slurm")
    monkeypatch.setattr(slurm.SlurmJob, "watcher", slurm.SlurmJob.watcher)
    monkeypatch.setattr(slurm.SlurmJob, "_results_timeout_s", 0)
    (tmp_path / "bin").mkdir()
    stand_ins = {
        "srun": "exit 1",
        "sbatch": 'cp "$1" request; env >variables; echo Submitted batch job 7',
        # Job 7_1 has left the queue, and a filter hides the rest.
        "squeue": "env | grep -q ^SQUEUE_ || printf '7_0 PREEMPTED\\n8 RUNNING\\n'",
    }
    for name, text in stand_ins.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    Path("line.yaml").write_text(LINE)
    with mock.patch.dict(os.environ, PATH=f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}"):
        yield lambda: set(Path("variables").read_text().splitlines())


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ([], {"gpus-per-node=1", "mem=16GB"}),
        (["gres=gpu:a100:1", "mem_per_cpu=4G"], {"gres=gpu:a100:1", "mem-per-cpu=4G"}),
    ],
)
def test_the_request_and_a_job_that_never_comes_back(command, cluster, keys, flags):
    keys = [f"hydra.launcher.{key}" for key in (*keys, "setup=[hello]")]
    error = command("line", "launcher=slurm_gpu", "jobs=2", *keys, status=1)
    assert "PREEMPTED" in error and "out lacks replicates 0-3" in error
    request = Path("request").read_text()
    asked = {line.removeprefix("#SBATCH --") for line in request.splitlines()}
    assert {flag for flag in asked if flag.startswith(("gpus", "gres", "mem"))} == flags
    assert {"cpus-per-task=2", "requeue", "hello"} < asked
    assert "SRUN_CPUS_PER_TASK=2" in cluster()


def test_a_filter_on_squeue_hides_no_job(command, cluster):
    os.environ.update(SQUEUE_PARTITION="other", SQUEUE_NAMES="mine")
    assert "state: PREEMPTED" in command("line", "launcher=slurm_cpu", "jobs=2", status=1)


@pytest.mark.parametrize("inside", [True, False])
def test_an_array_inherits_choices_but_no_allocation(command, cluster, inside):
    choices = {"SLURM_CONF=slurm.conf", "SBATCH_ACCOUNT=lab"}
    allocation = {"SLURM_MEM_PER_CPU=4000", "SLURM_CPU_BIND=none", "SLURMD_NODENAME=node"}
    os.environ.pop("SLURM_JOB_ID", None)
    os.environ.update(line.split("=") for line in choices | allocation)
    if inside:
        os.environ.update(SLURM_JOB_ID="3", SRUN_CPUS_PER_TASK="64")
    command("line", "launcher=slurm_cpu", "jobs=2", status=1)
    assert choices | {"SRUN_CPUS_PER_TASK=4"} <= cluster()
    assert allocation & cluster() == (set() if inside else allocation)


def test_a_launcher_sweeps_with_no_flag(command, cluster):
    error = command("line", "launcher=slurm_cpu", "jobs=2", "slope=1,2", status=1)
    assert "slope_1 lacks replicates 0-3" in error and "slope_2 lacks replicates 0-3" in error
    assert "#SBATCH --array=0-3%4" in Path("request").read_text()


def test_no_job_counts_as_ended_while_another_is_queued():
    pytest.importorskip("submitit")
    from jaxel.cli.study.slurm import QueueWatcher

    watcher = QueueWatcher()
    watcher.register_job("7_0"), watcher.register_job("7_1")
    assert not watcher.is_done("7_0", "cache")
    for state in ("PENDING", "SUSPENDED", "REQUEUED", "TIMEOUT"):
        watcher._info_dict = watcher.read_info(f"7_0 PREEMPTED\n7_1 {state}\n".encode())
        assert watcher.is_done("7_0", "cache") == (state == "TIMEOUT")
