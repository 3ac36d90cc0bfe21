# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.ConfoundedTrial
wrong: neither  # or propensity, reward, both
effect: 0.5
