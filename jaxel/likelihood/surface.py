"""The log-likelihood of one data set, solved exactly at any number of points."""

from functools import reduce

import numpy as np

from jaxel._checks import Floats
from jaxel.data import Atoms
from jaxel.likelihood.batch import Solved, Table, cold, pick
from jaxel.likelihood.dual import policy_values
from jaxel.solver.problem import Iterate, Status
from jaxel.support import clearly_inside_and_outside, target_range

_POINTS_AT_ONCE = 2**17
_LEAST_FOR_ANCHORS = 1024
_POINTS_AN_ANCHOR = {1: 32, 2: 16}
# Loose enough for one Newton step from a good start, and an error under 1e-8.
_GRID_TOLERANCE = 1e-8


class Surface:
    """Points are (targets, points), for rewards on [0, 1]."""

    def __init__(self, atoms: Atoms, contrast: Floats) -> None:
        self.contrast = contrast
        self._table = Table([atoms])
        self._case = self._table.case(0, contrast)

    def solve(self, points: Floats, start: Iterate | None = None) -> Solved:
        """Solve at points that are known to be attainable. Failures are left in the status."""
        values = policy_values(points, self.contrast)
        if start and points.shape[1] >= _LEAST_FOR_ANCHORS:
            return self._table.solve(self._case, values, start, _GRID_TOLERANCE, budgets=(1, 2))
        return self._table.solve(self._case, values, start)

    def gradient(self, iterate: Iterate) -> Floats:
        """nτ."""
        return self._case.total * iterate.multipliers[-len(self.contrast) :]

    def attainable(self, points: Floats) -> np.ndarray:
        """Whether the likelihood is positive: in closed form, or else by a solve."""
        near = (np.abs(points) <= 2 * np.abs(self.contrast).sum(axis=1, keepdims=True)).all(axis=0)
        values = policy_values(np.where(near, points, 0), self.contrast)
        inside, outside = clearly_inside_and_outside(values, self._table.bounds)
        if len(values) > len(points):  # other policy values may give the same targets
            outside = np.zeros_like(outside)
        doubtful = np.flatnonzero(near & ~inside & ~outside)
        if len(doubtful):
            inside[doubtful] = ~self._table.unbounded(self._case, values[:, doubtful])
        return near & inside

    def log_likelihood(self, points: Floats) -> Floats:
        """Exact at every point: -inf where it is unattainable, and an error if a solve fails."""
        result = np.full(points.shape[1], -np.inf)
        for first in range(0, len(result), _POINTS_AT_ONCE):
            some = points[:, first : first + _POINTS_AT_ONCE]
            kept = np.flatnonzero(self.attainable(some))
            if len(kept):
                result[first + kept] = (
                    self.solve_warm(some.take(kept, axis=1)).checked().log_likelihood
                )
        return result

    def solve_warm(self, points: Floats) -> Solved:
        """Start many points from λ interpolated on a coarser lattice, itself solved this way."""
        targets, count = points.shape
        if count < _LEAST_FOR_ANCHORS or targets > 2:
            return self.solve(points)
        side = round((count / _POINTS_AN_ANCHOR[targets]) ** (1 / targets))
        low, spacing = points.min(axis=1)[:, None], np.ptp(points, axis=1)[:, None] / side
        anchors = low + spacing * (np.indices((side,) * targets).reshape(targets, -1) + 0.5)
        known = cold(sum(self.contrast.shape), anchors.shape[1])
        kept = np.flatnonzero(self.attainable(anchors))
        if len(kept):
            solved = self.solve_warm(anchors.take(kept, axis=1))
            good = solved.status == Status.CONVERGED
            for whole, part in zip(known, pick(solved.iterate, good), strict=True):
                whole[:, kept[good]] = part
        places = (points - low) / np.where(spacing > 0, spacing, 1) - 0.5
        # τ has poles at the ends of a target's range. Without them it is nearly linear.
        ends = target_range(self.contrast, self._table.bounds).T[..., None]
        known.multipliers[-targets:] *= (anchors - ends[0]) * (ends[1] - anchors)
        start = interpolated_start(known, (side,) * targets, places)
        start.multipliers[-targets:] /= np.maximum((points - ends[0]) * (ends[1] - points), 1e-9)
        return self.solve(points, start)


def interpolated_start(known: Iterate, shape: tuple[int, ...], places: Floats) -> Iterate:
    """Multilinear λ and the nearest node's active set, at fractional indices into a lattice."""
    corner = np.clip(places.astype(np.intp), 0, np.array(shape)[:, None] - 2)
    shares = places - corner
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]

    def along(axis: int, index: np.ndarray) -> Floats:
        if axis == len(shape):
            return known.multipliers.take(index, axis=1)
        before, after = along(axis + 1, index), along(axis + 1, index + strides[axis])
        after -= before
        after *= shares[axis]
        after += before
        return after

    def flat(indices: np.ndarray) -> np.ndarray:
        return reduce(np.add, map(np.multiply, indices, strides))

    return Iterate(along(0, flat(corner)), known.active.take(flat(corner + (shares > 0.5)), axis=1))
