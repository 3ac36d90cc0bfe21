# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.MatchedTrial
rewards: normal  # or binary, or lognormal
effect: 0.2
per_arm: 1  # a site's events in each arm; 1 is matched pairs
correlation: 0.8
