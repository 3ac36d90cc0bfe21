method: grid  # exact solves every grid point
grid_size: 10000
joint_grid_size: 1000000
sub_support: 0.9999  # null keeps the tails
