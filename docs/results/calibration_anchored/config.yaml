# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: calibration
replicates: 200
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
  joint_grid_size: 65536
  sub_support: null
sizes:
- 64
- 1024
seed: 0
environments:
  middling:
    _target_: jaxel.simulation.PaperBandit
    arms: 10
    dimension: 12
    intercept: -1.5
    slope: 3.0
  even:
    _target_: jaxel.simulation.ClickLog
    rate: 0.4
    lift: 0.0
    max_weight: 10.0
  rare_equal:
    _target_: jaxel.simulation.ClickLog
    rate: 0.005
    lift: 0.0
    max_weight: 200.0
  rare_better:
    _target_: jaxel.simulation.ClickLog
    rate: 0.005
    lift: 0.4
    max_weight: 200.0
  rare_fivefold:
    _target_: jaxel.simulation.ClickLog
    rate: 0.005
    lift: 4.0
    max_weight: 200.0
only: null
policies_in:
  middling:
    baseline:
      _target_: jaxel.simulation.RidgeLearner
      size: 4096
      temperature: 0.5
    new:
      _target_: jaxel.simulation.RidgeLearner
      size: 4096
      temperature: 0.0
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference:
      _target_: jaxel.studies.Inference
      method: grid
      grid_size: 1000
      joint_grid_size: 65536
      sub_support: null
  wilks:
    _target_: jaxel.studies.WilksMethod
  gaussian_dr:
    _target_: jaxel.rivals.GaussianDR
  betting:
    _target_: jaxel.studies.GuaranteedMethod
  anytime:
    _target_: jaxel.studies.GuaranteedMethod
    anytime: true
  hpd_anchored:
    _target_: jaxel.studies.HPDMethod
    prior: anchored
    inference:
      _target_: jaxel.studies.Inference
      method: grid
      grid_size: 1000
      joint_grid_size: 65536
      sub_support: null
levels:
- 0.95
sizes_in:
  rare_equal:
  - 10000
  - 300000
  rare_better:
  - 10000
  - 300000
  rare_fivefold:
  - 10000
  - 300000
contrasts:
  new:
  - 0
  - 1
  difference:
  - -1
  - 1
