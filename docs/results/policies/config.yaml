# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: policies
replicates: 30
workers: 1
shard_size: 5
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
  oracle:
    _target_: jaxel.simulation.Oracle
learning_seed: 0
true_value_points: 1000000
environment:
  _target_: jaxel.simulation.PaperBandit
  arms: 10
  dimension: 12
  intercept: 0.0
  slope: 3.0
spread_points: 100000
