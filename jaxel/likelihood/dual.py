"""The dual of the empirical likelihood (Appendices A to C) as a problem for the solver.

One policy, several, a difference and the maximum differ only in the contrast T: the identity, one
row, or zero. The paper's terms are z = (w − 1, T w r − v). Here they are (w − 1, T w (r − u)) with
policy values u such that T u = v. That moves β by u ∘ Tᵀτ and changes nothing else, and it keeps a
value near 1 as well conditioned as a value near 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxel.solver.algebra import (
    Matrix,
    Vector,
    apply,
    combine,
    dot,
    each,
    elementwise,
    indices,
    join,
    unrolled,
)

T = TypeVar("T")

MOST_UNROLLED = 4  # unknowns; past this, unrolled code takes too long to compile


class Rows(NamedTuple):
    """Logged rows with rewards on [0, 1]. Padding repeats a real row, with a count of zero."""

    weights: Vector  # one array of rows a policy
    rewards: Array
    counts: Array


class Case(NamedTuple):
    """A data set's place in the table of rows, its events, and a contrast.

    One case serves all points, or each field has the points along its last axis.
    """

    first: Any
    last: Any
    total: Any
    contrast: Any


class Dual(NamedTuple):
    """The problem at one point, on the rows from `first` to `last` of a table.

    Bit j of a vertex's label picks the upper bound of policy j, and the next bit is its reward.
    """

    rows: Rows
    first: Array | int
    last: Array | int
    total: Array
    low: Vector
    high: Vector
    contrast: Matrix
    values: Vector  # u
    chunk: int

    def fold(self, update: Callable[[T, Vector, Array], T], initial: T) -> T:
        def step(index: Array, result: T) -> T:
            rows = elementwise(
                lambda column: lax.dynamic_slice_in_dim(
                    column, self.first + index * self.chunk, self.chunk, axis=column.ndim - 1
                ),
                self.rows,
            )
            return update(result, self._terms(rows.weights, rows.rewards), rows.counts)

        return lax.fori_loop(0, -((self.first - self.last) // self.chunk), step, initial)

    def vertex(self, label: Array) -> Vector:
        weights = each(
            lambda j, low, high: jnp.where(label & (1 << j) != 0, high, low),
            indices(self.low),
            self.low,
            self.high,
        )
        return self._terms(weights, jnp.where(label >> len(self.low) != 0, 1.0, 0.0))

    def lowest_vertex(self, multipliers: Vector) -> Array:
        """For a given reward, λᵀz is a sum over policies, each of which picks its own bound."""
        policies = len(self.low)
        beta, tau = multipliers[:policies], combine(multipliers[policies:], self.contrast)
        bits = each(lambda j: 1 << j, indices(beta))

        def lowest_for(reward: int) -> tuple[Array, Array]:
            slopes = elementwise(lambda b, t, u: b + t * (reward - u), beta, tau, self.values)
            upper = elementwise(lambda slope: (slope < 0).astype(jnp.int32), slopes)
            label = dot(bits, upper) + (reward << policies)
            return label.astype(jnp.int32), dot(
                slopes, elementwise(jnp.where, upper, self.high, self.low)
            )

        (failure, failure_height), (success, success_height) = lowest_for(0), lowest_for(1)
        return jnp.where(success_height < failure_height, success, failure)

    def _terms(self, weights: Vector, rewards: Array) -> Vector:
        errors = each(lambda weight, value: weight * (rewards - value), weights, self.values)
        return join(elementwise(lambda weight: weight - 1, weights), apply(self.contrast, errors))


def dual_at(rows: Rows, bounds: Array, case: Case, values: Array, unroll: bool, chunk: int) -> Dual:
    form: Any = unrolled if unroll else jnp.asarray
    if unroll:
        rows = rows._replace(weights=tuple(rows.weights))
    low, high = form(bounds[:, 0]), form(bounds[:, 1])
    first, last, total, contrast = case
    return Dual(rows, first, last, total, low, high, form(contrast), form(values), chunk)


def policy_values(targets: Any, contrast: Any) -> Any:
    """The policy values u nearest to ½ with T u = v, for NumPy or JAX arrays. Exact if T = I.

    `targets` is (targets,) or (targets, points).
    """
    xp = contrast.__array_namespace__()
    inverse = xp.linalg.solve(contrast @ contrast.T, contrast).T
    return ((inverse @ targets).T + (1 - inverse @ contrast.sum(axis=1)) / 2).T
