"""What a study asks of a posterior under a flat prior, so that no grid has to leave the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxel.pure.dual import Moments
from jaxel.pure.fill import Effort
from jaxel.pure.grid import ENOUGH, MOST_MISPLACED, filled, flat_grid
from jaxel.pure.hpd import level_set
from jaxel.pure.marginals import columns_of, line_of, sum_cdf
from jaxel.pure.maximum import Peak
from jaxel.pure.mesh import Frame, widths
from jaxel.pure.weigh import coarseness, misses_ridge

_EFFORT = {1: Effort(64, 2e-6), 2: Effort(64, 5e-5)}
_MOST_ROUGHNESS = {1: 1e-4, 2: 1e-3}


class Answers(NamedTuple):
    sound: Array  # else a solve failed, or the grid needs more cells or nodes
    above: Array  # (questions,)
    hpd: Array | None = None  # (levels, 2), for one target
    mean: Array | None = None


def flat_answers(
    moments: Moments, top: Peak, frame: Frame, levels: Array, questions: Array, side: int
) -> Answers:
    """A question is a weight a target and a threshold, and asks for P(weighted sum > threshold)."""
    targets = len(moments.contrast)
    grid = flat_grid(moments, frame, side)
    (density, _), misplaced = filled(moments, top, grid, _EFFORT[targets])
    mesh, mass = grid.mesh, density * grid.mesh.sizes()
    sound = (misplaced < MOST_MISPLACED) & jnp.isfinite(mass.sum())
    sound &= jnp.logical_not(misses_ridge(density))
    if side == ENOUGH[targets]:
        sound &= coarseness(density, mesh) < _MOST_ROUGHNESS[targets]
    if targets == 2:
        columns = columns_of(mesh, mass)
        below = jax.vmap(lambda row: sum_cdf(mesh, columns, row[:2], row[2:])[0])(questions)
        return Answers(sound, 1 - below)
    line, at = line_of(mesh.edges[0], mass, density), questions[:, 1] / questions[:, 0]
    below = line.below(at, jnp.searchsorted(line.edges[1:-1], at))
    ends = jax.vmap(lambda level: level_set(*line, level, None, modes=1)[0])(levels)
    above = jnp.where(questions[:, 0] > 0, 1 - below, below)
    mean = widths(line.cumulative) @ grid.points[0]
    return Answers(sound & jnp.isfinite(ends).all(), above, ends, mean)
