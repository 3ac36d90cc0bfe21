"""Draws from the posterior of any number of targets."""
