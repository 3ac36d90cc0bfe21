"""What submitit leaves undone on a real Slurm. Importing this needs the `cluster` extra."""

from omegaconf import DictConfig
from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

# In Slurm 22.05 to 23.02, srun does not inherit --cpus-per-task from sbatch.
_PASS_CORES = '[ -z "$SLURM_CPUS_PER_TASK" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK'
_ENDED = (
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "TIMEOUT", "GONE"),
)


class QueueWatcher(SlurmInfoWatcher):
    """Asks the queue whether jobs have ended.

    submitit asks sacct, which a site need not have, and waits for ever on a PREEMPTED or UNKNOWN
    job. In the queue, a job that was requeued is PENDING again.
    """

    def _make_command(self) -> list[str]:
        every_job = ["--me", "--all", "--array", "--states=all"]
        return ["squeue", *every_job, "--noheader", "--format=%i %T"]

    def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
        lines = (string.decode() if isinstance(string, bytes) else string).splitlines()
        states = dict(line.strip().partition(" ")[::2] for line in lines)
        return {job: {"State": states.get(job, "GONE")} for job in self._registered}

    def is_done(self, job_id: str, mode: str = "standard") -> bool:
        # Hydra stops waiting at the first job without a result, so none ends before the rest.
        self.update_if_long_enough(mode)
        return all(self.get_state(job, "cache") in _ENDED for job in self._registered)


def prepare(launcher: DictConfig) -> None:
    """Call this before Hydra builds the launcher from its config."""
    launcher.setup = [*(launcher.setup or ()), _PASS_CORES]
    SlurmJob.watcher = QueueWatcher(delay_s=60)
