"""Which policy values a distribution on the support box can have.

Rewards may be taken as 0 or 1. If they are 1 with probability p, a mean weight of 1 allows policy
j any value from max(p·low, 1 − (1−p)·high) to min(p·high, 1 − (1−p)·low). The values of several
policies are attainable together when one p allows them all.
"""

from typing import Any

import numpy as np

from jaxel._checks import Floats

_CLEARANCE = 1e-12


def clearly_inside_and_outside(values: Any, bounds: Any) -> tuple[Any, Any]:
    """Whether policy values (policies, ...) are strictly attainable, and whether they are not.

    On the edge of the attainable set neither holds. Takes NumPy or JAX arrays.
    """
    xp = values.__array_namespace__()
    inside, outside = ((values > 0) & (values < 1)).all(0), ((values < 0) | (values > 1)).any(0)
    if len(values) == 1:
        return inside, outside
    shape = (-1,) + (1,) * (values.ndim - 1)
    low, high = bounds[:, 0].reshape(shape), bounds[:, 1].reshape(shape)
    # A lower bound of 0 puts no limit on p.
    low, unlimited = xp.where(low > 1e-300, low, 1), 2.0 * (low <= 1e-300)
    values = xp.clip(values, 0, 1)
    least_p = xp.maximum(values / high, 1 - (1 - values) / low - unlimited)
    most_p = xp.minimum(values / low + unlimited, 1 - (1 - values) / high)
    for shift in range(1, len(values)):
        room = (most_p - xp.roll(least_p, shift, axis=0)).min(0)
        inside, outside = inside & (room > _CLEARANCE), outside | (room < -_CLEARANCE)
    return inside, outside


def _boxes(bounds: Floats, mass: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest ∫ w r, as (..., p, policy), at each p where either has a kink."""
    low, high = bounds.T
    mass = mass[..., None]
    share = (weight - mass * low) / np.where(high > low, high - low, 1)
    p = np.concatenate([0 * mass, mass, share, mass - share], axis=-1)[..., None]
    rest, weight = mass[..., None] - p, weight[..., None, :]
    least = np.clip(np.maximum(p * low, weight - rest * high), 0, weight)
    return least, np.minimum(p * high, weight - rest * low)


def target_range(
    rows: Floats, bounds: Floats, mass: Floats | None = None, weight: Floats | None = None
) -> Floats:
    """The least and the greatest ∫ tᵀw r for each contrast row t, as (rows, 2).

    The measure has total `mass` (rows,) and ∫ w = `weight` (rows, policies), both 1 by default.
    """
    mass = np.ones(len(rows)) if mass is None else mass
    least, most = _boxes(bounds, mass, np.ones_like(rows) if weight is None else weight)
    ends = rows[:, None] * least, rows[:, None] * most
    return np.column_stack(
        [np.minimum(*ends).sum(axis=2).min(axis=1), np.maximum(*ends).sum(axis=2).max(axis=1)]
    )


class Polygon:
    """The attainable set of two targets (x, y): y lies between `floor(x)` and `ceiling(x)`."""

    def __init__(self, contrast: Floats, bounds: Floats) -> None:
        least, most = _boxes(bounds, np.ones(()), np.ones(len(bounds)))
        # A corner is the farthest point in a direction between two of the columns' normals.
        normals = np.arctan2(contrast[0], -contrast[1])
        angles = np.concatenate(
            [normals + turn for turn in (-1e-9, 1e-9, np.pi - 1e-9, np.pi + 1e-9)]
        )
        upper = np.column_stack([np.cos(angles), np.sin(angles)]) @ contrast > 0
        corners = np.where(upper[:, None], most, least).reshape(-1, len(bounds)) @ contrast.T
        self._floor = _lower_hull(corners)
        self._ceiling = _lower_hull(corners * [1, -1]) * [[1], [-1]]
        self.x_range = self._floor[0, [0, -1]]
        self.slants = bool(np.ptp(self._floor[1]) or np.ptp(self._ceiling[1]))
        self.corners = np.concatenate([self._floor, self._ceiling], axis=1)

    def floor(self, x: Floats) -> Floats:
        return np.interp(x, self._floor[0], self._floor[1])

    def ceiling(self, x: Floats) -> Floats:
        return np.interp(x, self._ceiling[0], self._ceiling[1])


def _lower_hull(points: Floats) -> Floats:
    """The lower convex hull from left to right, as (2, corners)."""
    hull: list[tuple[float, float]] = []
    for x, y in sorted(map(tuple, points.round(15).tolist())):
        if hull and x - hull[-1][0] < 1e-14:
            x, y = hull[-1][0], min(y, hull.pop()[1])
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0):
                break
            hull.pop()
        hull.append((x, y))
    return np.array(hull).T


def has_interior(contrast: Floats, bounds: Floats) -> bool:
    """Whether the targets vary freely. Policies with a fixed weight all have the same value."""
    fixed = bounds[:, 0] == bounds[:, 1]
    free = np.column_stack([contrast[:, ~fixed], contrast[:, fixed].sum(axis=1)])
    return bool(np.linalg.matrix_rank(free, tol=1e-12) == len(contrast))
