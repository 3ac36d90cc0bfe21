"""The bandit's moments, on the box of possible weights and rewards.

Only the extreme rewards, 0 and 1, matter for what is attainable. Let `low` and `high` be a policy's
weight bounds. If the reward is 1 with probability p, a mean weight of 1 allows that policy any
value from max(p·low, 1 − (1−p)·high) to min(p·high, 1 − (1−p)·low). The values of several policies
are attainable together when one p allows them all.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxel.backends import Array
from jaxel.pure.dual import Rows
from jaxel.solver.algebra import Matrix, Vector

_CLEARANCE = 1e-12
_REWARDS = np.array([0.0, 1.0])[:, None, None]


class Box(NamedTuple):
    """The `Support` of a bandit: each weight lies in [`low`, `high`], and the reward in [0, 1].

    In its `Rows`, `controls` holds the policies' weights and `outcomes` holds the reward. A vertex
    of the box is labelled by an integer: bit j is set if policy j has its upper weight bound, and
    the bit after the policies' bits is the reward.
    """

    low: Array
    high: Array

    @property
    def is_cut(self) -> bool:
        return False

    @property
    def _bits(self) -> Array:
        return 1 << np.arange(len(self.low), dtype=np.int32)[:, None]

    def terms(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        """The controls w − 1, and the residuals w(r − u) at the values u. The paper has wr − u.

        The two forms give the same likelihood, and only the controls' multiplier β differs. This
        form keeps a value near 1 as well conditioned as one near 0.
        """
        weights, reward = rows
        return weights - 1, weights * (reward - values)

    def drift(self, xp: Any, shift: Vector) -> tuple[Matrix, Vector]:
        return -xp.eye(len(shift))[:, :, None] * shift, -shift

    def vertices_at(self, xp: Any, labels: Array) -> Rows:
        upper = labels & self._bits[..., None] != 0
        weights = xp.where(upper, self.high[:, None, None], self.low[:, None, None])
        return Rows(weights, (labels >> len(self.low) != 0).astype(float)[None])

    def lowest_vertex(self, xp: Any, beta: Vector, tau: Vector, values: Vector) -> Array:
        """For a given reward, λᵀz is a sum over policies, each of which picks its own bound."""
        slopes = beta + tau * (_REWARDS - values)
        upper = slopes < 0
        failure, success = xp.inner(
            slopes, xp.where(upper, self.high[:, None], self.low[:, None]), 1
        )
        rewarded = success < failure
        bits = (xp.where(rewarded, upper[1], upper[0]) * self._bits).sum(axis=0, dtype="int32")
        return bits + (rewarded.astype("int32") << len(beta))

    def farthest(self, xp: Any, directions: Vector, mass: Array, controls: Array) -> Vector:
        """The values that reach farthest in each direction, as `Support.farthest` defines them.

        Let p be the mass on rows whose reward is 1. Each policy's least and greatest value is
        piecewise linear in p, so the best p is at one of the kinks, and each kink is tried.
        """
        low, high = self
        weight = xp.clip(mass + controls, mass * low, mass * high)
        share = (weight - mass * low) / xp.where(high > low, high - low, 1)
        # Carry mass − p as its own number: computed later, its rounding would be multiplied by the
        # weight bound.
        small = xp.append(share, 0)[:, None]
        p, rest = xp.concatenate([small, mass - small]), xp.concatenate([mass - small, small])
        fewest = xp.clip(xp.maximum(p * low, weight - rest * high), 0, weight)
        most = xp.minimum(p * high, weight - rest * low)
        corners = xp.where(directions > 0, most[..., None], fewest[..., None])
        best = xp.least(-(corners * directions).sum(axis=1))[1]
        return xp.where(directions > 0, most[best].T, fewest[best].T)

    def inside_and_outside(self, xp: Any, values: Vector) -> tuple[Array, Array]:
        inside = ((values > 0) & (values < 1)).all(axis=0)
        outside = ((values < 0) | (values > 1)).any(axis=0)
        if len(values) == 1:
            return inside, outside
        values, low, high = xp.clip(values, 0, 1), self.low[:, None], self.high[:, None]
        # Find the range of p, the probability of a reward of 1, that each policy's value allows. A
        # lower weight bound of 0 puts no limit on p.
        low, unlimited = xp.where(low > 1e-300, low, 1), 2.0 * (low <= 1e-300)
        least_p = xp.maximum(values / high, 1 - (1 - values) / low - unlimited)
        most_p = xp.minimum(values / low + unlimited, 1 - (1 - values) / high)
        first, second = np.nonzero(1 - np.eye(len(values)))
        room = (most_p[first] - least_p[second]).min(axis=0)
        return inside & (room > _CLEARANCE), outside | (room < -_CLEARANCE)
