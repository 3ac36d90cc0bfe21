# @package _global_
# The decisions suite with the anchored prior's intervals, which need a joint grid for each log.
defaults:
  - decisions
  - _self_

out: outputs/calibration_anchored
replicates: ${oc.select:preset.replicates,200}
shard_size: 25
inference:
  joint_grid_size: 65536
methods:
  hpd_anchored:
    _target_: jaxel.studies.HPDMethod
    prior: anchored
    inference: ${inference}
