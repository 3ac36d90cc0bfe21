# A deterministic policy, for any environment that has features(context).
new:
  _target_: jaxel.simulation.RidgeLearner
  size: 4096
  temperature: 0.0
