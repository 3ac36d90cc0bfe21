# @package _global_
defaults:
  - array
  - _self_
  - override /hydra/launcher: submitit_slurm

jobs: 10
hydra:
  launcher:
    # Slurm refuses two ways of asking for one thing, so each gives way to the keys after it.
    cpus_per_task: ${jaxel.unless:4,${.cpus_per_gpu}}
    mem_gb: ${jaxel.unless:8,${.mem_per_cpu},${.mem_per_gpu}}
    timeout_min: 60
    # A job that is pre-empted or out of time is queued again, and goes on from its stored shards.
    max_num_timeout: 20
    additional_parameters:
      requeue: true
