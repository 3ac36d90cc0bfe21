# format_version: 1
defaults:
- run
- _self_
- launcher: local
study: learning
replicates: 20
workers: 1
shard_size: null
environment:
  _target_: jaxel.simulation.bundled_bandit
  name: digits
  epsilon: 0.2
  training_share: 0.5
  split_seed: 0
sizes:
- 250
- 1000
- 4000
held_out: 1000
steps: 200
learning_rate: 0.05
level: 0.95
seed: 0
