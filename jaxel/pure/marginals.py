"""From the masses of a grid over two targets to the distribution of a weighted sum of them."""

from functools import partial
from typing import Any, NamedTuple

from jaxel.backends import Array, namespace
from jaxel.pure.derivatives import known_result
from jaxel.pure.mesh import Mesh, midpoints, widths

_HEAVY = 8  # `sum_line` subdivides a cell that has over this many times the mean cell's mass
_MOST_GRADINGS = 10


class Line(NamedTuple):
    """A distribution with a constant density in each cell. Edges may coincide, by rounding."""

    edges: Array
    cumulative: Array
    density: Array

    def cdf(self, value: Array) -> Array:
        return self.below(value, namespace(self, value).searchsorted(self.edges[1:-1], value))

    def below(self, value: Array, cell: Array) -> Array:
        """The mass below a value in `cell`. A slope within the cell keeps derivatives smooth."""
        edges, cumulative, density = self
        share = ((value - edges[cell]) / (edges[cell + 1] - edges[cell] + 1e-300)).clip(0, 1)
        before, after = (density[(cell + step).clip(0, len(density) - 1)] for step in (-1, 1))
        tilt = (after - before) / (before + 2 * density[cell] + after + 1e-300)
        mass = cumulative[cell + 1] - cumulative[cell]
        return cumulative[cell] + mass * share * (1 - tilt * (1 - share))


def noise_of_sums(log_concave: bool) -> tuple[float, float]:
    """The `noise` to give `level_set` for the distribution of a weighted sum of two targets.

    A log-concave posterior has no real dip, so its `ripple` of 1 lets dips be filled in.
    """
    return 1e-3, (1.0 if log_concave else 2e-3)


def line_of(edges: Any, mass: Any, density: Any = None) -> Line:
    xp = namespace(mass)
    cumulative = xp.running_sum(mass)
    if density is None:
        density = mass / xp.where(widths(edges) > 0, widths(edges), xp.inf)
    return Line(edges, cumulative / cumulative[-1], density / cumulative[-1])


def plane_mean(mesh: Mesh, mass: Any) -> Any:
    (x, t), columns = map(midpoints, mesh.edges), mass.sum(axis=1)
    y = columns @ midpoints(mesh.floor) + midpoints(mesh.height) @ (mass @ t)
    return namespace(mass).stack([columns @ x, y])


class Columns(NamedTuple):
    """Running sums up each column of a `Mesh`, whose coordinate t runs from 0 to 1.

    At each cell edge in t, `below` is the column's mass below that edge, and `integral` is the
    integral of `below` over t up to that edge.
    """

    below: Array
    integral: Array


def columns_of(mesh: Mesh, mass: Array) -> Columns:
    xp = namespace(mass)
    below = xp.running_sum(mass.T)
    return Columns(
        below, xp.running_sum((below[:-1] + mass.T / 2) * widths(mesh.edges[1])[:, None])
    )


def sum_cdf(mesh: Mesh, columns: Columns, weights: Array, thresholds: Array) -> Array:
    """P(weights · targets ≤ each threshold).

    The line weights · targets = threshold enters each column of the mesh at one height t and leaves
    it at another. The column's mass below the line is the mean, over those heights, of its mass
    below t.
    """
    xp, (x, t), (below, integral) = namespace(columns), mesh.edges, columns
    column = xp.arange(len(x) - 1)

    def below_and_integral(at: Array) -> tuple[Array, Array]:
        held = xp.clip(at, t[0], t[-1])
        row = xp.searchsorted(t[1:-1], held)
        way, before = held - t[row], below[row, column]
        here = before + (below[row + 1, column] - before) * way / (widths(t)[row] + 1e-300)
        return here, integral[row, column] + way * (before + here) / 2 + here * (at - held)

    # A weight of 0 on the second target, y, makes the line vertical. Tilt it slightly, so that
    # dividing by that weight is safe.
    of_y = xp.where(weights[1] == 0, 1e-30 * (abs(weights[0]) + 1e-30), weights[1])
    y = (thresholds[:, None] - weights[0] * midpoints(x)) / of_y
    height = xp.maximum(midpoints(mesh.height), 1e-100)  # a column may have no height, and no mass
    middle = (y - midpoints(mesh.floor)) / height
    rise = -weights[0] / of_y * widths(x) - widths(mesh.floor)
    reach = abs(rise - middle.clip(0, 1) * widths(mesh.height)) / height + 1e-13
    (low, first), (high, last) = (below_and_integral(middle + s * reach / 2) for s in (-1, 1))
    # If the line's range of t is very short or lies far outside the column, rounding would swamp
    # the difference of the integrals. Average the masses at its two ends instead.
    plain = (reach < 1e-7) | (low == high)
    shares = xp.where(plain, (low + high) / 2, (last - first) / reach).sum(axis=1).clip(0, 1)
    return xp.where(of_y > 0, shares, 1 - shares)


def sum_line(mesh: Mesh, columns: Columns, weights: Array, shares: Array) -> Line:
    """The distribution of weights · targets. Cell edges are first put at `shares` of its range."""
    xp = namespace(columns)
    x, shares = xp.frozen((mesh.edges[0], shares))
    corners = xp.frozen(
        weights[0] * x + weights[1] * (mesh.floor + mesh.height * xp.array([[0], [1]]))
    )
    cdf_at = partial(sum_cdf, xp.frozen(mesh), xp.frozen(columns), xp.frozen(weights))
    low, span = corners.min(), xp.ptp(corners)

    def regrade(state: Any) -> Any:
        """Subdivide the heavy cells, as at a narrow mode or an infinite density."""
        _, _, edges, _, rounds = state
        below = cdf_at(edges)
        heavy = (widths(below) * len(below) > _HEAVY) & (widths(edges) > 1e-11 * abs(corners).max())
        steps = xp.append(0, xp.cumsum(1 + heavy * widths(below) * len(below) / 4))
        graded = xp.interp(xp.linspace(0, steps[-1], len(edges)), steps, edges)
        return edges, below, graded, heavy.any(), rounds + 1

    edges, below, *_ = xp.while_loop(
        lambda state: state[3] & (state[4] < _MOST_GRADINGS),
        regrade,
        (shares, shares, low + span * shares, xp.ones((), bool), xp.zeros((), "int32")),
    )
    below = known_result(sum_cdf, below, (mesh, columns, weights, edges))
    return line_of(edges, xp.maximum(widths(below), 0))
