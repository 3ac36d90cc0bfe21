# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: comparison
replicates: 500
workers: 1
shard_size: null
policy:
  baseline:
    _target_: jaxel.simulation.UpperBoundLearner
    size: 256
    optimism: 1.0
    sharpness: 2.0
    top: 3
  new:
    _target_: jaxel.simulation.UpperBoundLearner
    size: 1024
    optimism: 1.0
    sharpness: 1.0
    top: 1
learning_seed: 0
true_value_points: 1000000
inference:
  _target_: jaxel.studies.Inference
  method: grid
  grid_size: 10000
  joint_grid_size: 1000000
  sub_support: 0.9999
sizes:
- 8
- 14
- 24
- 40
- 69
- 118
- 203
- 348
- 597
- 1024
seed: 0
environment:
  _target_: jaxel.simulation.PaperBandit
  arms: 10
  dimension: 12
  intercept: 0.0
  slope: 3.0
margins:
- 0.0
- 0.05
- 0.1
example_size: 100
