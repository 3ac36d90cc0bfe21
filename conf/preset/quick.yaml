# Enough to see that a study runs, and too little to report.
replicates: 20
sizes: [14, 118]
true_value_points: 50000
spread_points: 5000
