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
- 30
- 100
seed: 0
environments:
  binary_by_event:
    _target_: jaxel.simulation.RandomisedTrial
    rewards: binary
    effect: 0.2
    cluster_size: 6
    skew: 1.0
    correlation: 0.4
    by_cluster: false
    explained: 0.0
  binary_by_cluster:
    _target_: jaxel.simulation.RandomisedTrial
    rewards: binary
    effect: 0.2
    cluster_size: 6
    skew: 1.0
    correlation: 0.4
    by_cluster: true
    explained: 0.0
  normal_by_event:
    _target_: jaxel.simulation.RandomisedTrial
    rewards: normal
    effect: 0.2
    cluster_size: 6
    skew: 1.0
    correlation: 0.4
    by_cluster: false
    explained: 0.0
  normal_by_cluster:
    _target_: jaxel.simulation.RandomisedTrial
    rewards: normal
    effect: 0.2
    cluster_size: 6
    skew: 1.0
    correlation: 0.4
    by_cluster: true
    explained: 0.0
  revenue:
    _target_: jaxel.simulation.RandomisedTrial
    rewards: lognormal
    effect: 0.2
    cluster_size: 6
    skew: 1.0
    correlation: 0.4
    by_cluster: true
    explained: 0.5
  pairs:
    _target_: jaxel.simulation.MatchedTrial
    rewards: normal
    effect: 0.2
    per_arm: 1
    correlation: 0.8
  sites:
    _target_: jaxel.simulation.MatchedTrial
    rewards: binary
    effect: 0.2
    per_arm: 10
    correlation: 0.4
  lognormal:
    _target_: jaxel.simulation.RandomisedTrial
    rewards: lognormal
    effect: 0.2
    cluster_size: null
    skew: 1.0
    correlation: 0.4
    by_cluster: false
    explained: 0.0
  wrong_propensity:
    _target_: jaxel.simulation.ConfoundedTrial
    wrong: propensity
    effect: 0.5
  wrong_reward:
    _target_: jaxel.simulation.ConfoundedTrial
    wrong: reward
    effect: 0.5
  both_wrong:
    _target_: jaxel.simulation.ConfoundedTrial
    wrong: both
    effect: 0.5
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
  gaussian_dr:
    _target_: jaxel.rivals.GaussianDR
  clusters_ignored:
    _target_: jaxel.rivals.GaussianDR
    cluster_robust: false
levels:
- 0.95
sizes_in:
  lognormal:
  - 100
  - 500
  wrong_propensity:
  - 1000
  wrong_reward:
  - 1000
  both_wrong:
  - 1000
contrasts:
  treated:
  - 0
  - 1
  difference:
  - -1
  - 1
