# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.NullTrial
arms: 2
segments: 1
rate: 0.2
