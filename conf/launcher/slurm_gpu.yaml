# @package _global_
defaults:
  - slurm_cpu
  - _self_

jobs: 4
needs_gpu: true
hydra:
  launcher:
    gpus_per_node: ${jaxel.unless:1,${.gres},${.gpus_per_task}}
    cpus_per_task: ${jaxel.unless:2,${.cpus_per_gpu}}
    mem_gb: ${jaxel.unless:16,${.mem_per_cpu},${.mem_per_gpu}}
