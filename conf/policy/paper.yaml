# The paper's Table 1. optimism, sharpness and top are its m, s and K′.
baseline:
  _target_: jaxel.simulation.UpperBoundLearner
  size: 256
  optimism: 1.0
  sharpness: 2.0
  top: 3
new:
  _target_: jaxel.simulation.UpperBoundLearner
  size: 1024
  optimism: 1.0
  sharpness: 1.0
  top: 1
