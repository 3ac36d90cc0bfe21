defaults:
  - approximation_schema
  - run
  - _self_
  - launcher: local

out: outputs/approximation
replicates: 3
shard_size: 1           # a replicate is a whole table of posteriors
seed: 0
policy_counts: [2, 3, 5]
sizes: [14, 118, 1024]
effective_size: 3000    # of the corrected draws under test
reference_size: 10000   # of the reference, past two policies
