# @package _global_
defaults:
  - array
  - _self_
  - override /hydra/launcher: submitit_slurm

jobs: 10
hydra:
  launcher:
    cpus_per_task: 4
    mem_gb: 8
    timeout_min: 60
    # A job that is pre-empted or out of time is queued again, and goes on from its stored shards.
    max_num_timeout: 20
    additional_parameters:
      requeue: true
