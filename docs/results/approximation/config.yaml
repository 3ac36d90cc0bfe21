# format_version: 1
replicates: 3
workers: null
shard_size: 1
policy_counts:
- 2
- 3
- 5
sizes:
- 14
- 118
- 1024
effective_size: 3000
reference_size: 10000
seed: 0
