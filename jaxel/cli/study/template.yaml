# jaxel study template [--multirun environment.scale=0.2,1]
defaults:
  - coverage
  - override environment: custom
  - override policy: custom
  - _self_

out: outputs/template
replicates: 200
sizes: [16, 64, 256]
levels: [0.95]
environment:
  _target_: template.Coins
  scale: 1.0
  explore: 0.5
policy:
  greedy:
    _target_: template.Greedy
methods:
  hpd:
    beta: null  # the flat prior; [0.5, 0.5] is Jeffreys's
  # hoeffding:
  #   _target_: template.Hoeffding
