# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.ClickLog
rate: 0.005
lift: 0.0
max_weight: 200.0
