# @package _global_
# Whether `jaxel.evaluate` gives any verdict, over many segments or policies that do not differ.
defaults:
  - /environment@environments.twenty_segments: equal_arms
  - /environment@environments.ten_policies: equal_arms
  - _self_

out: outputs/calibration_nulls
replicates: ${oc.select:preset.replicates,500}
shard_size: 25
environments:
  twenty_segments: {segments: 20}
  ten_policies: {arms: 10}
sizes: [4000]
contrasts:
  difference: [-1, 1]
levels: [0.95]
methods:
  any_verdict:
    _target_: jaxel.studies.AnyVerdictMethod
