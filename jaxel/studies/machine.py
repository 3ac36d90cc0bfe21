"""The cores, memory and GPUs that a study may use."""

import os
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import jax
import joblib

import jaxel
from jaxel.errors import warn
from jaxel.studies.protocols import Row

PROCESS_MEGABYTES = 1500  # the memory to allow for each worker process, and for their parent
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def core_count() -> int:
    """The CPU cores to use, capped by Slurm's count, as a job may see more than it was given."""
    given = _number("SLURM_CPUS_PER_TASK") or _number("SLURM_CPUS_ON_NODE")
    return min(filter(None, (given, int(joblib.cpu_count()))))


def device_count() -> int:
    """How many workers to start: one a GPU, or else one a core, within Slurm's memory limit."""
    backend = jax.default_backend()
    if backend != "cpu":
        # An accelerator other than a GPU cannot be shared out among processes, so use one worker.
        return jax.local_device_count() if backend == "gpu" else 1
    cores = core_count()
    # Slurm's --mem=0 means all of the node's memory. Both variables are then 0: no limit.
    megabytes = _number("SLURM_MEM_PER_NODE") or cores * _number("SLURM_MEM_PER_CPU")
    return max(1, min(cores, megabytes // PROCESS_MEGABYTES - 1)) if megabytes else cores


def leave_gpus_to_workers() -> None:
    """Start JAX without the 75% of a GPU's memory that it would reserve for this process.

    This changes nothing if JAX has started already, or if XLA_PYTHON_CLIENT_PREALLOCATE is set.
    """
    chosen = _PREALLOCATE in os.environ
    os.environ.setdefault(_PREALLOCATE, "false")
    try:
        devices = jax.local_devices()  # JAX reads the preallocation setting once, as it starts.
    finally:
        if not chosen:
            del os.environ[_PREALLOCATE]
    memory = (devices[0].memory_stats() or {}) if len(devices) > 1 else {}
    if 2 * memory.get("pool_bytes", 0) >= memory.get("bytes_limit", 1):
        warn(
            "This process already holds most of the first GPU's memory, which leaves little for "
            f"that GPU's worker. Set {_PREALLOCATE}=false before JAX is first used."
        )


def describe_run(workers: int) -> Row:
    device = jax.local_devices()[0]
    return {
        "started": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "workers": workers,
        "device": _processor() if device.platform == "cpu" else device.device_kind,
        "versions": {
            "jaxel": jaxel.__version__,
            "python": platform.python_version(),
            **{package: version(package) for package in ("jax", "numpy", "scipy")},
        },
    }


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
