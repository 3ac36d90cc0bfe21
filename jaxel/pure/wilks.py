"""Wilks intervals: where the log-likelihood has fallen by a given drop (the paper's Appendix D).

Each search runs from the likelihood's maximum toward an edge of the attainable range. Its variable
t is the logit of the share of that distance covered. The logarithm of the fall is nearly linear in
t, whether the likelihood is Gaussian, has a kink, or vanishes at the edge, so Newton's method needs
few steps. It bisects a bracket when a step is unsafe. The searches for both ends, at every drop,
run side by side.
"""

from typing import Any, NamedTuple

from jaxel.backends import Array, namespace
from jaxel.pure.blocks import solve
from jaxel.pure.derivatives import attached
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import Solved, slope, unsolved
from jaxel.pure.maximum import Peak, flat_set
from jaxel.solver.problem import Iterate

_MOST_ROUNDS = 100
_LONGEST_STEP = 6.0
_STEP_TOLERANCE = 1e-5
_SOLVED_WITHIN = 1e-12
_FARTHEST_GUESS = 4.0
# An interval's end is taken to be the edge of the attainable range if it is this close to it: as a
# share of the distance from the maximum to the edge, or as an absolute distance.
_NEAREST_SHARE = 1e-8
_NEAREST = 1e-13
_ROUNDING, _BLUR = 1e-16, 1e-11


class _Search(NamedTuple):
    logit: Array  # t of the next point to solve or, once `done`, of the interval's end
    inner: Array  # the interval's end lies between the logits `inner` and `outer`
    outer: Array
    done: Array
    rounds: Array
    solved_logit: Array
    solved: Solved


def wilks_drop(level: Array, targets: int = 1) -> Array:
    """Half the `level` quantile of χ², for one target or two. NaN unless 0 < level < 1."""
    xp = namespace(level)
    valid = xp.logical_and(level > 0, level < 1)
    level = xp.where(valid, level, 0.5)
    drop = xp.normal_quantile((1 - level) / 2) ** 2 / 2 if targets == 1 else -xp.log1p(-level)
    return xp.where(valid, xp.maximum(drop, 1e-300), xp.nan)


def profiles(moments: Moments, top: Peak, drops: Array, directions: Array) -> Array:
    """The Wilks interval of each row of `directions` · values, as (directions, drops, 2)."""
    sizes = abs(directions).max(axis=1, keepdims=True)
    ends = moments.xp.each(
        lambda row: crossings(moments.along(row), top, drops), directions / sizes
    )
    return sizes[..., None] * ends


def crossings(line: Moments, top: Peak, drops: Array) -> Array:
    """For one target, the ends of the set within each drop of the maximum. NaN on failure."""
    xp, drop = line.xp, line.xp.repeat(drops, 2)
    ends = xp.frozen(flat_set(line, top)), xp.frozen(line).ranges()
    start, edge = (xp.tile(each[0], len(drops)) for each in ends)
    search = _search(*xp.frozen((line, top, drop, start, edge)))
    solved_at = _point(xp, search.solved_logit, start, edge)
    height, multipliers = attached(line, solved_at[None], search.solved)
    # Give each end its derivative: the change in `excess` over the log-likelihood's slope. The term
    # added below is 0 in value. An end at the edge of the attainable range does not move.
    excess = top.log_likelihood - height - drop
    rate = xp.where(xp.isinf(search.logit), xp.inf, xp.frozen(slope(line, multipliers))[0])
    end = _point(xp, search.logit, start, edge)
    end += (excess - xp.frozen(excess)) / xp.where(rate == 0, xp.inf, rate)
    return (end * xp.where(search.done & ~xp.isnan(excess + start), 1, xp.nan)).reshape(-1, 2)


def _point(xp: Any, logit: Array, start: Array, edge: Array) -> Array:
    near = (edge - start) / (1 + xp.exp(abs(logit)))
    return xp.where(logit < 0, start + near, edge - near)


