"""Plain means, on the convex hull of listed vertices: the rows seen, and any that are given."""

from typing import Any, NamedTuple

from jaxel.backends import Array
from jaxel.pure.dual import Rows
from jaxel.solver.algebra import Matrix, Vector, apply, combine

_PENALTY = 1e7  # the simplex method's cost for an artificial column; real gains are at most 1
_MOST_PIVOTS = 500


class _Basis(NamedTuple):
    """The simplex method's state, for each direction."""

    inverse: Matrix
    gains: Vector
    labels: Vector  # the index of each vertex in the basis, or −1 for an artificial column
    optimal: Array
    pivots: Array


class Hull(NamedTuple):
    """The `Support` of plain means: any row lies in the convex hull of `vertices`.

    The controls have mean zero as they stand, and the mean of the outcomes is the values u.
    """

    vertices: Rows

    @property
    def is_cut(self) -> bool:
        return False

    def terms(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        return rows.controls, rows.outcomes - values

    def drift(self, xp: Any, shift: Vector) -> tuple[Matrix, Vector]:
        return xp.zeros((len(shift), len(self.vertices.controls), shift.shape[1])), -shift

    def vertices_at(self, xp: Any, labels: Array) -> Rows:
        return Rows(self.vertices.controls[:, labels], self.vertices.outcomes[:, labels])

    def lowest_vertex(self, xp: Any, beta: Vector, tau: Vector, values: Vector) -> Array:
        return xp.least((xp.concatenate([beta, tau]).T @ xp.concatenate(self.vertices)).T)[1]

    def farthest(self, xp: Any, directions: Vector, mass: Array, controls: Array) -> Vector:
        """Solve `Support.farthest` as a linear program in the masses on the vertices.

        The simplex method starts from artificial columns, which a penalty drives out. The result is
        NaN if the program has no solution, or none is found in `_MOST_PIVOTS` pivots.
        """
        columns = xp.pad(self.vertices.controls, ((1, 0), (0, 0)), constant_values=1)
        gains, sums = directions.T @ self.vertices.outcomes, xp.append(mass, controls)[:, None]
        gains = gains / xp.maximum(abs(gains).max(axis=1, keepdims=True), 1e-300)
        slots, each = xp.arange(len(sums))[:, None], xp.arange(len(gains))
        # The pivots use the sums divided by the mass. That is unsafe for a mass near 0, where the
        # choice of vertices hardly matters, so ask for controls with a mean of 0 instead.
        means = xp.frozen(xp.where(mass > 1e-10, sums / mass, slots == 0))

        def pivot(basis: _Basis) -> _Basis:
            prices = combine(xp, basis.gains, basis.inverse).T
            rounding = 1e-14 * (1 + abs(prices) @ abs(columns))
            loss, entering = xp.least((prices @ columns + rounding - gains).T)
            rates = apply(xp, basis.inverse, columns[:, entering])
            held = xp.maximum(apply(xp, basis.inverse, means), 0)
            leaving = slots == xp.least(xp.where(rates > 1e-9, held / rates, xp.inf))[1]
            row = combine(xp, xp.where(leaving, 1 / rates, 0), basis.inverse)
            moved = _Basis(
                xp.where(leaving[:, None], row, basis.inverse - rates[:, None] * row),
                xp.where(leaving, gains[each, entering], basis.gains),
                xp.where(leaving, entering, basis.labels),
                basis.optimal,
                basis.pivots + 1,
            )
            return xp.select(loss < 0, moved, basis._replace(optimal=~basis.optimal))

        shape = (len(sums), len(gains))
        start = _Basis(
            xp.eye(len(sums))[:, :, None] * xp.where(means < 0, -1.0, 1.0) * xp.ones(len(gains)),
            xp.full(shape, -_PENALTY, float),
            xp.full(shape, -1, "int32"),
            xp.zeros(len(gains), bool),
            xp.zeros(len(gains), "int32"),
        )
        basis = xp.while_loop(lambda b: ~b.optimal & (b.pivots < _MOST_PIVOTS), pivot, start)
        masses, real = apply(xp, basis.inverse, sums), basis.labels >= 0
        feasible = basis.optimal & (real | (abs(masses) < 1e-9)).all(axis=0)
        values = apply(xp, self.vertices.outcomes[:, basis.labels], xp.where(real, masses, 0))
        return xp.where(feasible, values, xp.nan)

    def inside_and_outside(self, xp: Any, values: Vector) -> tuple[Array, Array]:
        outside = self.is_cut & ((values < 0) | (values > 1)).any(axis=0)
        return xp.zeros_like(outside), outside


class CutHull(Hull):
    """A hull whose values are cut to [0, 1]: a row's outcome may lie outside, but a mean cannot."""

    @property
    def is_cut(self) -> bool:
        return True
