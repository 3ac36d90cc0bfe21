"""The posterior of any function of the targets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxel._checks import Floats, as_floats
from jaxel.errors import InputError
from jaxel.posteriors.draws import DrawsPosterior, SamplerReport
from jaxel.posteriors.empirical import Empirical
from jaxel.posteriors.priors import called_on_targets
from jaxel.pure.mesh import midpoints

# A function of a grid posterior is represented by this many of its quantiles, used as equally
# weighted draws.
_QUANTILES = 2**16
# The effective size reported for those quantiles. It exceeds their number, because evenly spaced
# quantiles are far more accurate than as many random draws.
_EFFECTIVE_SIZE = 1e6


def transformed(posterior: Any, function: Callable[..., Any], name: str) -> DrawsPosterior:
    if not callable(function):
        raise InputError(f"function is {function!r}. Give one that takes one array a target.")
    points, weights = posterior._weighted_points()
    possible = weights > 0
    found = called_on_targets(function, list(points[possible].T), "The function")
    if found.dtype == bool:
        raise InputError("The function returned true or false. Give it to probability(...).")
    values = np.zeros(weights.shape)
    values[possible] = as_floats(found, "The function's result")
    if not np.isfinite(values).all():
        place = points[~np.isfinite(values)][0]
        raise InputError(
            f"The function is not finite at {place.tolist()}, which the posterior allows. Give "
            "one that is, or rule such values out in the prior."
        )
    if isinstance(posterior, DrawsPosterior):
        return DrawsPosterior(values[..., None], weights, (name,), posterior.sampler, np.empty(0))
    return _of_quantiles(values, weights, name)


def _of_quantiles(values: Floats, weights: Floats, name: str) -> DrawsPosterior:
    shares = midpoints(np.linspace(0, 1, _QUANTILES + 1))
    draws = Empirical(values, weights, _EFFECTIVE_SIZE).quantile(shares)[None, :, None]
    sampler = SamplerReport("quadrature", _EFFECTIVE_SIZE, pareto_k=0.0)
    equal = np.full((1, _QUANTILES), 1 / _QUANTILES)
    return DrawsPosterior(draws, equal, (name,), sampler, np.empty(0))
