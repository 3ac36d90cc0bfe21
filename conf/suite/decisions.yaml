# @package _global_
# Middling and rare values, the difference of two policies, and the verdict on it.
defaults:
  - /environment@environments.middling: paper
  - /environment@environments.even: clicks
  - /environment@environments.rare_equal: clicks
  - /environment@environments.rare_better: clicks
  - /environment@environments.rare_fivefold: clicks
  - /policy@policies_in.middling: ridge
  - _self_

out: outputs/calibration_decisions
replicates: ${oc.select:preset.replicates,1000}
shard_size: 250
environments:
  middling: {intercept: -1.5}
  even: {rate: 0.4, max_weight: 10.0}
  rare_better: {lift: 0.4}
  rare_fivefold: {lift: 4.0}
sizes: [64, 1024]
sizes_in:
  rare_equal: [10000, 300000]
  rare_better: [10000, 300000]
  rare_fivefold: [10000, 300000]
contrasts:
  new: [0, 1]
  difference: [-1, 1]
levels: [0.95]
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference: ${inference}
  wilks:
    _target_: jaxel.studies.WilksMethod
  gaussian_dr:
    _target_: jaxel.rivals.GaussianDR
  betting:
    _target_: jaxel.studies.GuaranteedMethod
  anytime:
    _target_: jaxel.studies.GuaranteedMethod
    anytime: true
