"""The search for where a concave log-likelihood has fallen by a given drop (Appendix D).

It runs from an end of the maximum toward an edge of the attainable range, on t, the logit of the
share of that way. The logarithm of the fall is then nearly linear in t, whether the likelihood is
Gaussian, has a kink, or vanishes at the edge, so Newton's method needs few steps. A bracket guards
it. The functions take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

MAX_ROUNDS = 100
_LONGEST_STEP = 6.0
_STEP_TOLERANCE = 1e-5
# A crossing this close to the edge, as a share of the way or absolutely, is the edge.
_NEAREST_SHARE = 1e-8
_NEAREST = 1e-13


class Search(NamedTuple):
    start: Any
    edge: Any
    drop: Any
    logit: Any
    inner: Any  # the bracket
    outer: Any
    done: Any

    @property
    def point(self) -> Any:
        """The next point to solve, or when `done`, the crossing."""
        xp = self.logit.__array_namespace__()
        way = self.edge - self.start
        return xp.where(
            self.logit < 0,
            self.start + way / (1 + xp.exp(-self.logit)),
            self.edge - way / (1 + xp.exp(self.logit)),
        )


def begin(start: Any, edge: Any, drop: Any, events: Any) -> Search:
    xp = start.__array_namespace__()
    at_edge = xp.abs(edge - start) < 10 * _NEAREST
    logit = xp.where(at_edge, xp.inf, xp.clip(0.5 * xp.log(2 * drop / events), -40, 0))
    unknown = xp.full_like(start, xp.inf)
    return Search(start, edge, drop, logit, -unknown, unknown, at_edge)


def advance(search: Search, fall: Any, slope: Any) -> Search:
    """Take in the log-likelihood's fall from its maximum, and its slope, at `search.point`."""
    xp, t = search.logit.__array_namespace__(), search.logit
    way = search.edge - search.start
    short = fall < search.drop
    inner, outer = xp.where(short, t, search.inner), xp.where(short, search.outer, t)

    rate = -slope * way / (2 + 2 * xp.cosh(t))
    usable = (fall > 0) & (rate > 0)
    fall, rate = xp.where(usable, fall, 1), xp.where(usable, rate, 1)
    step = xp.where(usable, xp.log(search.drop / fall) * fall / rate, xp.where(short, 2.0, -2.0))
    step = xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
    settled = (xp.abs(step) < _STEP_TOLERANCE) | (outer - inner < 1e-3 * _STEP_TOLERANCE)
    # t is an end of the bracket. A step across most of it could bounce back for ever.
    bracketed = xp.abs(step) <= 0.7 * (outer - inner)
    middle = (xp.maximum(inner, t - _LONGEST_STEP) + xp.minimum(outer, t + _LONGEST_STEP)) / 2

    farthest = -xp.log(xp.maximum(_NEAREST_SHARE, _NEAREST / xp.maximum(xp.abs(way), _NEAREST)))
    at_edge = short & (t >= farthest)
    logit = xp.where(at_edge, xp.inf, xp.minimum(xp.where(bracketed, t + step, middle), farthest))
    return search._replace(logit=logit, inner=inner, outer=outer, done=settled | at_edge)
