"""A moment problem, and its dual at one point as the solver takes it (Appendices A to C).

A row has controls, whose mean is zero, and residuals, whose mean is zero at the true values u. The
targets are v = T u, for a contrast T, and the dual's terms are z = (controls, T · residuals). One
policy, several, a difference and the maximum differ only in T: the identity, one row, or zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxel._traces import kernel
from jaxel.solver.algebra import (
    Matrix,
    Vector,
    apply,
    batch_max,
    combine,
    inverse_cholesky,
    join,
    least,
    unrolled,
)

T = TypeVar("T")

MOST_UNROLLED = 4  # unknowns; past this, unrolled code takes too long to compile
SHORT = 2048  # rows up to which a few points are better summed side by side than along the rows


class Rows(NamedTuple):
    """One row, or many along a last axis. The support says what the columns mean."""

    controls: Vector
    outcomes: Vector


class Support(Protocol):
    """A kind of moment: the terms of a row, and the polytope in which any row could lie."""

    @property
    def is_cut(self) -> bool:
        """Whether the values are known to lie in [0, 1], though the polytope allows others."""

    def terms(self, rows: Rows, values: Vector) -> tuple[Vector, Vector]:
        """The controls, and the residuals at `values`. At zero, the residuals' mean is u."""

    def drift(self, shift: Array) -> tuple[Array, Array]:
        """A and b, such that adding `shift` to the values adds A·controls + b to the residuals."""

    def vertex(self, label: Array) -> Rows:
        """The vertex with this label."""

    def lowest_vertex(self, beta: Vector, tau: Vector, values: Vector) -> Array:
        """The label of a vertex with the least βᵀcontrols + τᵀresiduals."""

    def farthest(self, direction: Array, mass: Array, controls: Array) -> Array:
        """The values farthest in `direction` of a measure with this mass and sum of controls."""

    def inside_and_outside(self, values: Array) -> tuple[Array, Array]:
        """Whether `values` are clearly attainable, and clearly not. In doubt, neither."""


class Moments(NamedTuple):
    """Rows of about unit size. Those from `used` on repeat a real one, with a count of zero."""

    rows: Rows
    counts: Array
    used: Array
    support: Support
    contrast: Array  # (targets, values); each row's largest entry is ±1

    @property
    def unknowns(self) -> int:
        return len(self.rows.controls) + len(self.contrast)

    def along(self, direction: Any) -> "Moments":
        """The problem of one combination of the values."""
        return self._replace(contrast=direction[None])

    def farthest(self, direction: Array) -> Array:
        """The attainable targets that lie farthest in a direction."""
        controls = jnp.zeros(len(self.rows.controls))
        return self.contrast @ self.support.farthest(
            direction @ self.contrast, jnp.ones(()), controls
        )

    def ranges(self) -> Array:
        """The least and the greatest attainable value of each target, as (targets, 2)."""
        axes = jnp.eye(len(self.contrast))
        ends = jax.vmap(jax.vmap(self.farthest))(jnp.stack([-axes, axes]))
        ends = jnp.diagonal(ends, axis1=1, axis2=2)
        if self.support.is_cut:
            ends = ends.clip(self.contrast.clip(max=0).sum(1), self.contrast.clip(0).sum(1))
        return ends.T

    def values(self, point: Array) -> Array:
        """The values u nearest to ½ with T u = `point`. Exact if T = I."""
        gram = self.contrast @ self.contrast.T
        if len(point) == 1:
            inverse = self.contrast.T / jnp.maximum(gram, 1e-300)
        else:
            root = inverse_cholesky(gram, jnp.zeros(len(point)))
            inverse = self.contrast.T @ root.T @ root
        return apply(inverse, point) + (1 - inverse @ self.contrast.sum(axis=1)) / 2

    def dual(self, values: Array, unroll: bool = False, chunk: int = 32) -> "Dual":
        rows, support, contrast = self.rows, self.support, self.contrast
        if unroll:
            rows, support = jax.tree.map(tuple, (rows, support))
            contrast, values = unrolled(contrast), unrolled(values)
        return Dual(
            rows, self.counts, self.used, self.counts.sum(), support, contrast, values, chunk
        )


