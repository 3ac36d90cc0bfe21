# @package _global_
# What the job arrays share: each of `jobs` jobs computes one share of the replicates.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      job: range(${jobs})
