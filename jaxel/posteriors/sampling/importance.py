"""Importance sampling against the exact likelihood, in independent quasi-random streams."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.posteriors.sampling.mixture import (
    Mixture,
    effective_size,
    fit_mixture,
    greatest_power,
    weights_from_logs,
)

STREAMS = 32
WORST_PARETO_K = 0.7  # the limit given by Vehtari, Simpson, Gelman, Yao and Gabry (2024)

_MOST_ROUNDS = 14
_MOST_NARROWINGS = 100
_GOOD_EFFICIENCY = 0.6


class Draws(NamedTuple):
    """Draws indexed by (group, draw). A group is one Sobol sequence or one Markov chain.

    The groups are independent, but the draws within a group need not be.
    """

    logits: Floats
    log_density: Floats
    log_weights: Floats


class Streams:
    """Draws from one proposal, made in independent "streams": scrambled Sobol sequences.

    The spread between the streams gives the standard errors.
    """

    def __init__(
        self,
        density: Callable[[Floats], Floats],
        proposal: Mixture,
        generator: np.random.Generator,
    ) -> None:
        from scipy.stats.qmc import Sobol

        self.proposal, self._density = proposal, density
        size = proposal.dimensions
        self._sequences = [Sobol(size + 2, rng=child) for child in generator.spawn(STREAMS)]
        self.sample = Draws(np.empty((STREAMS, 0, size)), *np.empty((2, STREAMS, 0)))

    def extend(self, count: float) -> "Streams":
        """Add at least `count` draws. Each stream adds a power of two, for Sobol's balance."""
        each = 2 ** int(np.ceil(np.log2(max(count / STREAMS, 1))))
        logits = self.proposal.transform(np.vstack([s.random(each) for s in self._sequences]))
        proposed = self.proposal.log_density(logits)
        # Points are solved in blocks, and a block takes as long as its slowest point. So sort the
        # draws by proposal density, which puts the slow, outlying ones together.
        order, values = np.argsort(proposed), np.empty(len(logits))
        values[order] = self._density(logits[order])
        self.sample = Draws(
            *(
                np.concatenate([old, new.reshape(STREAMS, each, *new.shape[1:])], axis=1)
                for old, new in zip(self.sample, (logits, values, values - proposed), strict=True)
            )
        )
        return self

    @property
    def count(self) -> int:
        return self.sample.log_weights.size

    @property
    def effective_size(self) -> float:
        return effective_size(self.sample.log_weights)

    @property
    def efficiency(self) -> float:
        return self.effective_size / self.count

    @property
    def pareto_k(self) -> float:
        """The shape of the weights' upper tail. Past 0.7, their averages cannot be trusted."""
        return pareto_shape(self.sample.log_weights[np.isfinite(self.sample.log_weights)])


@np.errstate(all="ignore")
def pareto_shape(log_weights: Floats) -> float:
    """The k of a generalised Pareto fit to the largest weights, by Zhang and Stephens (2009).

    ArviZ computes the same k, but importing it takes longer than a small posterior and can load
    JAX.
    """
    if (count := len(log_weights)) < 100:
        return np.inf
    size = int(min(3 * count**0.5, count / 5))
    threshold, *largest = np.exp(np.sort(log_weights)[-size - 1 :] - log_weights.max())
    excess = np.array(largest) - threshold

    def shape_at(rate: Any) -> Floats:
        """The maximum-likelihood shape k, given that −k / scale equals `rate`."""
        return np.log1p(-np.multiply.outer(rate, excess)).mean(axis=-1)

    # Average the candidate rates, which are quantiles of Zhang and Stephens's prior, each weighed
    # by its profile likelihood.
    nodes, quartile = 30 + int(size**0.5), excess[(size + 2) // 4 - 1]
    levels = (np.arange(nodes) + 0.5) / nodes
    rates = 1 / excess[-1] + (1 - levels**-0.5) / (3 * quartile)
    shapes = shape_at(rates)
    fitted = shape_at(weights_from_logs(size * (np.log(-rates / shapes) - shapes)) @ rates)
    # Shrink k toward ½ with the weight of ten draws, as Vehtari et al. do.
    shrunk = (size * fitted + 5) / (size + 10)
    return np.inf if np.isnan(shrunk) else float(shrunk)


def adapt(
    earlier: list[Streams], cover: Mixture | None, wanted: int, generator: np.random.Generator
) -> None:
    """Append rounds of draws to `earlier`, each from a proposal fitted to the rounds before it.

    The rounds end once the proposal is efficient or has stopped improving, or after `_MOST_ROUNDS`.
    `cover` is blended into every proposal, so that no mode that it holds is lost.
    """
    size = earlier[0].proposal.dimensions
    for _ in range(_MOST_ROUNDS):
        earlier.append(refitted(earlier, cover, generator).extend(1024 * (1 + size // 6)))
        last, best_before = earlier[-1], max(streams.efficiency for streams in earlier[:-1])
        spent = sum(streams.count for streams in earlier)
        # Adapting has stalled if the efficiency has levelled off, and the rounds so far have cost
        # over an eighth of the draws that `wanted` needs at this efficiency.
        stalled = last.efficiency < 1.15 * best_before and spent * last.efficiency > wanted / 8
        if last.efficiency > _GOOD_EFFICIENCY or (stalled and last.efficiency > 0.1):
            return


def close_in(wide: Streams, generator: np.random.Generator) -> list[Streams]:
    """Narrow a wide proposal down to a log-concave density, however small or thin that is.

    Returns the last two rounds of draws, or the only one.
    """
    count = 1024 * (1 + wide.proposal.dimensions // 6)
    rounds = [wide.extend(count)]
    while rounds[-1].efficiency < 0.1 and len(rounds) < _MOST_NARROWINGS:
        rounds.append(refitted(rounds[-2:], None, generator).extend(count))
    return rounds[-2:]


def refitted(
    earlier: list[Streams], cover: Mixture | None, generator: np.random.Generator
) -> Streams:
    """New, empty streams, whose proposal is fitted to the draws of the latest `earlier` rounds.

    Those draws are weighed as if they came from the mixture of all those rounds' proposals.
    """
    size, recent = earlier[0].proposal.dimensions, earlier[-8:]
    logits = np.vstack([streams.sample.logits.reshape(-1, size) for streams in recent])
    values = np.concatenate([streams.sample.log_density.ravel() for streams in recent])
    logits, values = logits[np.isfinite(values)], values[np.isfinite(values)]
    proposal = earlier[-1].proposal
    if len(values) > 4 * size:
        pooled = [np.log(s.count) + s.proposal.log_density(logits) for s in recent]
        log_weights = values - np.logaddexp.reduce(pooled)
        # If a few draws hold most of the weight, flatten the weights by a power below 1. The new
        # proposal then moves only part of the way toward the posterior.
        power = greatest_power(log_weights, 40 + 15 * size)
        proposal = fit_mixture(logits, weights_from_logs(power * log_weights), generator)
        if cover is not None:
            proposal = proposal.blended(cover, 0.1)
    return Streams(earlier[0]._density, proposal, generator)
