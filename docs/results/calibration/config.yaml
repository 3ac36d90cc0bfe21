# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: calibration
replicates: 2000
workers: 1
shard_size: 500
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
- 16
- 64
- 256
- 1024
seed: 0
environments:
  paper:
    _target_: jaxel.simulation.PaperBandit
    arms: 10
    dimension: 12
    intercept: 0.0
    slope: 3.0
  epsilon_greedy:
    _target_: jaxel.simulation.EpsilonGreedyBandit
    arms: 10
    dimension: 12
    intercept: 0.0
    slope: 3.0
    epsilon: 0.2
  softmax:
    _target_: jaxel.simulation.SoftmaxBandit
    arms: 10
    dimension: 12
    intercept: 0.0
    slope: 3.0
    temperature: 0.5
  rare:
    _target_: jaxel.simulation.PaperBandit
    arms: 10
    dimension: 12
    intercept: -5.0
    slope: 3.0
  continuous:
    _target_: jaxel.simulation.ContinuousBandit
    arms: 10
    dimension: 12
    intercept: 0.0
    slope: 3.0
  digits:
    _target_: jaxel.simulation.bundled_bandit
    name: digits
    epsilon: 0.2
    training_share: 0.5
    split_seed: 0
  wine:
    _target_: jaxel.simulation.bundled_bandit
    name: wine
    epsilon: 0.2
    training_share: 0.5
    split_seed: 0
  breast_cancer:
    _target_: jaxel.simulation.bundled_bandit
    name: breast_cancer
    epsilon: 0.2
    training_share: 0.5
    split_seed: 0
only: null
policies_in:
  paper:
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
  rare:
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
      joint_grid_size: 1000000
      sub_support: null
  hpd_jeffreys:
    _target_: jaxel.studies.HPDMethod
    beta:
    - 0.5
    - 0.5
    inference:
      _target_: jaxel.studies.Inference
      method: grid
      grid_size: 1000
      joint_grid_size: 1000000
      sub_support: null
  hpd_loose:
    _target_: jaxel.studies.LooseBound
    factor: 10
    method:
      _target_: jaxel.studies.HPDMethod
      inference:
        _target_: jaxel.studies.Inference
        method: grid
        grid_size: 1000
        joint_grid_size: 1000000
        sub_support: null
  wilks:
    _target_: jaxel.studies.WilksMethod
  gaussian_ips:
    _target_: jaxel.rivals.GaussianIPS
  delta_snips:
    _target_: jaxel.rivals.DeltaSNIPS
  bootstrap:
    _target_: jaxel.rivals.BootstrapIPS
    resamples: 2000
  guaranteed:
    _target_: jaxel.rivals.ClopperPearson
levels:
- 0.9
- 0.95
sizes_in: {}
contrasts: null
