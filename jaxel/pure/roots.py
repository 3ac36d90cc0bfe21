"""Searches in the parameters of estimating equations: for a root, a maximum or an interval's end.

They see the equations only through a function that gives each row's terms z and their Jacobian J.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.solver.algebra import inverse_cholesky

# A function from the parameters to the terms z, as (rows, equations), and their Jacobian J, as
# (rows, equations, parameters).
Linearised = Callable[[Array], tuple[Array, Array]]
# A function from the terms z to the log-likelihood and the dual's multipliers λ.
Likelihood = Callable[[Array], tuple[Array, Array]]

# Each attempt at a root multiplies the starting parameters by one of these. A start can fail, as
# where exp overflows or a sigmoid is level, so later attempts begin nearer to zero.
SHRINKAGES = np.array([1, 1, 1e-1, 1e-2, 1e-3, 0, 0])
# A careful attempt keeps each parameter's step within 1 + |parameter|. That is slow, but does not
# leap across a bend, as the step of a variance would while the mean is still wrong.
_IS_CAREFUL = np.array([False, True, False, False, False, False, True])
_MOST_ROOT_STEPS, _MOST_STEPS = 100, 300
# The search for a root (the first number) and a climb of the likelihood (the second) stop when the
# squared length of their step, in standard errors, falls below these.
_NEAR_THE_ROOT, _SETTLED = 1e-4, 1e-13
# A climb that misses `_SETTLED` is still accepted below this looser limit, since rounding in
# uncentred columns may allow no better.
_BLURRED = 1e-8
_UNBOUNDED = 1e8  # an end more than this many standard errors from the maximum counts as infinite
_MOST_INFLATION = 1e12  # a parameter whose variance inflation factor passes this is not identified


class Point(NamedTuple):
    """Parameters, with a quadratic model of the log-likelihood there."""

    theta: Array
    height: Array
    gradient: Array
    curvature: Array  # the Gauss–Newton approximation, which is never negative


class _Root(NamedTuple):
    theta: Array
    step: Array
    whitening: Array  # whitens the mean terms; the squared length of the result is the misfit
    misfit: Array
    decrement: Array
    length: Array
    steps: Array


class _Climb(NamedTuple):
    point: Point
    step: Array
    pull: Array  # the strength of the linear tilt; see `_climbed`
    decrement: Array
    length: Array
    steps: Array


def least_squares_root(linearised: Linearised, counts: Array, start: Array) -> Array:
    """The parameters at which the mean terms are nearest to zero, or NaN if none are found.

    The climb to the likelihood's maximum starts here. Far from the root the likelihood is zero and
    has no slope, whereas the "misfit", the squared length of the whitened mean terms, still shows
    the way.
    """
    xp, shares = namespace(counts), counts / counts.sum()

    def advance(is_careful: Array, root: _Root) -> _Root:
        theta = root.theta + root.length * root.step
        terms, jacobian = linearised(theta)
        ridge = xp.where(is_careful, 1.0, 1e-14)
        whitening = _inverse_root((terms.T * counts) @ terms, ridge) * counts.sum()
        mean, slopes = shares @ terms, whitening @ xp.tensordot(shares, jacobian, 1)
        curvature, errors = slopes.T @ slopes, whitening @ mean
        step = -_inverse(curvature) @ (slopes.T @ errors)
        decrement = xp.where(_is_identified(curvature), step @ curvature @ step, 1)
        # In a careful attempt, a parameter that has drifted to where it has no effect returns to 0.
        has_effect, one = curvature.diagonal() > 1e-20 / (1 + theta**2), xp.ones(())
        careful = xp.where(has_effect, xp.clip(step, -1 - abs(theta), 1 + abs(theta)), -theta)
        step = xp.where(is_careful, careful, step)
        onward = _Root(theta, step, whitening, errors @ errors, decrement, one, root.steps + 1)
        shorter = root._replace(length=root.length / 4, steps=root.steps + 1)
        is_better = ((root.whitening @ mean) ** 2).sum() < root.misfit * (1 + is_careful)
        return xp.select(is_better | (root.steps == 0), onward, shorter)

    def going(root: _Root) -> Array:
        can_go = xp.isfinite(root.step).all() & (root.steps < _MOST_ROOT_STEPS)
        return can_go & ~(root.decrement < _NEAR_THE_ROOT)

    def attempt(state: Any) -> Any:
        best, least_misfit, attempts = state
        one, theta = xp.ones(()), start * xp.asarray(SHRINKAGES)[attempts]
        first = _Root(theta, 0 * theta, xp.eye(equations), one, one, one, 0 * attempts)
        root = xp.while_loop(going, partial(advance, xp.asarray(_IS_CAREFUL)[attempts]), first)
        is_best = (root.decrement < _NEAR_THE_ROOT) & (root.misfit < least_misfit)
        found = root.theta + root.step, root.misfit
        return *xp.select(is_best, found, (best, least_misfit)), attempts + 1

    # The misfit, the squared length of the whitened mean terms, is χ² at the true parameters. A far
    # larger misfit may be a local minimum, so the search then makes another attempt.
    equations = linearised(start)[0].shape[1]
    plausible = xp.minimum(10 + 2 * (equations - len(start)), counts.sum() / 4)
    return xp.while_loop(
        lambda state: (state[1] > plausible) & (state[2] < len(SHRINKAGES)),
        attempt,
        (start * xp.nan, xp.full((), xp.inf, float), xp.zeros((), "int32")),
    )[0]


def point_at(linearised: Linearised, likelihood: Likelihood, counts: Array, theta: Array) -> Point:
    xp, (terms, jacobian) = namespace(counts), linearised(theta)
    height, multipliers = likelihood(terms)
    slacks = (1 + terms @ multipliers)[:, None]
    ratios, rises = terms / slacks, multipliers @ jacobian / slacks
    weighted = ratios.T * counts
    crossed = xp.tensordot(counts / slacks[:, 0], jacobian, 1) - weighted @ rises
    whitened = _inverse_root(weighted @ ratios) @ crossed
    return Point(theta, height, -counts @ rises, whitened.T @ whitened)


def maximum(at: Callable[[Array], Point], start: Array) -> Point:
    """Climb to the maximum from a start with a positive likelihood. NaN if it is not found."""
    xp = namespace(start)
    # Ask for an infinite log-likelihood: no point reaches it, so `_climbed` only goes uphill.
    climb = _climbed(at, start, xp.zeros(len(start)), xp.inf, xp.inf, xp.inf)
    is_found = (climb.decrement < _BLURRED) & _is_identified(climb.point.curvature)
    point = climb.point._replace(theta=climb.point.theta + climb.step)
    return Point(*(part * xp.where(is_found, 1, xp.nan) for part in point))


def farthest(at: Callable[[Array], Point], top: Point, drop: Array, direction: Array) -> Point:
    """The point farthest in `direction` whose log-likelihood is within `drop` of the maximum.

    The result's `height` holds direction · theta instead: infinite if the interval has no end, and
    NaN on a failure.
    """
    xp = namespace(top)
    error = xp.sqrt(direction @ _inverse(top.curvature) @ direction)
    limit = direction @ top.theta + _UNBOUNDED * error
    climb = _climbed(at, top.theta, direction, top.height - drop, drop, limit)
    point = climb.point._replace(theta=climb.point.theta + climb.step)
    distance = xp.where(climb.decrement < _BLURRED, direction @ point.theta, xp.nan)
    return point._replace(height=xp.where(direction @ climb.point.theta > limit, xp.inf, distance))


def _climbed(
    at: Callable[[Array], Point], start: Array, direction: Array, level: Any, drop: Any, limit: Any
) -> _Climb:
    """Search for the point farthest along `direction` whose log-likelihood is `level`.

    Each step goes to where the quadratic model's contour at `level` reaches farthest. That is
    Newton's step for the log-likelihood plus a linear tilt along `direction`, so a step is halved
    if it raises this tilted function too little, or lands far below `level`. While the model stays
    below `level`, there is no tilt.
    """
    xp = namespace(start)

    def advance(climb: _Climb) -> _Climb:
        before, move = climb.point, climb.length * climb.step
        point = at(before.theta + move)
        variance = _inverse(point.curvature)
        spare = point.height + point.gradient @ variance @ point.gradient / 2 - level
        pull = xp.sqrt(2 * xp.maximum(spare, 0) / (direction @ variance @ direction + 1e-300))
        step = variance @ (point.gradient + pull * direction)
        is_rounding = (abs(step) <= 4e-16 * abs(point.theta)).all()
        decrement = xp.where(is_rounding, 0, step @ point.curvature @ step)
        onward = _Climb(point, step, pull, decrement, xp.ones(()), climb.steps + 1)

        gain = point.height - before.height + climb.pull * direction @ move
        is_better = gain > climb.length * climb.decrement / 8 - 1e-10 * (1 + abs(point.height))
        is_better &= point.height > xp.minimum(before.height, level) - drop
        shorter = climb._replace(length=climb.length / 2, steps=climb.steps + 1)
        return xp.select((is_better & xp.isfinite(decrement)) | (climb.steps == 0), onward, shorter)

    def going(climb: _Climb) -> Array:
        is_within = xp.isfinite(climb.point.height) & (direction @ climb.point.theta <= limit)
        return is_within & (climb.decrement >= _SETTLED) & (climb.steps < _MOST_STEPS)

    zero, one, still = xp.zeros(()), xp.ones(()), xp.zeros(len(start))
    unknown = Point(start, zero, still, xp.eye(len(start)))
    climb = xp.while_loop(going, advance, _Climb(unknown, still, zero, one, one, zero.astype(int)))
    return climb._replace(decrement=xp.where(climb.point.height > -xp.inf, climb.decrement, xp.nan))


def _inverse_root(matrix: Array, ridge: Any = 1e-15) -> Array:
    """R, with RᵀR the inverse of a semidefinite matrix plus a share of its diagonal."""
    added = ridge * matrix.diagonal()[:, None] + 1e-290
    return inverse_cholesky(namespace(matrix), matrix[..., None], added)[..., 0]


def _inverse(matrix: Array) -> Array:
    root = _inverse_root(matrix)
    return root.T @ root


def _is_identified(curvature: Array) -> Array:
    inflation = curvature.diagonal() * _inverse(curvature).diagonal()
    return ((inflation > 0.5) & (inflation < _MOST_INFLATION)).all()
