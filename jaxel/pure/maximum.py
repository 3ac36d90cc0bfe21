"""The maximum of the likelihood, and the set on which it is flat (Appendix B)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxel._traces import kernel
from jaxel.pure.derivatives import attached, frozen
from jaxel.pure.dual import Moments
from jaxel.pure.likelihood import solve, unsolved
from jaxel.solver.algebra import dot
from jaxel.solver.problem import NO_VERTEX


class Peak(NamedTuple):
    """Without a constraint on the targets, the rows get the masses cᵢ / (n sᵢ).

    What is left of the mass lies on the support's boundary, where it has to balance the controls
    but its outcomes are free. That makes the maximum flat.
    """

    log_likelihood: Array
    observed: Array  # the rows' part of the values
    mass: Array  # what is left
    controls: Array  # what that has to add up to


def peak(moments: Moments) -> Peak:
    return _peak(moments.along(np.zeros(moments.contrast.shape[1])))


@kernel
def _peak(free: Moments) -> Peak:
    origin = jnp.zeros(1)
    # One more step from the solution leaves only rounding in β.
    solved = lax.fori_loop(
        0, 2, lambda _, before: solve(frozen(free), origin, before.iterate), unsolved(free)
    )
    height, multipliers = attached(free, origin, solved)
    controls, outcomes = free.support.terms(free.rows, free.contrast[0])
    masses = free.counts / (1 + dot(multipliers[:-1], controls)) / free.counts.sum()
    excess = controls @ masses * (solved.iterate.active != NO_VERTEX).any()
    observed = jnp.where(jnp.isnan(height), jnp.nan, outcomes @ masses)
    return Peak(height, observed, jnp.maximum(multipliers[:-1] @ excess, 0), -excess)


@kernel
def flat_set(moments: Moments, top: Peak) -> Array:
    """The ends of the maximum in each target, as (targets, 2). Equal ends are a point."""

    def reach(direction: Array) -> Array:
        return direction @ moments.support.farthest(direction, top.mass, top.controls)

    low, high = jax.vmap(jax.vmap(reach))(jnp.stack([-moments.contrast, moments.contrast]))
    spread = jnp.stack([-low, high], axis=1)
    spread = jnp.where((low + high < 1e-14)[:, None], spread.mean(axis=1, keepdims=True), spread)
    ends, (least, most) = (moments.contrast @ top.observed)[:, None] + spread, moments.ranges().T
    # Within rounding of an edge, or past it, the end is the edge.
    ends = jnp.where(ends > most[:, None] - 1e-15, most[:, None], ends)
    return jnp.where(ends < least[:, None], least[:, None], ends)
