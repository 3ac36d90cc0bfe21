# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: approximation
replicates: 3
workers: 1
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
