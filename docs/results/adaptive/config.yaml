# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: adaptive
replicates: 500
workers: 1
shard_size: null
means:
- 0.5
- 0.6
least_propensity: 0.01
sizes:
- 25
- 50
- 100
- 150
- 200
- 300
- 400
- 600
- 800
- 1000
- 1500
- 2000
level: 0.95
inference:
  _target_: jaxel.studies.Inference
  method: grid
  grid_size: 10000
  joint_grid_size: 1000000
  sub_support: 0.9999
seed: 0
