# @package _global_
defaults:
  - slurm_cpu
  - _self_

jobs: 4
hydra:
  launcher:
    gpus_per_node: 1
    cpus_per_task: 2
    mem_gb: 16
