defaults:
  - adaptive_schema
  - run
  - inference: paper
  - _self_
  - launcher: local

out: outputs/adaptive
replicates: 500
seed: 0
means: [0.5, 0.6]       # each arm's chance of a reward of 1
least_propensity: 0.01  # its inverse is the weight bound
sizes: [25, 50, 100, 150, 200, 300, 400, 600, 800, 1000, 1500, 2000]  # the looks
level: 0.95
