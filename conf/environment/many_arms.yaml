# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.ManyArms
arms: 10
rewards: binary  # or normal
model: good  # or none, useless
shared: 1.0
by_arm: 0.5
