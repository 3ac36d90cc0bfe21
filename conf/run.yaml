# How and where a study runs. None of these keys changes a replicate's numbers.
defaults:
  - _self_
  - override /hydra/job_logging: none

out: ???
stage: all        # merge: compute nothing; summarise and draw again, or name the missing shards
workers: null     # processes; null is one for each GPU, or else for each CPU core
shard_size: null  # replicates in each stored file; null is at most 250
jobs: 1           # the size of a cluster's job array
job: null         # which share of the replicates to compute; a launcher sets it
needs_gpu: false  # true: stop at once where JAX finds no GPU

# Hydra writes nothing into `out`, so a folder that is refused stays as it was.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: multirun/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: .
  job:
    name: ${hydra.job.config_name}
  callbacks:
    check_sweep:
      _target_: jaxel.cli.study.app.PlanSweep
