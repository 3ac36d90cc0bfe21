"""The maximum of the likelihood, and the set on which it is flat (the paper's Appendix B)."""

from typing import NamedTuple

from jaxel.backends import Array
from jaxel.pure.blocks import solve
from jaxel.pure.derivatives import attached
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import unsolved
from jaxel.solver.problem import NO_VERTEX


class Peak(NamedTuple):
    """The likelihood's maximum, at which row i gets the mass cᵢ / (n (1 + βᵀcontrolsᵢ)).

    Here cᵢ is the row's count and n the total count. These masses may sum to less than 1. What is
    left over goes to unseen rows on the support's boundary, where it must bring the controls' mean
    to zero. Those rows' outcomes are free, so a "flat set" of values may share the maximum.
    """

    log_likelihood: Array
    observed: Array  # the part of the values that comes from the logged rows
    mass: Array  # the mass left over for unseen rows
    controls: Array  # the sum of controls that the leftover mass must supply


def peak(moments: Moments) -> Peak:
    """Maximise the log-likelihood over all target values. NaN if the controls cannot average 0."""
    xp = moments.xp
    size = moments.contrast.shape[1]
    free, origin = moments._replace(contrast=xp.zeros((0, size))), xp.zeros((0, 1))
    fixed, wanted = xp.frozen(free), xp.ones(1, bool)
    # Solve twice: the second solve starts at the first one's answer, and leaves only rounding error
    # in β.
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
    """The least and the greatest value of each target that maximises the likelihood.

    The shape is (targets, 2). The two ends are equal if the maximum is a single point.
    """
    xp = moments.xp
    directions = xp.concatenate([-moments.contrast, moments.contrast]).T
    farthest = moments.support.farthest(xp, directions, top.mass, top.controls)
    low, high = xp.inner(directions, farthest).reshape(2, -1)
    spread = xp.stack([-low, high], axis=1)
    spread = xp.where((low + high < 1e-14)[:, None], spread.mean(axis=1, keepdims=True), spread)
    ends, (least, most) = (moments.contrast @ top.observed)[:, None] + spread, moments.ranges().T
    # Move an end that is past the attainable range, or within rounding of its top, onto the edge.
    ends = xp.where(ends > most[:, None] - 1e-15, most[:, None], ends)
    return xp.where(ends < least[:, None], least[:, None], ends)
