# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: calibration
replicates: 500
workers: 1
shard_size: 100
policy:
  new:
    _target_: jaxel.simulation.RidgeLearner
    size: 4096
    temperature: 0.0
learning_seed: 0
true_value_points: 250000
inference:
  _target_: jaxel.studies.Inference
  method: grid
  grid_size: 1000
  joint_grid_size: 1000000
  sub_support: null
sizes:
- 200
- 800
seed: 0
environments:
  binary_none:
    _target_: jaxel.simulation.ManyArms
    arms: 10
    rewards: binary
    model: none
    shared: 1.0
    by_arm: 0.5
  binary_good:
    _target_: jaxel.simulation.ManyArms
    arms: 10
    rewards: binary
    model: good
    shared: 1.0
    by_arm: 0.5
  binary_useless:
    _target_: jaxel.simulation.ManyArms
    arms: 10
    rewards: binary
    model: useless
    shared: 1.0
    by_arm: 0.5
  normal_none:
    _target_: jaxel.simulation.ManyArms
    arms: 3
    rewards: normal
    model: none
    shared: 1.0
    by_arm: 0.5
  normal_good:
    _target_: jaxel.simulation.ManyArms
    arms: 3
    rewards: normal
    model: good
    shared: 1.0
    by_arm: 0.5
  normal_useless:
    _target_: jaxel.simulation.ManyArms
    arms: 3
    rewards: normal
    model: useless
    shared: 1.0
    by_arm: 0.5
only: null
policies_in: {}
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference:
      _target_: jaxel.studies.Inference
      method: grid
      grid_size: 1000
      joint_grid_size: 1000000
      sub_support: null
levels:
- 0.95
sizes_in: {}
contrasts: null
