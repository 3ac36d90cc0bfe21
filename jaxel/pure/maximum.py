"""The maximum of the likelihood, and the set on which it is flat (Appendix B)."""

from typing import NamedTuple

from jaxel.backends import Array
from jaxel.pure.blocks import solve
from jaxel.pure.derivatives import attached
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import unsolved
from jaxel.solver.problem import NO_VERTEX


class Peak(NamedTuple):
    """The likelihood's maximum, at which the rows get the masses cᵢ / (n sᵢ).

    Any mass left over lies on the support's boundary. There it must balance the rows' controls, but
    its outcomes are free, which makes the maximum a flat set.
    """

    log_likelihood: Array
    observed: Array  # the rows' part of the values
    mass: Array  # the mass left over
    controls: Array  # the sum of controls that the leftover mass must supply


def peak(moments: Moments) -> Peak:
    """The maximum with the targets left free. NaN if the controls cannot have a mean of zero."""
    xp = moments.xp
    size = moments.contrast.shape[1]
    free, origin = moments._replace(contrast=xp.zeros((0, size))), xp.zeros((0, 1))
    fixed, wanted = xp.frozen(free), xp.ones(1, bool)
    # Solving again from the solution leaves only rounding in β.
    solved = xp.loop(2, lambda _, before: solve(fixed, origin, before, wanted), unsolved(free, 1))
    (height,), multipliers = attached(free, origin, solved)
    beta, (controls, outcomes) = (
        multipliers[:, 0],
        free.support.terms(free.rows, xp.zeros((size, 1))),
    )
    masses = free.counts / (1 + beta @ controls) / free.counts.sum()
    excess = controls @ masses * (solved.iterate.active != NO_VERTEX).any()
    observed = xp.where(xp.isnan(height), xp.nan, outcomes @ masses)
    return Peak(height, observed, xp.maximum(beta @ excess, 0), -excess)


def flat_set(moments: Moments, top: Peak) -> Array:
    """The ends of the maximum in each target, as (targets, 2). Equal ends are a point."""
    xp = moments.xp
    directions = xp.concatenate([-moments.contrast, moments.contrast]).T
    farthest = moments.support.farthest(xp, directions, top.mass, top.controls)
    low, high = xp.inner(directions, farthest).reshape(2, -1)
    spread = xp.stack([-low, high], axis=1)
    spread = xp.where((low + high < 1e-14)[:, None], spread.mean(axis=1, keepdims=True), spread)
    ends, (least, most) = (moments.contrast @ top.observed)[:, None] + spread, moments.ranges().T
    # Within rounding of an edge, or past it, the end is the edge.
    ends = xp.where(ends > most[:, None] - 1e-15, most[:, None], ends)
    return xp.where(ends < least[:, None], least[:, None], ends)
