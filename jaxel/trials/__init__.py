"""From a table of events with covariates to `BanditData`: folds, models and overlap."""
