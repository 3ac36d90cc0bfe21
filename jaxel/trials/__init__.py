"""Fit reward and propensity models to a table of events with covariates, to make `BanditData`."""
