sizes: [16, 64, 256, 1024]
true_value_points: 250000
