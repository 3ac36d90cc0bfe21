# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: calibration
out: outputs/calibration_verdicts
replicates: 500
workers: 1
shard_size: 50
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
- 10000
seed: 0
environments:
  rare_equal:
    _target_: jaxel.simulation.ClickLog
    rate: 0.005
    lift: 0.0
    max_weight: 200.0
  loose_equal:
    _target_: jaxel.simulation.GreedyLog
    rate: 0.006
    value: 0.006
    actions: 8
    max_weight: 500.0
  large_gain:
    _target_: jaxel.simulation.GreedyLog
    rate: 0.5
    value: 0.83
    actions: 10
    max_weight: 10.0
  rare_better:
    _target_: jaxel.simulation.ClickLog
    rate: 0.005
    lift: 0.4
    max_weight: 200.0
only: null
policies_in: {}
methods:
  verdict:
    _target_: jaxel.studies.VerdictMethod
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
sizes_in:
  large_gain:
  - 69
  rare_better:
  - 300000
contrasts:
  difference:
  - -1
  - 1
