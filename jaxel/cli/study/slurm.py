"""Workarounds that submitit needs on a real Slurm cluster. This needs the `cluster` extra."""

import os

from omegaconf import DictConfig
from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

# These variables only say how to reach the cluster, so `prepare` keeps them.
_CONNECTION = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
_ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "TIMEOUT", "GONE"),
)


class QueueWatcher(SlurmInfoWatcher):
    """Learns whether jobs have ended from `squeue`, in place of submitit's own watcher.

    submitit's watcher calls `sacct`, which a site need not have, and waits for ever on a PREEMPTED
    or UNKNOWN job. `squeue` shows a preempted job that was requeued as PENDING again.
    """

    def _make_command(self) -> list[str]:
        every_job = ["--me", "--all", "--array", "--states=all"]
        return ["squeue", *every_job, "--noheader", "--format=%i %T"]

    def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
        lines = (string.decode() if isinstance(string, bytes) else string).splitlines()
        states = dict(line.strip().partition(" ")[::2] for line in lines)
        return {job: {"State": states.get(job, "GONE")} for job in self._registered}

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        # Hydra stops waiting at the first job without a result, so report none done until all are.
        self.update_if_long_enough(mode)
        return all(self.get_state(job, "cache") in _ENDED for job in self._registered)


def prepare(launcher: DictConfig) -> None:
    """Set up this process to queue a job array and watch it. The jobs inherit its environment."""
    # squeue applies the filters in SQUEUE_* environment variables whatever its flags. A queued job
    # could then seem to be gone, so remove those variables.
    unwanted = ["SQUEUE_"]
    if "SLURM_JOB_ID" in os.environ:
        # This process is itself inside a Slurm job. Remove that job's variables, or srun would
        # apply its memory and CPU binding to the new jobs. submitit's `clean_env` is not used,
        # because it would also drop SLURM_CONF, and the user's choices such as SBATCH_ACCOUNT.
        unwanted += ["SLURM_", "SLURMD_", "SRUN_"]
    for name in list(os.environ):
        if name.startswith(tuple(unwanted)) and name not in _CONNECTION:
            del os.environ[name]
    # In Slurm 22.05 to 23.02, srun does not inherit --cpus-per-task from sbatch.
    if launcher.cpus_per_task:
        os.environ["SRUN_CPUS_PER_TASK"] = str(launcher.cpus_per_task)
    SlurmJob.watcher = QueueWatcher(delay_s=60)
