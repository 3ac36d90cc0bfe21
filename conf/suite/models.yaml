# @package _global_
# The same tables with no reward model, a good one and a useless one.
defaults:
  - /environment@environments.binary_none: many_arms
  - /environment@environments.binary_good: many_arms
  - /environment@environments.binary_useless: many_arms
  - /environment@environments.normal_none: many_arms
  - /environment@environments.normal_good: many_arms
  - /environment@environments.normal_useless: many_arms
  - _self_

out: outputs/calibration_models
replicates: ${oc.select:preset.replicates,500}
shard_size: 100
environments:
  binary_none: {model: none}
  binary_useless: {model: useless}
  normal_none: {arms: 3, rewards: normal, model: none}
  normal_good: {arms: 3, rewards: normal}
  normal_useless: {arms: 3, rewards: normal, model: useless}
sizes: [200, 800]
levels: [0.95]
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference: ${inference}
