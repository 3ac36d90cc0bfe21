"""The classical point estimates, on the scale of the rewards as they were logged."""

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.data import BanditData


def ips(data: BanditData) -> Floats:
    """Inverse propensity scoring, Σ count × weight × reward / Σ count, for each policy.

    >>> ips(BanditData([0, 2, 2, 2], [1, 0, 1, 1], weight_bounds=(0, 2)))
    array([1.])
    """
    return (data.counts * data.rewards) @ data.weights / data.events


def snips(data: BanditData) -> Floats:
    """Self-normalised IPS: each policy's IPS over its mean weight, or NaN if that mean is ≤ 0."""
    mean_weights = data.counts @ data.weights / data.events
    undefined = np.full(data.policies, np.nan)
    return np.divide(ips(data), mean_weights, out=undefined, where=mean_weights > 0)
