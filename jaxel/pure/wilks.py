"""Wilks intervals: where the log-likelihood has fallen by a given drop (Appendix D).

A search runs from an end of the maximum toward an edge of the attainable range, on t, the logit of
the share of that way. The logarithm of the fall is then nearly linear in t, whether the likelihood
is Gaussian, has a kink, or vanishes at the edge, so Newton's method needs few steps. A bracket
guards it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxel._traces import kernel
from jaxel.pure.derivatives import attached, frozen
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import Solved, slope, solve, unsolved
from jaxel.pure.maximum import Peak, flat_set
from jaxel.solver.algebra import select

_MOST_ROUNDS = 100
_LONGEST_STEP = 6.0
_STEP_TOLERANCE = 1e-5
# A crossing this close to the edge, as a share of the way or absolutely, is the edge.
_NEAREST_SHARE = 1e-8
_NEAREST = 1e-13
_ROUNDING, _BLUR = 1e-16, 1e-11


class _Search(NamedTuple):
    logit: Array  # of the next point to solve or, when `done`, of the crossing
    inner: Array  # the bracket
    outer: Array
    done: Array
    rounds: Array
    solved_at: Array
    solved: Solved


@kernel
def wilks_drop(level: Any, targets: Any = 1) -> Array:
    """Half the `level` quantile of χ², for one target or two. NaN unless 0 < level < 1."""
    drop = jnp.where(targets == 1, ndtri((1 - level) / 2) ** 2 / 2, -jnp.log1p(-level))
    return jnp.where((level > 0) & (level < 1), jnp.maximum(drop, 1e-300), jnp.nan)


@kernel
def crossings(line: Moments, top: Peak, drop: Array) -> Array:
    """For one target, the two ends of the set within `drop` of the maximum."""
    starts, edges = frozen(flat_set(line, top))[0], frozen(line).ranges()[0]
    return jax.vmap(crossing, (None, None, None, 0, 0))(line, top, drop, starts, edges)


def profiles(moments: Moments, top: Peak, drop: Array, directions: Array) -> Array:
    """`crossings` of each combination of the values in `directions`, as (directions, 2)."""
    sizes = jnp.abs(directions).max(axis=1, keepdims=True)
    units = directions / sizes
    return sizes * jax.vmap(lambda row: crossings(moments.along(row), top, drop))(units)


def crossing(line: Moments, top: Peak, drop: Array, start: Array, edge: Array) -> Array:
    """The end between `start`, on the maximum, and `edge`. NaN if the search fails."""
    search = _search(*frozen((line, top.log_likelihood, drop)), start, edge)
    height, multipliers = attached(line, search.solved_at[None], search.solved)
    # The fall is fixed, so the end moves by the fall's change over the slope. An edge stays.
    excess = top.log_likelihood - height - drop
    rate = jnp.where(jnp.isinf(search.logit), jnp.inf, frozen(slope(line, multipliers))[0])
    end = _point(search.logit, start, edge)
    end += (excess - frozen(excess)) / jnp.where(rate == 0, jnp.inf, rate)
    return end * jnp.where(search.done & ~jnp.isnan(excess + start), 1, jnp.nan)


def _point(logit: Array, start: Array, edge: Array) -> Array:
    near = (edge - start) / (1 + jnp.exp(jnp.abs(logit)))
    return jnp.where(logit < 0, start + near, edge - near)


def _search(line: Moments, top: Array, drop: Array, start: Array, edge: Array) -> _Search:
    way = edge - start
    farthest = -jnp.log(jnp.maximum(_NEAREST_SHARE, _NEAREST / jnp.maximum(abs(way), _NEAREST)))

    def searching(search: _Search) -> Array:
        sound = ~jnp.isnan(search.solved.log_likelihood + way + drop)
        return ~search.done & sound & (search.rounds < _MOST_ROUNDS)

    def advance(search: _Search) -> _Search:
        t, point = search.logit, _point(search.logit, start, edge)
        solved = solve(line, point[None], search.solved.iterate, skip=~searching(search))
        fall = top - solved.log_likelihood
        short = fall < drop
        inner, outer = jnp.where(short, t, search.inner), jnp.where(short, search.outer, t)

        rate = -slope(line, solved.iterate.multipliers)[0] * way / (2 + 2 * jnp.cosh(t))
        newton = jnp.log(drop / fall) * fall / rate
        step = jnp.where((fall > 0) & (rate > 0), newton, jnp.where(short, 2.0, -2.0))
        step = jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        settled = (abs(step) < _STEP_TOLERANCE) | (outer - inner < 1e-3 * _STEP_TOLERANCE)
        # t is an end of the bracket. A step across most of it could bounce back for ever.
        middle = (jnp.maximum(inner, t - _LONGEST_STEP) + jnp.minimum(outer, t + _LONGEST_STEP)) / 2
        logit = jnp.where(abs(step) <= 0.7 * (outer - inner), t + step, middle)
        settled |= abs(_point(logit, start, edge) - point) < _ROUNDING
        at_edge = short & (t >= farthest)
        logit = jnp.where(at_edge, jnp.inf, jnp.minimum(logit, farthest))
        onward = _Search(logit, inner, outer, settled | at_edge, search.rounds + 1, point, solved)
        # On a cliff, rounding can defeat the solver when the bracket is already as good as a point.
        bracket = _point(search.outer, start, edge) - _point(search.inner, start, edge)
        ended = search._replace(logit=search.outer, done=jnp.bool(True))
        return select(jnp.isnan(fall) & (abs(bracket) < _BLUR), ended, onward)

    at_edge, unknown, solved = abs(way) < 10 * _NEAREST, jnp.full((), jnp.inf), unsolved(line)
    guess = jnp.clip(0.5 * jnp.log(2 * drop / line.counts.sum()), -40, 0)
    solved = solved._replace(status=jnp.zeros_like(solved.status))
    first = jnp.where(at_edge, jnp.inf, guess)
    search = _Search(first, -unknown, unknown, at_edge, jnp.int32(0), start, solved)
    return lax.while_loop(searching, advance, search)
