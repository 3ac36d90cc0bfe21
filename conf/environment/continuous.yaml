defaults:
  - paper
  - _self_

_target_: jaxel.simulation.ContinuousBandit
