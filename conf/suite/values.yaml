# @package _global_
# One policy's value, in eight bandits.
defaults:
  - /environment@environments.paper: paper
  - /environment@environments.epsilon_greedy: epsilon_greedy
  - /environment@environments.softmax: softmax
  - /environment@environments.rare: rare
  - /environment@environments.continuous: continuous
  - /environment@environments.digits: digits
  - /environment@environments.wine: wine
  - /environment@environments.breast_cancer: breast_cancer
  - /policy@policies_in.paper: paper
  - /policy@policies_in.rare: ridge
  - _self_

out: outputs/calibration
replicates: ${oc.select:preset.replicates,2000}
shard_size: 500  # equal logs within a shard are solved once
sizes: ${preset.sizes}
levels: [0.90, 0.95]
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
