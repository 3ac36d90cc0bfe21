# A stochastic and a deterministic policy, for any environment that has features(context).
baseline:
  _target_: jaxel.simulation.RidgeLearner
  size: 4096
  temperature: 0.5
new:
  _target_: jaxel.simulation.RidgeLearner
  size: 4096
  temperature: 0.0
