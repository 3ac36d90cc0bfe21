# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.GreedyLog
rate: 0.5
value: 0.83
actions: 10
max_weight: 10.0
