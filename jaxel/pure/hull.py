"""Plain means, on the convex hull of listed vertices: the rows seen, and any that are given."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxel.pure.dual import Rows
from jaxel.solver.algebra import Vector, dot, each, least

_PENALTY = 1e7
_MOST_PIVOTS = 500


class _Basis(NamedTuple):
    inverse: Array
    gains: Array
    labels: Array  # −1 for an artificial column
    optimal: Array
    pivots: Array


class Hull(NamedTuple):
    """A row's controls have mean zero as they stand, and its outcomes have the mean u."""

    vertices: Rows

    @property
    def is_cut(self) -> bool:
        return False

    def terms(self, rows: Rows, values: Vector) -> tuple[Vector, Vector]:
        return rows.controls, each(jnp.subtract, rows.outcomes, values)

    def drift(self, shift: Array) -> tuple[Array, Array]:
        return jnp.zeros((len(shift), len(self.vertices.controls))), -shift

    def vertex(self, label: Array) -> Rows:
        return Rows(*(each(lambda column: column[label], part) for part in self.vertices))

    def lowest_vertex(self, beta: Vector, tau: Vector, values: Vector) -> Array:
        controls, residuals = self.terms(self.vertices, values)
        return least(dot(beta, controls) + dot(tau, residuals))[1]

    def farthest(self, direction: Array, mass: Array, controls: Array) -> Array:
        """A linear program in the vertices' masses, by the simplex method. NaN if it has no answer.

        It starts from artificial columns, which a penalty drives out.
        """
        columns = jnp.pad(self.vertices.controls, ((1, 0), (0, 0)), constant_values=1)
        gains, sums = dot(direction, self.vertices.outcomes), jnp.append(mass, controls)
        gains = gains / jnp.maximum(jnp.abs(gains).max(), 1e-300)
        # A mass of next to nothing has no mean to speak of, and any vertices serve.
        means = lax.stop_gradient(jnp.where(mass > 1e-10, sums / mass, jnp.eye(len(sums))[0]))

        def pivot(basis: _Basis) -> _Basis:
            prices = basis.gains @ basis.inverse
            rounding = 1e-14 * (1 + jnp.abs(prices) @ jnp.abs(columns))
            loss, entering = least(prices @ columns + rounding - gains)
            rates = basis.inverse @ columns[:, entering]
            held = jnp.maximum(basis.inverse @ means, 0)
            leaving = least(jnp.where(rates > 1e-9, held / rates, jnp.inf))[1]
            row = basis.inverse[leaving] / rates[leaving]
            moved = (
                (basis.inverse - jnp.outer(rates, row)).at[leaving].set(row),
                basis.gains.at[leaving].set(gains[entering]),
                basis.labels.at[leaving].set(entering),
            )
            kept = (jnp.where(loss < 0, new, old) for new, old in zip(moved, basis, strict=False))
            return _Basis(*kept, ~(loss < 0), basis.pivots + 1)  # type: ignore[call-arg]

        start = _Basis(
            jnp.diag(jnp.where(means < 0, -1.0, 1.0)),
            jnp.full(len(sums), -_PENALTY),
            jnp.full(len(sums), -1, jnp.int32),
            jnp.bool(False),
            jnp.int32(0),
        )
        basis = lax.while_loop(lambda b: ~b.optimal & (b.pivots < _MOST_PIVOTS), pivot, start)
        masses, real = basis.inverse @ sums, basis.labels >= 0
        feasible = basis.optimal & (real | (jnp.abs(masses) < 1e-9)).all()
        values = self.vertices.outcomes[:, basis.labels] @ jnp.where(real, masses, 0)
        return jnp.where(feasible, values, jnp.nan)

    def inside_and_outside(self, values: Array) -> tuple[Array, Array]:
        return jnp.bool(False), self.is_cut & ((values < 0) | (values > 1)).any()


class CutHull(Hull):
    """For scores, which can leave the range of the rewards although their mean cannot."""

    @property
    def is_cut(self) -> bool:
        return True
