defaults:
  - calibration_schema
  - run
  - policy: greedy
  - inference: paper
  - preset: calibration
  - _self_
  - suite: values  # the environments, sizes and methods: a file of suite/
  - launcher: local

only: null  # the names of the environments to keep; null is all
learning_seed: 0
true_value_points: ${preset.true_value_points}
seed: 0
policies_in: {}
sizes_in: {}
contrasts: null  # null is each policy's own value
inference:
  grid_size: 1000
  sub_support: null  # keep the tails, as jaxel.posterior does
