"""The posterior as a density on all of ℝᵈ, where the samplers work.

Each target is replaced by a logit: that of its position in its range, from 0 at the lower end to 1
at the upper.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from jaxel._checks import Floats
from jaxel.bandits.contrasts import Targets, picks_policies
from jaxel.bandits.data import Atoms
from jaxel.bandits.surface import Surface
from jaxel.errors import InputError
from jaxel.posteriors.priors import Prior, called_on_targets

_NEAREST_TO_AN_END = 1e-12
# A weight bound within this distance of 1 counts as tight. Two policies with tight bounds have
# values that lie close together, so `Ranges` may nest their ranges.
_NARROW = 0.6


class Ranges(NamedTuple):
    """Each target's range, for rewards on [0, 1], and the map between points and their logits.

    Arrays of points and of logits have the targets on their last axis.

    Tight weight bounds leave only a thin band of attainable values. `around` may then "nest" the
    ranges: the targets are taken from the tightest bounds to the loosest, and each one's range is
    what the values of those before it allow, by the limits in `pure.box`.
    """

    low: Floats
    width: Floats
    reach: Floats  # past ± this logit, rounding cannot tell a point from the end of its range
    bounds: Floats | None = None  # each target's weight bounds if the ranges are nested, else None

    @classmethod
    def around(cls, surface: Surface, targets: Targets, prior: Prior | None = None) -> "Ranges":
        """The attainable ranges, cut to the prior's support if it has a factor for each target."""
        ends = surface.ranges()
        if prior is not None and prior.factors:
            ends = np.array([_allowed_range(prior, targets, *pair) for pair in enumerate(ends)])
        width = ends[:, 1] - ends[:, 0]
        nearest = _NEAREST_TO_AN_END * np.maximum(1, np.abs(targets.offset / targets.scale))
        bounds = targets.matrix @ surface.atoms.bounds
        # Nest the ranges only under a flat prior. A prior's support, and the power laws by which
        # `Density` continues it at the ends, need ranges that do not depend on other targets.
        nested = picks_policies(targets.matrix) and prior is None
        # The limits in `pure.box` hold for plain weights and rewards, and not for `Scores`.
        nested = nested and isinstance(surface.atoms, Atoms)
        nested = nested and (abs(bounds - 1).min(axis=1) < _NARROW).sum() > 1
        reach = -logit(np.minimum(nearest / width, 0.01))
        return cls(ends[:, 0], width, reach, bounds if nested else None)

    def points(self, logits: Floats) -> Floats:
        shares = expit(logits)
        low, width = self._spans(shares)
        return low + width * shares

    def resolved(self, logits: Floats) -> Floats:
        return np.clip(logits, -self.reach, self.reach)

    def logits(self, points: Floats) -> Floats:
        """The logits of `points`. A point outside the ranges is first moved to the nearest end."""
        low, width = self._spans(points, are_shares=False)
        return self.resolved(logit(np.clip((points - low) / width, 0, 1)))

    def log_stretch(self, logits: Floats) -> Floats:
        """log d(point)/d(logit), for each target."""
        width = self._spans(expit(logits))[1]
        return np.log(width) - np.abs(logits) - 2 * np.log1p(np.exp(-np.abs(logits)))

    def derivatives(self, logits: Floats) -> tuple[Floats, Floats]:
        """Two derivatives in the logits: of the point, and of the sum of the ranges' log widths.

        The first has the shape (..., logits, targets). The second is 0 unless ranges are nested.
        """
        # Complex-step differentiation subtracts nothing, so it stays exact however narrow a nested
        # range is.
        shares = 1 / (1 + np.exp(-logits[..., None, :] - 1e-30j * np.eye(logits.shape[-1])))
        low, width = self._spans(shares)
        growth = np.log(width + 0 * shares).sum(axis=-1)
        return 1e30 * (low + width * shares).imag, 1e30 * growth.imag

    def shrinking(self, logits: Floats) -> Floats:
        """The part of the gradient of `log_stretch` that comes from the logistic function."""
        return -np.tanh(logits / 2)

    def _spans(self, given: Any, are_shares: bool = True) -> tuple[Any, Any]:
        if self.bounds is None:
            return self.low, self.width
        low, width, least, most = np.empty_like(given), np.empty_like(given), 0.0, 1.0
        for j in np.argsort(abs(self.bounds - 1).min(axis=1), kind="stable"):
            light, heavy = np.maximum(self.bounds[j], 1e-100)
            low[..., j] = start = np.maximum(least * light, 1 - (1 - least) * heavy)
            end = np.minimum(most * heavy, 1 - (1 - most) * light)
            width[..., j] = span = np.maximum(end - start, 1e-100)
            value = start + span * given[..., j] if are_shares else given[..., j]
            value = np.minimum(np.maximum(value, start), end)
            least = np.maximum(least, np.maximum(value / heavy, 1 - (1 - value) / light))
            most = np.minimum(most, np.minimum(value / light, 1 - (1 - value) / heavy))
        return low, width


