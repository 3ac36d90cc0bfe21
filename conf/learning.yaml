defaults:
  - learning_schema
  - run
  - environment: digits
  - preset: learning
  - _self_
  - launcher: local

out: outputs/learning
replicates: ${oc.select:preset.replicates,20}  # each is a log of its own
seed: 0
sizes: ${preset.sizes}  # logged rounds to train on
held_out: 1000
steps: 200
learning_rate: 0.05
level: 0.95
