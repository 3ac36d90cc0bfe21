"""What is built on a posterior: diagnostics, sensitivity, learning and other estimators."""
