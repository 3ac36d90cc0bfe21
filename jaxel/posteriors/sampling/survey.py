"""Find a prior's modes and ridges near the likelihood, which one variational fit would miss."""

from typing import NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError
from jaxel.posteriors.sampling.chains import temper
from jaxel.posteriors.sampling.importance import Streams
from jaxel.posteriors.sampling.logits import Density
from jaxel.posteriors.sampling.mixture import (
    HEAVY,
    Mixture,
    centre_and_scale,
    effective_size,
    fit_mixture,
    greatest_power,
    weights_from_logs,
    widened,
)

_PARTICLES = 2048
_MOST_TRIES = 2**19
_FEWEST_DRAWS = 100


class Survey(NamedTuple):
    start: Mixture  # where the variational fit starts
    cover: Mixture  # blended into every proposal, so that no mode found here is lost
    # The next three fields are a rough sample of the posterior. That sample is not drawn from the
    # importance sampler's proposals, so it can check them.
    logits: Floats
    log_density: Floats
    log_weights: Floats

    def missed_by(self, streams: Streams) -> float:
        """Estimate the posterior mass that the proposal of `streams` seldom reaches.

        A place counts as missed if one draw there would weigh more than a twentieth of all the
        draws made.
        """
        if effective_size(self.log_weights) < _FEWEST_DRAWS:
            return 0.0
        total = np.logaddexp.reduce(streams.sample.log_weights, axis=None)
        heavy = self.log_density - streams.proposal.log_density(self.logits) > total - np.log(20)
        return float(weights_from_logs(self.log_weights)[heavy].sum())


def survey_prior(density: Density, flat_fit: Mixture, generator: np.random.Generator) -> Survey:
    """Draw a rough sample of the posterior, by tempering toward prior × approximate likelihood.

    The approximation is a heavy-tailed version of `flat_fit`, the fit under a flat prior, so the
    tempering needs no solves. The exact likelihood is solved only at the final particles.
    """
    size = flat_fit.dimensions
    everywhere = Mixture.single(np.zeros(size), 1.5 * np.eye(size), HEAVY)
    stand_in = widened(flat_fit).blended(everywhere, 1e-6)
    start = stand_in.blended(everywhere, 0.3)

    margin = 3 * np.linalg.norm(flat_fit.scales[0], axis=1)
    bulk, stretch = (
        (flat_fit.centres - margin, flat_fit.centres + margin),
        density.ranges.log_stretch,
    )

    def rough(logits: Floats) -> Floats:
        # Add the fall in log d(point)/d(logit) toward an end of the range, which `stand_in` lacks.
        # Otherwise a prior that is infinite at that end would attract every particle.
        shrunk = np.minimum(stretch(logits) - stretch(np.clip(logits, *bulk)), 0).sum(axis=1)
        return stand_in.log_density(logits) + shrunk + density.log_prior(logits)

    found = np.empty((0, size))
    for _ in range(_MOST_TRIES // _PARTICLES):
        draws = start.sample(_PARTICLES, generator)
        found = np.vstack([found, draws[np.isfinite(density.log_prior(draws))]])
        if len(found) >= _PARTICLES:
            break
    if len(found) > 4 * size:
        logits = temper(start, rough, np.resize(found, (_PARTICLES, size)), generator)
        values = density(logits)
        if np.isfinite(values).sum() > 4 * size:
            log_weights = values - rough(logits)
            power = greatest_power(log_weights, _PARTICLES / 4)
            weights = weights_from_logs(power * log_weights)
            return Survey(
                Mixture.single(logits[values.argmax()], centre_and_scale(logits, weights)[1]),
                fit_mixture(logits, weights, generator).blended(stand_in, 0.1),
                logits,
                values,
                log_weights,
            )
    raise InputError(
        "prior is zero at nearly every attainable point that was tried. Widen it, or give it as a "
        "list with one distribution a target, whose ranges can be found."
    )
