defaults:
  - paper
  - _self_

_target_: jaxel.simulation.SoftmaxBandit
temperature: 0.5
