"""Whole answers for one log, each a single function that can be compiled for a batch of logs."""

from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.pure.blocks import attainable, solve
from jaxel.pure.dual import Moments
from jaxel.pure.grid import Weighed, flat_grid, grid_in, on_grid
from jaxel.pure.hpd import level_set
from jaxel.pure.likelihood import unsolved
from jaxel.pure.marginals import columns_of, line_of, sum_cdf
from jaxel.pure.maximum import flat_set, peak
from jaxel.pure.mesh import Mesh, widths, wilks_frame
from jaxel.pure.wilks import profiles

# In `beta_answers` the grid spans the values whose log-likelihood is within this of the maximum.
_DROP_UNDER_A_BETA = 18.0
# The most posterior mass that may lie outside that grid, and in its four cells at each end.
_MOST_LEFT_OUT, _MOST_AT_THE_ENDS = 1e-6, 1e-3


class Answers(NamedTuple):
    """What a study keeps of one posterior."""

    ok: Array  # False if a solve failed, or if the grid failed one of its checks
    roughness: Array  # the share of the posterior that the cells' coarseness may misplace
    above: Array  # P(weighted sum of the targets > threshold), for each such question asked
    hpd: Any = None  # for one target, (levels, pieces, 2); spare pieces are NaN
    mean: Any = None


def maximum_of(moments: Moments) -> tuple[Array, Array]:
    """The least and greatest maximising targets, as (2, targets), and the log-likelihood there."""
    top = peak(moments)
    return flat_set(moments, top).T, top.log_likelihood


def wilks_ends(moments: Moments, drops: Array) -> Array:
    """Each target's Wilks interval at each drop, as (drops, 2, targets)."""
    return profiles(moments, peak(moments), drops, moments.contrast).transpose(1, 2, 0)


def signed_root(moments: Moments, value: Array) -> Array:
    """√(2 × the log-likelihood's fall) at one target's `value`, negated above the maximum."""
    xp, top, point = moments.xp, peak(moments), value.reshape(1, 1)
    solved = solve(moments, point, unsolved(moments, 1), attainable(moments, point))
    fall = xp.maximum(top.log_likelihood - solved.log_likelihood[0], 0)
    return xp.sqrt(2 * fall) * xp.where(flat_set(moments, top).mean() < value, -1, 1)


def flat_answers(
    moments: Moments, drop: Array, levels: Array, questions: Array, *, side: int
) -> Answers:
    """A study's summaries of a flat prior's posterior, so that no grid has to leave the device.

    Each row of `questions` holds one weight for each target, then a threshold. It asks for
    P(weighted sum > threshold).
    """
    xp, top = moments.xp, peak(moments)
    grid = flat_grid(moments, top, drop, side, tapered=moments.targets == 2)
    found, mesh = on_grid(moments, top, grid, effort=1), grid.mesh
    if moments.targets == 1:
        return _of_one_target(found, mesh, levels, questions, modes=1)
    columns = columns_of(mesh, found.density * mesh.sizes())
    below = xp.each(lambda row: sum_cdf(mesh, columns, row[:2], row[2:])[0], questions)
    return Answers(found.ok, found.roughness, 1 - below)


def beta_answers(
    moments: Moments, beta: Array, levels: Array, questions: Array, *, side: int
) -> Answers:
    """`flat_answers` for one value under a Beta prior. `beta` is a, b and log B(a, b).

    The likelihood alone places the grid, which is far quicker than `follow`. That suits a weak
    prior. Where a strong one pulls the posterior off the grid, the answer is not `ok`.
    """
    xp, top, (a, b, log_scale) = moments.xp, peak(moments), beta
    # The cells narrow sharply toward both ends, where the prior may be infinite.
    even = np.linspace(0, 1, side + 1)
    shares = even**3 * (10 - 15 * even + 6 * even**2)
    grid = grid_in(moments, wilks_frame(moments, top, _DROP_UNDER_A_BETA), (shares,))
    (points,) = grid.mesh.points()
    log_prior = (a - 1) * xp.log(points) + (b - 1) * xp.log1p(-points) - log_scale
    found = on_grid(moments, top, grid._replace(log_prior=log_prior), effort=2)
    # Posterior ÷ prior is proportional to the likelihood, so past the grid it is under e^(−drop)
    # times its greatest value. The prior's mass there is at most 1, which bounds what is left out.
    left_out = xp.exp((xp.log(found.density) - log_prior).max() - _DROP_UNDER_A_BETA)
    # The check of roughness skips the end cells, so they must hold little of the posterior.
    mass = found.density * grid.mesh.sizes()
    placed = (left_out < _MOST_LEFT_OUT) & (mass[:4].sum() + mass[-4:].sum() < _MOST_AT_THE_ENDS)
    # Allow three modes: the likelihood's own, and one that the prior can make at each end.
    answers = _of_one_target(found, grid.mesh, levels, questions, modes=3)
    return answers._replace(ok=answers.ok & placed)


def _of_one_target(
    found: Weighed, mesh: Mesh, levels: Array, questions: Array, modes: int
) -> Answers:
    xp = namespace(found)
    line = line_of(mesh.edges[0], found.density * mesh.sizes(), found.density)
    below = line.cdf(questions[:, 1] / questions[:, 0])
    above = xp.where(questions[:, 0] > 0, 1 - below, below)
    pieces, noise = xp.zeros((0, modes, 2)), None if modes == 1 else xp.zeros(2)
    if len(levels):
        pieces = xp.each(lambda level: level_set(line, level, noise, modes=modes), levels)
    mean = widths(line.cumulative) @ mesh.points()[0]
    return Answers(found.ok & xp.isfinite(pieces[:, 0]).all(), found.roughness, above, pieces, mean)
