defaults:
  - calibration_schema
  - run
  - environment@environments.paper: paper
  - environment@environments.epsilon_greedy: epsilon_greedy
  - environment@environments.softmax: softmax
  - environment@environments.rare: rare
  - environment@environments.continuous: continuous
  - environment@environments.digits: digits
  - environment@environments.wine: wine
  - environment@environments.breast_cancer: breast_cancer
  - policy: greedy
  - policy@policies_in.paper: paper
  - policy@policies_in.rare: ridge
  - inference: paper
  - preset: calibration
  - _self_
  - launcher: local

out: outputs/calibration
replicates: ${oc.select:preset.replicates,2000}
shard_size: 500  # equal logs within a shard are solved once
only: null  # the names of the environments to keep; null is all
learning_seed: 0
true_value_points: ${preset.true_value_points}
seed: 0
sizes: ${preset.sizes}
levels: [0.90, 0.95]
inference:
  grid_size: 1000
  sub_support: null  # keep the tails, as jaxel.posterior does
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference: ${inference}
  hpd_jeffreys:
    _target_: jaxel.studies.HPDMethod
    beta: [0.5, 0.5]
    inference: ${inference}
  hpd_loose:
    _target_: jaxel.studies.LooseBound
    factor: 10
    method:
      _target_: jaxel.studies.HPDMethod
      inference: ${inference}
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
