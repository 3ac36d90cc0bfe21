"""Solve at many NumPy points, each from the solutions on a coarser lattice around them."""

import numpy as np

from jaxel._checks import Floats
from jaxel.pure.blocks import attainable, solve
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import Solved, unsolved
from jaxel.solver.problem import Iterate

_FEWEST_POINTS = 1024
_POINTS_A_NODE = {1: 32, 2: 16}  # points for each lattice node, keyed by the number of targets
_TOLERANCE = 1e-8


def solve_from_lattice(moments: Moments, points: Floats, in_all: int) -> Solved:
    """Solve `points`, starting from a lattice that is solved by the same method in turn.

    With few points, or more than two targets, there is no lattice and every solve starts cold.
    `in_all` counts all the points that the caller still has to solve, for the choice of back end.
    """
    (targets, count), possible = points.shape, attainable(moments, points)
    before = unsolved(moments, count)
    if count < _FEWEST_POINTS or targets > 2:
        # Count each point to come as a quarter: a solve that starts from a lattice takes about a
        # quarter of the steps of a cold one.
        return solve(moments, points, before, possible, points_to_come=in_all // 4)
    side = int((count / _POINTS_A_NODE[targets]) ** (1 / targets))
    spacing = np.ptp(points, axis=1, keepdims=True) / side
    origin = points.min(axis=1, keepdims=True) + spacing / 2
    nodes = origin + spacing * np.indices((side,) * targets).reshape(targets, -1)
    known = solve_from_lattice(moments, nodes, in_all).iterate
    places = (points - origin) / np.where(spacing > 0, spacing, 1)

    # The multiplier τ grows as 1/distance toward each end of a target's range. So multiply it by
    # both distances, interpolate that smoother product, and divide again.
    (low, high), taus = moments.ranges().T[..., None], slice(-targets, None)
    known.multipliers[taus] *= np.maximum((nodes - low) * (high - nodes), 1e-9)
    start = _between(known, places, side)
    start.multipliers[taus] /= np.maximum((points - low) * (high - points), 1e-9)
    before = before._replace(iterate=start)
    return solve(moments, points, before, possible, _TOLERANCE, "close", in_all)


def _between(known: Iterate, places: Floats, side: int) -> Iterate:
    """Starting iterates at `places`: λ interpolated, and the nearest lattice node's active set."""
    multipliers = np.where(np.isfinite(known.multipliers).all(axis=0), known.multipliers, 0)
    corner = places.clip(0, side - 2).astype(np.intp)
    shares, strides = places - corner, side ** np.arange(len(places))[::-1]

    def along(axis: int, node: np.ndarray) -> Floats:
        if axis == len(places):
            return multipliers.take(node, axis=1)
        near, far = along(axis + 1, node), along(axis + 1, node + strides[axis])
        return near + shares[axis] * (far - near)

    def flat(nodes: np.ndarray) -> np.ndarray:
        return np.einsum("a,ap->p", strides, nodes)

    return Iterate(along(0, flat(corner)), known.active.take(flat(corner + (shares > 0.5)), axis=1))
