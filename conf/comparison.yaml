defaults:
  - comparison_schema
  - run
  - environment: paper
  - policy: paper
  - inference: paper
  - preset: paper
  - _self_
  - launcher: local

out: outputs/comparison
replicates: ${oc.select:preset.replicates,500}
learning_seed: 0
true_value_points: ${preset.true_value_points}
seed: 0
sizes: ${preset.sizes}
margins: [0.0, 0.05, 0.10]
example_size: 100
