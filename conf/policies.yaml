defaults:
  - policies_schema
  - run
  - environment: paper
  - policy: with_oracle
  - preset: paper
  - _self_
  - launcher: local

out: outputs/policies
replicates: ${oc.select:preset.replicates,30}  # other learning seeds
learning_seed: 0
true_value_points: ${preset.true_value_points}
spread_points: ${oc.select:preset.spread_points,100000}
shard_size: 5
