"""A policy's value as a ratio of two sums: a total over its denominator, or a weighted mean.

A row is one unit, with an importance weight w, a reward r, a denominator d and a sample weight s.
The value is v = Σ s·w·d·r / Σ s·w·d. The action may change d, so w·d need not have a known mean,
and cannot serve as a control variate as w does. Each unit therefore contributes the ratio's
linearisation, v + s·w·d·(r − v) / mean(s·w·d).
"""

from dataclasses import replace

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.trials.trial import Fitted, Trial


def fit_ratio(trial: Trial, denominators: Floats, sample_weights: Floats) -> Fitted:
    data = trial.data
    sizes = data.counts * sample_weights
    if not sizes @ denominators > 0:
        raise InputError(
            "Every denominator or sample weight is 0, which leaves nothing to average."
        )
    # Fit the models to d·(r − pooled): a unit's total, less what the overall ratio predicts for it.
    # The variance of the estimate comes from that difference.
    pooled = np.average(data.rewards, weights=sizes * denominators)
    excess = denominators * (data.rewards - pooled)
    usual = pooled * np.average(denominators, weights=sizes)
    fitted = replace(
        trial,
        data=data._with(rewards=excess, reward_range=(excess.min() - 1e-9, excess.max() + 1e-9)),
        predictions={action: column - usual for action, column in trial.predictions.items()},
    ).fit()
    data = data._with(fitted.rows, counts=fitted.data.counts)
    denominators, sample_weights = denominators[fitted.rows], sample_weights[fitted.rows]
    weights = fitted.data.weights * (sample_weights * denominators)[:, None]
    controls = np.zeros(weights.shape)
    if fitted.data.predictions and (trial.covariates or trial.predictions):
        logged, expected = fitted.data.predictions
        controls = (fitted.data.weights * logged - expected) * sample_weights[:, None]
    means = data.counts @ weights / data.events
    if not means.all():
        raise InputError(f"No row counts for {data.names[means.argmin()]!r}, so it has no ratio.")
    weights, controls = weights / means, controls / means
    values = data.counts @ (weights * data.rewards[:, None] - controls) / data.events
    ratio = data._with(
        weights=weights,
        weight_bounds=[(0, max(heaviest, 1.001)) for heaviest in weights.max(axis=0)],
        predictions=(values + 0 * controls, values - controls),
        estimated_propensities=trial.estimate,
    )
    ratio._is_ratio = True
    return fitted._replace(data=ratio)
