"""Speed and accuracy figures. `make bench` runs them all."""
