"""The bandit's moments, on the box of possible weights and rewards.

Rewards may be taken as 0 or 1. If they are 1 with probability p, a mean weight of 1 allows policy
j any value from max(p·low, 1 − (1−p)·high) to min(p·high, 1 − (1−p)·low). The values of several
policies are attainable together when one p allows them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxel.pure.dual import Rows
from jaxel.solver.algebra import Vector, dot, each, elementwise, indices, least

_CLEARANCE = 1e-12


class Box(NamedTuple):
    """A row's controls are the policies' weights, and its one outcome is a reward in [0, 1].

    Bit j of a vertex's label picks the upper bound of policy j, and the next bit is its reward.
    """

    low: Vector
    high: Vector

    @property
    def is_cut(self) -> bool:
        return False

    def terms(self, rows: Rows, values: Vector) -> tuple[Vector, Vector]:
        """w − 1 and w(r − u), where the paper has wr − u.

        That moves β by u ∘ τ and changes nothing else, and it keeps a value near 1 as well
        conditioned as a value near 0.
        """
        weights, reward = rows.controls, rows.outcomes[0]
        residuals = each(lambda weight, value: weight * (reward - value), weights, values)
        return elementwise(lambda weight: weight - 1, weights), residuals

    def drift(self, shift: Array) -> tuple[Array, Array]:
        return -jnp.diag(shift), -shift

    def vertex(self, label: Array) -> Rows:
        weights = each(
            lambda j, low, high: jnp.where(label & (1 << j) != 0, high, low),
            indices(self.low),
            self.low,
            self.high,
        )
        return Rows(weights, (jnp.where(label >> len(self.low) != 0, 1.0, 0.0),))

    def lowest_vertex(self, beta: Vector, tau: Vector, values: Vector) -> Array:
        """For a given reward, λᵀz is a sum over policies, each of which picks its own bound."""
        bits = each(lambda j: 1 << j, indices(beta))

        def lowest_for(reward: int) -> tuple[Array, Array]:
            slopes = elementwise(lambda b, t, u: b + t * (reward - u), beta, tau, values)
            upper = elementwise(lambda slope: (slope < 0).astype(jnp.int32), slopes)
            label = dot(bits, upper) + (reward << len(beta))
            weights = elementwise(jnp.where, upper, self.high, self.low)
            return label.astype(jnp.int32), dot(slopes, weights)

        (failure, failure_height), (success, success_height) = lowest_for(0), lowest_for(1)
        return jnp.where(success_height < failure_height, success, failure)

    def farthest(self, direction: Array, mass: Array, controls: Array) -> Array:
        """The best p is one at which some policy's limit has a kink."""
        low, high = self
        weight = jnp.clip(mass + controls, mass * low, mass * high)
        share = (weight - mass * low) / jnp.where(high > low, high - low, 1)
        # The rest is kept beside p, since a large bound would magnify the rounding of mass − p.
        small = jnp.append(share, 0)[:, None]
        p, rest = jnp.vstack([small, mass - small]), jnp.vstack([mass - small, small])
        fewest = jnp.clip(jnp.maximum(p * low, weight - rest * high), 0, weight)
        most = jnp.minimum(p * high, weight - rest * low)
        corners = jnp.where(direction > 0, most, fewest)
        return corners[least(-(corners * direction).sum(axis=1))[1]]

    def inside_and_outside(self, values: Array) -> tuple[Array, Array]:
        inside, outside = ((values > 0) & (values < 1)).all(), ((values < 0) | (values > 1)).any()
        # A lower bound of 0 puts no limit on p.
        low, unlimited = jnp.where(self.low > 1e-300, self.low, 1), 2.0 * (self.low <= 1e-300)
        values = jnp.clip(values, 0, 1)
        least_p = jnp.maximum(values / self.high, 1 - (1 - values) / low - unlimited)
        most_p = jnp.minimum(values / low + unlimited, 1 - (1 - values) / self.high)
        room = jnp.where(jnp.eye(len(values)), jnp.inf, most_p[:, None] - least_p).min()
        return inside & (room > _CLEARANCE), outside | (room < -_CLEARANCE)
