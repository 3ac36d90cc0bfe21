# @package _global_
# A job array as processes on this machine, to try a cluster's command without a cluster.
defaults:
  - array
  - _self_
  - override /hydra/launcher: submitit_local

jobs: 2
workers: 1
