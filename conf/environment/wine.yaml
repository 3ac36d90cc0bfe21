_target_: jaxel.simulation.bundled_bandit
name: wine
epsilon: 0.2
training_share: 0.5
split_seed: 0
