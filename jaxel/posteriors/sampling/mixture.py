"""Mixtures of multivariate t distributions: the proposals that draws come from."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtri

from jaxel._checks import Floats

GAUSSIAN = 1e7  # degrees of freedom at which a t distribution is normal, for any use here
# Degrees of freedom for tails heavier than any posterior's, which fall exponentially in the logits.
HEAVY = 3.0

_MOST_COMPONENTS = 16
_EM_STEPS = 25


class Mixture(NamedTuple):
    shares: Floats  # (components,)
    centres: Floats  # (components, dimensions)
    scales: Floats  # (components, dimensions, dimensions): square roots of the scatter matrices
    freedom: Floats  # (components,)

    @classmethod
    def single(cls, centre: Floats, scale: Floats, freedom: float = GAUSSIAN) -> "Mixture":
        return cls(np.ones(1), centre[None], scale[None], np.array([freedom]))

    @property
    def dimensions(self) -> int:
        return self.centres.shape[1]

    def with_tails(self, freedom: float) -> "Mixture":
        return self._replace(freedom=np.full(len(self.shares), freedom))

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `share` of the mass given to `other`."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(shares, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))

    def transform(self, uniforms: Floats) -> Floats:
        """One draw for each row of dimensions + 2 uniform numbers."""
        uniforms = np.clip(uniforms, 1e-16, 1 - 1e-16)
        which = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms[:, 0])
        half = self.freedom[which] / 2
        draws = ndtri(uniforms[:, 1:-1])
        draws *= np.sqrt(half / gammaincinv(half, uniforms[:, -1]))[:, None]
        for component, (centre, scale) in enumerate(zip(self.centres, self.scales, strict=True)):
            draws[which == component] = centre + draws[which == component] @ scale.T
        return draws

    def sample(self, size: int, generator: np.random.Generator) -> Floats:
        return self.transform(generator.random((size, self.dimensions + 2)))

    def log_density(self, points: Floats) -> Floats:
        terms = self._terms(points)[0]
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))

    def _terms(self, points: Floats) -> tuple[Floats, Floats]:
        """Each component's weighted log density and squared distance, as (components, points)."""
        distances = np.array(
            [
                np.square(whiten @ (points - centre).T).sum(axis=0)
                for centre, whiten in zip(self.centres, np.linalg.inv(self.scales), strict=True)
            ]
        )
        power = (self.freedom + self.dimensions) / 2
        constants = (
            np.log(self.shares)
            + gammaln(power)
            - gammaln(self.freedom / 2)
            - self.dimensions / 2 * np.log(np.pi * self.freedom)
            - np.linalg.slogdet(self.scales)[1]
        )
        falls = power[:, None] * np.log1p(distances / self.freedom[:, None])
        return constants[:, None] - falls, distances


def body_freedom(dimensions: int) -> float:
    """Degrees of freedom for mildly heavy tails.

    They grow with the dimension, so that the tails cost about the same efficiency in any dimension.
    """
    return 8.0 + 2 * dimensions


def weights_from_logs(log_weights: Floats) -> Floats:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: Floats) -> float:
    """Kish's effective sample size."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.square(weights_from_logs(log_weights)).sum())


def greatest_power(log_weights: Floats, size: float, most: float = 1.0) -> float:
    """The greatest power of the weights, up to `most`, that keeps an effective size of `size`.

    `size` is first cut to 90% of the number of positive weights.
    """
    finite = log_weights[np.isfinite(log_weights)]
    size = min(size, 0.9 * len(finite))
    if effective_size(most * finite) >= size:
        return most
    low, high = np.log(most) - 80, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        enough = effective_size(np.exp(middle) * finite) >= size
        low, high = (middle, high) if enough else (low, middle)
    return float(np.exp(low))


def centre_and_scale(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean, and a square root of the covariance that keeps the precision of a thin ridge."""
    centre = weights @ points
    rows = np.sqrt(weights)[:, None] * (points - centre)
    axes, lengths, _ = np.linalg.svd(
        np.asarray(np.linalg.qr(rows, mode="r")).T, full_matrices=False
    )
    return centre, axes * np.maximum(lengths, 1e-15)


def fit_mixture(points: Floats, weights: Floats, generator: np.random.Generator) -> Mixture:
    """Fit a t mixture to weighted points by EM, with more components for a larger sample.

    One wide, heavy-tailed component is then blended in, to cover whatever the fit has missed.
    """
    points, weights = points[weights > 0], weights[weights > 0]
    size, dimensions = 1 / (weights @ weights), points.shape[1]
    count = int(np.clip(size / (30 + 1.5 * dimensions * (dimensions + 3)), 1, _MOST_COMPONENTS))
    centre, scale = centre_and_scale(points, weights)
    white = np.asarray(np.linalg.solve(scale, (points - centre).T).T, dtype=np.float64)
    freedom, pull = body_freedom(dimensions), (dimensions + 2) / size

    mixture = Mixture(
        np.full(count, 1 / count),
        0.7 * white[generator.choice(len(white), count, replace=False, p=weights)],
        np.tile(np.eye(dimensions), (count, 1, 1)),
        np.full(count, freedom),
    )
    for _ in range(_EM_STEPS):
        terms, distances = mixture._terms(white)
        owned = np.exp(terms - terms.max(axis=0))
        owned *= weights / owned.sum(axis=0)
        shares = owned.sum(axis=1) + pull / 100
        owned *= (freedom + dimensions) / (freedom + distances)
        centres = owned @ white / (owned.sum(axis=1, keepdims=True) + pull / 100)
        scatters = np.array(
            [(mine * (white - c).T) @ (white - c) for mine, c in zip(owned, centres, strict=True)]
        )
        # Pull each component's scatter matrix toward the pooled one, so that no component collapses
        # onto a few heavily weighted draws.
        pooled = scatters.sum(axis=0) + 1e-10 * np.eye(dimensions)
        # The pull fades fast as a component gains mass, so a fit to a curved ridge stays thin.
        pulls = (pull * (3 * pull / (shares + 3 * pull)) ** 3)[:, None, None]
        scatters = (scatters + pulls * pooled) / (shares[:, None, None] + pulls)
        mixture = Mixture(
            shares / shares.sum(), centres, np.linalg.cholesky(scatters), mixture.freedom
        )
    mixture = mixture._replace(
        centres=centre + mixture.centres @ scale.T, scales=1.03 * scale @ mixture.scales
    )
    return mixture.blended(Mixture.single(centre, 1.1 * scale, HEAVY), 0.15)


def widened(fit: Mixture) -> Mixture:
    """Widen a variational fit into a proposal. The fit is too narrow, above all in its tails."""
    body = fit._replace(scales=1.1 * fit.scales)
    return body.with_tails(body_freedom(fit.dimensions)).blended(body.with_tails(HEAVY), 0.3)
