"""Checks that need only weights and rewards: are the weights wrong, or is the log too small?"""

from collections.abc import Iterator

import numpy as np

from jaxel.analysis.diagnostics import effective_size, implausible_weight
from jaxel.bandits.data import BanditData
from jaxel.claims import Finding
from jaxel.display.tables import format_number
from jaxel.errors import InputError
from jaxel.inference import mle

FEWEST_CLUSTERS = 20
_FEWEST_UNITS = 5


def wrong_weights(data: BanditData) -> Iterator[Finding]:
    """Yield a finding for each policy whose mean weight is implausibly far from 1.

    The test allows for events that the log may have missed, up to the weight bound. Weights that
    were fitted to the log are not tested.
    """
    for name, weights in zip(data.names, data.weights.T, strict=True):
        mean = np.average(weights, weights=data.counts)
        variance = np.average((weights - mean) ** 2, weights=data.counts)
        # Solving is slow, so test only a mean weight that is over two standard errors from 1.
        if not data._is_fitted and (mean - 1) ** 2 * data.events > 4 * variance:
            one = data.select(name)
            if evidence := implausible_weight(one, mle(one).log_likelihood):
                yield "weights", evidence


def too_few_units(data: BanditData, is_fitted: bool = False) -> Iterator[Finding]:
    """Yield a finding for too few clusters, one dominant cluster, or too small an effective size.

    With fewer than `_FEWEST_UNITS` clusters, this raises an error instead.
    Pass `is_fitted=True` if the propensities are yet to be estimated, which `data` cannot show.
    """
    if data.clusters is not None:
        share = np.bincount(data.clusters, data.counts).max() / data.events
        found = f"There are only {data._units:.0f} clusters, fewer than {FEWEST_CLUSTERS}"
        if data._units >= FEWEST_CLUSTERS:
            found = f"One cluster holds {share:.0%} of the events" * bool(share > 1 / 3)
        # The user cannot override this limit. A pair of policies has four moment equations, so with
        # four clusters or fewer, the sample covariance of those equations would be singular.
        if data._units < _FEWEST_UNITS:
            raise InputError(f"{found}. Even --assume size needs {_FEWEST_UNITS}.")
        if found:
            advice = "More clusters would help; more events in each would not."
            yield "size", f"{found}, so the log shows too little of how clusters vary. {advice}"
    # With an observed reward range or fitted weights, no known bound limits the events that the log
    # missed. The interval then relies on the sample variance, which needs enough events.
    for name in data.names if data.observed_range or data._is_fitted or is_fitted else ():
        one = data.select(name)
        # Treat all nonzero weights as equal, unless they were fitted. A known weight bound already
        # protects against uneven weights, and with `is_fitted` the final weights are not yet known.
        if not data._is_fitted:
            one = one._with(weights=1.0 * (one.weights != 0), weight_bounds=(0, 2))
        if 0 < (size := effective_size(one)) < _FEWEST_UNITS:
            evidence = (
                f"The value of {name!r} rests on about {format_number(size, 2)} {data._unit}(s). "
                "Without a known reward range and known propensities, nothing allows for larger "
                "ones than those seen. Give them, or log more."
            )
            yield "size", evidence
