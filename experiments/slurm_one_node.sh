#!/usr/bin/env bash
# Run the coverage study on a real one-node Slurm. One job is requeued, another is pre-empted for
# good, and an array is queued from inside an allocation; the summary must then equal a local run's.
# CI does not run this. It needs root, two cores and Debian's slurm-wlm, munge and iproute2. The
# cluster lives in namespaces of its own, with loopback as its only network, and ends with this
# script.
#
#   experiments/slurm_one_node.sh [HYDRA OVERRIDES]
set -euo pipefail

if [[ -z "${JAXEL_SLURM_INSIDE:-}" ]]; then
    JAXEL_SLURM_INSIDE=1 exec unshare --net --uts --pid --fork --mount-proc --kill-child "$0" "$@"
fi

root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
work=$(mktemp -d)
trap 'status=$?; ((status)) && echo "Failed. The logs are in $work" >&2 || rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"
mkdir state spool

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # without a second address, Slurm's name look-ups fail

head -c 1024 /dev/urandom >munge.key
chmod 600 munge.key
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munge.pid" --log-file="$work/munge.log" --seed-file="$work/munge.seed"

export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=one
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$work/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
KillWait=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
PartitionName=urgent Nodes=localhost PriorityTier=2 State=UP
CONF
slurmctld
slurmd -N localhost

wait_for() {
    for _ in $(seq 1200); do
        if eval "$1"; then return; fi
        sleep 0.25
    done
    echo "Gave up waiting for: $1" >&2
    return 1
}
wait_for '[[ $(sinfo --noheader --partition=main --format=%t) == idle ]]'

study=("$python" "$root/experiments/coverage.py" preset=quick shard_size=25 "$@")
shards() { compgen -G "cluster/shards/0*.npz" | wc -l; }
workers() { grep --only-matching '"workers": [0-9]*' cluster/runs.json | tr -dc 0-9; }

"${study[@]}" replicates=2000 out=cluster launcher=slurm_cpu jobs=2 hydra.launcher.cpus_per_task=2 &
launcher=$!
wait_for '(($(shards)))'
# Slurm warns a job with this signal before it takes the node away.
scancel --signal=USR2 "$(squeue --noheader --states=RUNNING --format=%i | head -n 1)"
wait "$launcher"
grep --recursive --no-filename --include='*.out' Requeued multirun
[[ $(workers) =~ ^2+$ ]]
echo "Each job had a worker for each of its two cores."

resume=("$python" -m jaxel study resume cluster launcher=slurm_cpu hydra.launcher.cpus_per_task=1)
"${resume[@]}" jobs=1 hydra.launcher.mem_per_cpu=4G replicates=4000 2>lost.txt &
launcher=$!
wait_for '(($(shards) > 80))'
sbatch --partition=urgent --cpus-per-task=2 --mem=100 --wrap=true
if wait "$launcher"; then exit 1; fi
grep 'PREEMPTED.*cluster lacks replicates' lost.txt

# The allocation holds one core and asks for memory in another way than the array does. The array's
# second job waits for the other core, in a partition that the variable would hide from squeue.
SQUEUE_PARTITION=urgent srun --cpus-per-task=1 --mem-per-cpu=3G --cpu-bind=threads \
    "${resume[@]}" jobs=2
[[ $(workers) =~ ^2+1+$ ]]
echo "An array queued from inside an allocation finished the study."

"${study[@]}" replicates=4000 out=local
"$python" - <<'PYTHON'
import csv


def summary(folder):
    with open(f"{folder}/summary.csv", newline="") as file:
        # The time that a method takes differs from run to run.
        return [row | {"method_seconds": None} for row in csv.DictReader(file)]


assert summary("cluster") == summary("local") != [], "The summaries differ."
PYTHON
echo "The requeued and the pre-empted jobs gave the same summary as a local run."