class Dual(NamedTuple):
    """The solver's `LogSum` at one point."""

    rows: Rows
    counts: Array
    used: Array
    total: Array
    support: Support
    contrast: Matrix
    values: Vector
    chunk: int
    centre: Array | None = None  # values that other points share, whose terms are then the features

    @property
    def mixing(self) -> Array | None:
        """The features are the terms at the centre, and 1. Terms are affine in those."""
        if self.centre is None:
            return None
        size = len(self.rows.controls)
        by_control, constant = self.support.drift(self.values - self.centre)
        residuals = jnp.column_stack([by_control, jnp.eye(len(constant)), constant])
        return jnp.vstack([jnp.eye(size, residuals.shape[1]), self.contrast @ residuals])

    def terms(self, rows: Rows) -> Vector:
        controls, residuals = self.support.terms(rows, self.values)
        return join(controls, apply(self.contrast, residuals))

    def fold(self, update: Callable[[T, Vector, Array], T], initial: T) -> T:
        def step(index: Array, result: T) -> T:
            rows, counts = jax.tree.map(
                lambda column: lax.dynamic_slice_in_dim(
                    column, index * self.chunk, self.chunk, axis=column.ndim - 1
                ),
                (self.rows, self.counts),
            )
            if self.centre is None:
                return update(result, self.terms(rows), counts)
            features = *self.support.terms(rows, self.centre), jnp.ones(self.chunk)
            return update(result, jnp.vstack(features), counts)

        return lax.fori_loop(0, -(-self.used // self.chunk), step, initial)

    def vertex(self, label: Array) -> Vector:
        return self.terms(self.support.vertex(label))

    def lowest_vertex(self, multipliers: Vector) -> Array:
        controls = len(self.rows.controls)
        tau = combine(multipliers[controls:], self.contrast)
        return self.support.lowest_vertex(multipliers[:controls], tau, self.values)


ranges = kernel(Moments.ranges)


def padded(rows: Rows, counts: Array) -> tuple[Rows, Array]:
    """To whole chunks. A row with no count becomes a copy of a real one, so its log is finite."""
    counts = jnp.pad(counts, (0, -len(counts) % (32 if len(counts) <= SHORT else 512)))
    source = jnp.where(counts > 0, jnp.arange(len(counts)), least(-counts)[1])
    return jax.tree.map(lambda columns: columns[:, source], rows), jnp.where(counts > 0, counts, 0)


def grouped(columns: Array) -> tuple[Array, Array, Array]:
    """The distinct rows, sorted, at the front; which of those each row in `order` is; `order`."""
    size = columns.shape[1]
    *ordered, order = lax.sort((*columns, jnp.arange(size, dtype=jnp.int32)), num_keys=len(columns))
    rows = jnp.stack(ordered)
    new = jnp.pad((rows[:, 1:] != rows[:, :-1]).any(axis=0), (1, 0))
    group = jnp.cumsum(new, dtype=jnp.int32)
    return jnp.tile(rows[:, :1], size).at[:, group].set(rows), group, order


def merged(moments: Moments) -> Moments:
    """Equal rows as one, at the front. First derivatives reach each by its share of the count."""
    columns, counts = jnp.concatenate(moments.rows), moments.counts
    distinct, group, order = grouped(fixed := lax.stop_gradient(columns))
    totals = jnp.zeros(len(counts)).at[group].add(counts[order])
    changes = (columns - fixed)[:, order] * lax.stop_gradient(counts[order] / totals[group])
    columns = distinct.at[:, group].add(changes)
    rows = Rows(*jnp.split(columns, [len(moments.rows.controls)]))
    return moments._replace(rows=rows, counts=totals, used=batch_max(group[-1] + 1))
