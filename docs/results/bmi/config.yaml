# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: bmi
replicates: 1
workers: 1
shard_size: null
url: https://raw.githubusercontent.com/cran/iqLearn/2c704f0007b5ea677ad814e8cca658f6bc75b898/data/bmiData.RData
threshold: 2.6
inference:
  _target_: jaxel.studies.Inference
  method: grid
  grid_size: 10000
  joint_grid_size: 1000000
  sub_support: 0.9999
