#!/usr/bin/env bash
# Run the coverage study on a real one-node Slurm, pre-empt one of its jobs, and check that the
# summary equals a local run's. CI does not run this. It needs root and Debian's slurm-wlm, munge
# and iproute2. The cluster lives in namespaces of its own, with loopback as its only network, and
# ends with this script.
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
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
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
wait_for '[[ $(sinfo --noheader --format=%t) == idle ]]'

study=("$python" "$root/experiments/coverage.py" preset=quick replicates=2000 shard_size=25 "$@")
"${study[@]}" out=cluster launcher=slurm_cpu jobs=2 hydra.launcher.cpus_per_task=2 workers=2 &
launcher=$!

# Slurm warns a job with this signal before it takes the node away.
wait_for 'compgen -G "cluster/shards/0*.npz" >/dev/null'
scancel --signal=USR2 "$(squeue --noheader --states=RUNNING --format=%i | head -n 1)"
wait "$launcher"
grep --recursive --no-filename --include='*.out' Requeued multirun

"${study[@]}" out=local
cmp cluster/summary.csv local/summary.csv
echo "The requeued job array gave the same summary as a local run."
