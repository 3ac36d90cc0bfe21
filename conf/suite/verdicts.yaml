# @package _global_
# The verdict of `jaxel.evaluate`: between equal policies, and on a large and a small gain.
defaults:
  - /environment@environments.rare_equal: clicks
  - /environment@environments.loose_equal: greedy
  - /environment@environments.large_gain: greedy
  - /environment@environments.rare_better: clicks
  - _self_

out: outputs/calibration_verdicts
replicates: ${oc.select:preset.replicates,500}
shard_size: 50
environments:
  loose_equal: {rate: 0.006, value: 0.006, actions: 8, max_weight: 500.0}
  rare_better: {lift: 0.4}
sizes: [10000]
sizes_in:
  large_gain: [69]
  rare_better: [300000]
contrasts:
  difference: [-1, 1]
levels: [0.95]
methods:
  verdict:
    _target_: jaxel.studies.VerdictMethod
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference: ${inference}
