defaults:
  - clustered
  - _self_

rewards: lognormal
cluster_size: null
