"""Whole answers for one log, each a single function that can be compiled for a batch of logs."""

from typing import Any, NamedTuple

from jaxel.backends import Array
from jaxel.pure.blocks import attainable, solve
from jaxel.pure.dual import Moments
from jaxel.pure.grid import flat_grid, on_grid
from jaxel.pure.hpd import level_set
from jaxel.pure.likelihood import unsolved
from jaxel.pure.marginals import columns_of, line_of, sum_cdf
from jaxel.pure.maximum import flat_set, peak
from jaxel.pure.mesh import widths
from jaxel.pure.wilks import profiles


class Answers(NamedTuple):
    ok: Array  # else a solve failed, or the grid needs more cells or more effort
    roughness: Array
    above: Array  # (questions,)
    hpd: Any = None  # (levels, 2), for one target
    mean: Any = None


def maximum_of(moments: Moments) -> tuple[Array, Array]:
    """The ends of the maximum as (2, targets), and its height."""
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
    mass = found.density * mesh.sizes()
    if moments.targets == 2:
        columns = columns_of(mesh, mass)
        below = xp.each(lambda row: sum_cdf(mesh, columns, row[:2], row[2:])[0], questions)
        return Answers(found.ok, found.roughness, 1 - below)
    line = line_of(mesh.edges[0], mass, found.density)
    below = line.cdf(questions[:, 1] / questions[:, 0])
    above = xp.where(questions[:, 0] > 0, 1 - below, below)
    ends = xp.zeros((0, 2))
    if len(levels):
        ends = xp.each(lambda level: level_set(line, level, None, modes=1)[0], levels)
    mean = widths(line.cumulative) @ mesh.points()[0]
    return Answers(found.ok & xp.isfinite(ends).all(), found.roughness, above, ends, mean)