def _first_guess(line: Moments, top: Peak, drop: Array, way: Array) -> Array:
    """The search's first logit: a normal approximation's end, plus a margin for unseen events."""
    xp, seen = line.xp, top.observed / line.xp.maximum(1 - top.mass, 1e-9)
    (errors,) = line.contrast @ line.support.terms(line.rows, seen[:, None])[1]
    reach = xp.sqrt(2 * drop * (line.counts @ errors**2)) / abs(way) + 2 * drop
    return xp.clip(xp.log(xp.expm1(reach / line.counts.sum())), -40, _FARTHEST_GUESS)


def _moved(xp: Any, solved: Solved, step: Array) -> Solved:
    """Adjust a solution to start a solve whose logit t is greater by `step`.

    The multiplier τ grows as eᵗ, both near the maximum and near an edge.
    """
    multipliers, active = solved.iterate
    tau = multipliers[-1:] * xp.exp(xp.clip(step, -2, 2))
    return solved._replace(iterate=Iterate(xp.concatenate([multipliers[:-1], tau]), active))


def _search(line: Moments, top: Peak, drop: Array, start: Array, edge: Array) -> _Search:
    xp, way = line.xp, edge - start
    farthest = -xp.log(xp.maximum(_NEAREST_SHARE, _NEAREST / xp.maximum(abs(way), _NEAREST)))

    def searching(search: _Search) -> Array:
        sound = ~xp.isnan(search.solved.log_likelihood + way + drop)
        return ~search.done & sound & (search.rounds < _MOST_ROUNDS)

    def advance(search: _Search) -> _Search:
        t, point = search.logit, _point(xp, search.logit, start, edge)
        before = _moved(xp, search.solved, xp.where(search.rounds > 0, t - search.solved_logit, 0))
        solved = solve(line, point[None], before, searching(search), _SOLVED_WITHIN, "warm")
        fall = top.log_likelihood - solved.log_likelihood
        short = fall < drop
        inner, outer = xp.where(short, t, search.inner), xp.where(short, search.outer, t)

        rate = -slope(line, solved.iterate.multipliers)[0] * way / (2 + 2 * xp.cosh(t))
        newton = xp.log(drop / fall) * fall / rate
        step = xp.where((fall > 0) & (rate > 0), newton, xp.where(short, 2.0, -2.0))
        step = xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        settled = (abs(step) < _STEP_TOLERANCE) | (outer - inner < 1e-3 * _STEP_TOLERANCE)
        # t is now an end of the bracket. Steps across most of the bracket could bounce back and
        # forth for ever, so bisect instead of taking one.
        middle = (xp.maximum(inner, t - _LONGEST_STEP) + xp.minimum(outer, t + _LONGEST_STEP)) / 2
        logit = xp.where(abs(step) <= 0.7 * (outer - inner), t + step, middle)
        settled |= abs(_point(xp, logit, start, edge) - point) < _ROUNDING
        at_edge = short & (t >= farthest)
        logit = xp.where(at_edge, xp.inf, xp.minimum(logit, farthest))
        onward = _Search(logit, inner, outer, settled | at_edge, search.rounds + 1, t, solved)
        # Where the likelihood drops sharply a solve can fail. If the bracket is already tiny, take
        # its outer end as the interval's end.
        bracket = _point(xp, search.outer, start, edge) - _point(xp, search.inner, start, edge)
        ended = search._replace(logit=search.outer, done=xp.ones_like(short))
        return xp.select(xp.isnan(fall) & (abs(bracket) < _BLUR), ended, onward)

    at_edge, unknown = abs(way) < 10 * _NEAREST, xp.full(len(way), xp.inf, float)
    solved = unsolved(line, len(way))._replace(log_likelihood=xp.zeros(len(way)))
    first = xp.where(at_edge, xp.inf, xp.minimum(_first_guess(line, top, drop, way), farthest))
    search = _Search(first, -unknown, unknown, at_edge, solved.steps, -unknown, solved)
    return xp.while_loop(searching, advance, search)