class Straight(Ranges):
    """No transform: the "logits" are the targets themselves, so a thin ridge stays straight."""

    def points(self, logits: Floats) -> Floats:
        return logits

    logits = resolved = points  # type: ignore[assignment]

    def log_stretch(self, logits: Floats) -> Floats:
        return 0 * logits

    shrinking = log_stretch

    def derivatives(self, logits: Floats) -> tuple[Floats, Floats]:
        return np.eye(logits.shape[-1]) + 0 * logits[..., None], 0 * logits


class Density:
    """The log posterior of the logits, up to a constant, with the likelihood solved exactly.

    Past `ranges.reach`, rounding hides the distance to the end of the range, so the prior and the
    likelihood are continued as power laws. That keeps the mass of a prior that is infinite there.
    """

    def __init__(self, surface: Surface, ranges: Ranges, prior: Prior | None) -> None:
        self.surface, self.ranges, self.prior = surface, ranges, prior
        self.solves = 0
        # The log densities returned so far that are only upper bounds, as their solves failed.
        self.upper_bounds: list[float] = []

    def __call__(self, logits: Floats) -> Floats:
        return self._evaluate(logits)[0]

    def with_gradient(self, logits: Floats) -> tuple[Floats, Floats]:
        """The log density and its gradient. The gradient means nothing where the density is 0."""
        values, gradient = self._evaluate(logits)
        return values, gradient + self._prior_gradient(logits) + self.ranges.shrinking(logits)

    def allows(self, logits: Floats) -> np.ndarray:
        """Whether the density is positive, mostly without a solve."""
        points = self.ranges.points(self.ranges.resolved(logits))
        return np.isfinite(self.log_prior(logits)) & self.surface.attainable(points.T)

    def log_prior(self, logits: Floats) -> Floats:
        if self.prior is None:
            return np.zeros(len(logits))
        near = self.ranges.resolved(logits)
        values = self.prior(*self.ranges.points(near).T)
        rows, columns = np.nonzero((logits != near) & np.isfinite(values)[:, None])
        if len(rows):
            inward = near[rows]
            inward[np.arange(len(rows)), columns] -= np.sign(logits[rows, columns])
            powers = values[rows] - self.prior(*self.ranges.points(inward).T)
            beyond = np.abs(logits - near)[rows, columns]
            np.add.at(values, rows, np.where(np.isfinite(powers), powers, 0) * beyond)
        return values

    def _evaluate(self, logits: Floats) -> tuple[Floats, Floats]:
        """The log density, and its gradient without the terms that `with_gradient` adds."""
        near = self.ranges.resolved(logits)
        points = self.ranges.points(near).T
        values, gradient = self.log_prior(logits), np.zeros_like(logits)
        likelihood = np.full(len(logits), -np.inf)
        kept = np.flatnonzero(np.isfinite(values))
        likelihood[kept], slopes, unsettled = self.surface.solve(points[:, kept])
        self.solves += int(np.isfinite(likelihood).sum())
        jacobian, growth = self.ranges.derivatives(near)
        gradient[kept] = np.einsum("pij,jp->pi", jacobian[kept], np.nan_to_num(slopes))
        likelihood += np.minimum(gradient * (logits - near), 0).sum(axis=1)
        values += likelihood + self.ranges.log_stretch(logits).sum(axis=1)
        self.upper_bounds += values[kept[unsettled]].tolist()
        return values, gradient + growth

    def _prior_gradient(self, logits: Floats) -> Floats:
        """The log prior's gradient by central differences, or 0 where the prior jumps to zero."""
        if self.prior is None:
            return np.zeros_like(logits)
        count, size = logits.shape
        rounding = 1e-4 * np.exp(np.abs(self.ranges.resolved(logits)) - self.ranges.reach)
        steps = np.cbrt(rounding)
        moved = logits[:, None] + np.multiply.outer([1, -1], steps[:, None] * np.eye(size))
        after, before = self.log_prior(moved.reshape(-1, size)).reshape(2, count, size)
        with np.errstate(invalid="ignore"):
            slopes = (after - before) / (2 * steps)
        return np.where(np.isfinite(slopes), slopes, 0)


def _allowed_range(prior: Prior, targets: Targets, target: int, ends: Floats) -> Floats:
    """Narrow the range `ends` to the outermost points where this target's prior is not zero."""
    factor: Any = (prior.factors or [])[target]
    if factor is None:
        return ends

    def allowed(points: Floats) -> np.ndarray:
        column = targets.offset[target] + targets.scale[target] * points
        return called_on_targets(factor.logpdf, [column], "prior") != -np.inf

    low, high = ends
    marks = np.clip(np.nan_to_num(prior.landmarks(target), nan=low), low, high)
    probes = np.union1d(np.linspace(low, high, 2**14 + 1), marks)
    found = []
    for points in (probes, probes[::-1]):
        for _ in range(8):
            first = int(allowed(points).argmax())
            edge = points[first]
            if not first:
                break
            points = np.linspace(points[first - 1], edge, 257)
        found.append(edge)
    if not allowed(probes).any() or not found[0] < found[1]:
        raise InputError(
            f"prior is zero at every value that {targets.names[target]!r} can have. Widen it."
        )
    return np.array(found)
