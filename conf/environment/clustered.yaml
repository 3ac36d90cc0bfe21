# Draws tables, so it is for the calibration study alone.
_target_: jaxel.simulation.RandomisedTrial
rewards: binary  # or normal, or lognormal
effect: 0.2
cluster_size: 6  # the median; null for no clusters
skew: 1.0
correlation: 0.4
by_cluster: false
explained: 0.0
