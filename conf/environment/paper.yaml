_target_: jaxel.simulation.PaperBandit
arms: 10
dimension: 12
intercept: 0.0
slope: 3.0
