defaults:
  - paper
  - _self_

_target_: jaxel.simulation.EpsilonGreedyBandit
epsilon: 0.2
