# @package _global_
# Raw tables of two arms, with clusters, heavy tails, a covariate or confounding.
defaults:
  - /environment@environments.binary_by_event: clustered
  - /environment@environments.binary_by_cluster: clustered
  - /environment@environments.normal_by_event: clustered
  - /environment@environments.normal_by_cluster: clustered
  - /environment@environments.revenue: clustered
  - /environment@environments.pairs: matched
  - /environment@environments.sites: matched
  - /environment@environments.lognormal: lognormal
  - /environment@environments.wrong_propensity: confounded
  - /environment@environments.wrong_reward: confounded
  - /environment@environments.both_wrong: confounded
  - _self_

out: outputs/calibration_trials
replicates: ${oc.select:preset.replicates,1000}
shard_size: 100
environments:
  binary_by_cluster: {by_cluster: true}
  normal_by_event: {rewards: normal}
  normal_by_cluster: {rewards: normal, by_cluster: true}
  revenue: {rewards: lognormal, by_cluster: true, explained: 0.5}
  sites: {rewards: binary, per_arm: 10, correlation: 0.4}
  wrong_propensity: {wrong: propensity}
  wrong_reward: {wrong: reward}
  both_wrong: {wrong: both}
sizes: [30, 100]  # clusters, or rows where there are none
sizes_in:
  lognormal: [100, 500]
  wrong_propensity: [1000]
  wrong_reward: [1000]
  both_wrong: [1000]
contrasts:
  treated: [0, 1]
  difference: [-1, 1]
levels: [0.95]
methods:
  hpd:
    _target_: jaxel.studies.HPDMethod
    inference: ${inference}
  gaussian_dr:
    _target_: jaxel.rivals.GaussianDR
  clusters_ignored:
    _target_: jaxel.rivals.GaussianDR
    cluster_robust: false
