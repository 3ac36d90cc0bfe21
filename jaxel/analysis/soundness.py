"""What weights and rewards alone can show to be wrong, or too thin to answer from."""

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
    """A mean weight that no events within the bound could bring to 1."""
    for name, weights in zip(data.names, data.weights.T, strict=True):
        mean = np.average(weights, weights=data.counts)
        variance = np.average((weights - mean) ** 2, weights=data.counts)
        # Solving is slow, so test only a mean weight that is over two standard errors from 1.
        if not data._is_fitted and (mean - 1) ** 2 * data.events > 4 * variance:
            one = data.select(name)
            if evidence := implausible_weight(one, mle(one).log_likelihood):
                yield "weights", evidence


def too_few_units(data: BanditData, is_fitted: bool = False) -> Iterator[Finding]:
    """Too few clusters or effective events. `is_fitted`: propensities are yet to be estimated."""
    if data.clusters is not None:
        share = np.bincount(data.clusters, data.counts).max() / data.events
        found = f"There are only {data._units:.0f} clusters, fewer than {FEWEST_CLUSTERS}"
        if data._units >= FEWEST_CLUSTERS:
            found = f"One cluster holds {share:.0%} of the events" * bool(share > 1 / 3)
        if data._units < _FEWEST_UNITS:  # a pair's moment equations would leave no variation at all
            raise InputError(f"{found}. Even --assume size needs {_FEWEST_UNITS}.")
        if found:
            advice = "More clusters would help; more events in each would not."
            yield "size", f"{found}, so the log shows too little of how clusters vary. {advice}"
    # Where nothing bounds what was not seen, an interval is only as good as the variance seen.
    for name in data.names if data.observed_range or data._is_fitted or is_fitted else ():
        one = data.select(name)
        if not data._is_fitted:  # a known bound allows for uneven weights, so only units count
            one = one._with(weights=1.0 * (one.weights != 0), weight_bounds=(0, 2))
        if 0 < (size := effective_size(one)) < _FEWEST_UNITS:
            evidence = (
                f"The value of {name!r} rests on about {format_number(size, 2)} {data._unit}(s). "
                "Without a known reward range and known propensities, nothing allows for larger "
                "ones than those seen. Give them, or log more."
            )
            yield "size", evidence
