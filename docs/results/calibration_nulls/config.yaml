# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: calibration
replicates: 500
workers: 1
shard_size: 25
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
- 4000
seed: 0
environments:
  twenty_segments:
    _target_: jaxel.simulation.NullTrial
    arms: 2
    segments: 20
    rate: 0.2
  ten_policies:
    _target_: jaxel.simulation.NullTrial
    arms: 10
    segments: 1
    rate: 0.2
only: null
policies_in: {}
methods:
  any_verdict:
    _target_: jaxel.studies.AnyVerdictMethod
levels:
- 0.95
sizes_in: {}
contrasts:
  difference:
  - -1
  - 1
