"""The log-likelihood on a two-dimensional grid, from solves where some of its lines cross.

Each round adds the line halfway through every interval still in doubt, along both axes, predicts
the new crossings by bicubic interpolation and solves them. An interval is settled when the
posterior mass that its prediction misplaced is small enough.
"""

from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.likelihood.batch import pick
from jaxel.likelihood.surface import Surface, interpolated_start
from jaxel.posteriors.hermite import along_rows, logit, logit_stretch
from jaxel.posteriors.mesh import Mesh, midpoints
from jaxel.solver.problem import Iterate
from jaxel.support import Polygon

_FIRST_LINES = 13
# The share of the posterior that one interval's prediction may misplace. Its check then joins the
# nodes, which leaves a quarter of that error at a kink and a sixteenth elsewhere.
_TOLERANCE = 8e-6


def solve_plane(surface: Surface, mesh: Mesh) -> Floats:
    """The log-likelihood with every point solved."""
    points = np.reshape(np.broadcast_arrays(*mesh.points()), (2, -1))
    return surface.log_likelihood(points).reshape(mesh.shape)


def fill_plane(surface: Surface, mesh: Mesh, polygon: Polygon, log_prior: Floats | None) -> Floats:
    """The log-likelihood at every point, accurate where the posterior is."""
    if min(mesh.shape) < 2 * _FIRST_LINES:
        return solve_plane(surface, mesh)
    lattice = _Lattice(surface, mesh, polygon)
    doubted = [np.diff(lines) > 1 for lines in lattice.lines]
    while any(flags.any() for flags in doubted):
        old = lattice.lines
        lines = [
            np.union1d(had, ((had[1:] + had[:-1]) // 2)[flags])
            for had, flags in zip(old, doubted, strict=True)
        ]
        predicted = lattice.interpolate(*lines)
        lattice.extend(lines)
        misplaced = _misplaced(mesh, lines, predicted, lattice.values, log_prior)
        fresh = [~np.isin(now, had) for now, had in zip(lines, old, strict=True)]
        # A miss on a line that is new along one axis only is that axis's fault.
        alone = [misplaced[:, ~fresh[1]].sum(axis=1), misplaced[~fresh[0]].sum(axis=0)]
        doubted = []
        for axis in (0, 1):
            missed = np.maximum(2 * alone[axis], misplaced.sum(axis=1 - axis) / 2) > _TOLERANCE
            doubted.append((missed[1:] | missed[:-1]) & (np.diff(lines[axis]) > 1))
    return lattice.interpolate(*map(np.arange, mesh.shape))


def _misplaced(
    mesh: Mesh, lines: list[Any], predicted: Floats, solved: Floats, log_prior: Floats | None
) -> Floats:
    """For each node, the share of the posterior near it that the prediction got wrong."""
    starts = [np.append(0, (some[1:] + some[:-1] + 1) // 2) for some in lines]
    areas = np.outer(*map(np.add.reduceat, mesh.sides(), starts))
    weight = np.log(areas)
    if log_prior is not None:
        masses = log_prior + np.log(np.outer(*mesh.sides()))
        for axis, first in enumerate(starts):
            masses = np.maximum.reduceat(masses, first, axis=axis)
        sizes = (
            np.diff(first, append=size) for first, size in zip(starts, mesh.shape, strict=True)
        )
        weight = masses + np.log(np.outer(*sizes))
    top = (solved + weight).max()
    miss = np.abs(predicted - solved)
    # A large miss in a far tail may hide mass between the nodes.
    at_most = np.exp(np.minimum(solved + miss + weight - top, 0))
    return at_most * -np.expm1(-miss) / np.exp(solved + weight - top).sum()


class _Lattice:
    """Solved nodes at the crossings of `lines`: some of a mesh's columns, and some of its rows."""

    def __init__(self, surface: Surface, mesh: Mesh, polygon: Polygon) -> None:
        self._surface = surface
        self._x, self._t = midpoints(mesh.x), midpoints(mesh.t)
        self._floor, self._height = midpoints(mesh.floor), midpoints(mesh.height)
        self._tilts = np.diff([mesh.floor, mesh.height]) / np.diff(mesh.x)
        t_range = (
            min(((polygon.floor(self._x) - self._floor) / self._height).max(), 0),
            max(((polygon.ceiling(self._x) - self._floor) / self._height).min(), 1),
        )
        axes = (self._x, *polygon.x_range), (self._t, *t_range)
        self._places = [logit(*axis) for axis in axes]
        self._stretches = [logit_stretch(*axis) for axis in axes]

        self.lines = [np.linspace(0, size - 1, _FIRST_LINES).astype(int) for size in mesh.shape]
        column, row = np.meshgrid(*self.lines, indexing="ij")
        self._values, self._iterate = self._solve(column.ravel(), row.ravel(), None)

    @property
    def values(self) -> Floats:
        return self._values.reshape(len(self.lines[0]), -1)

    def _solve(self, column: Any, row: Any, start: Iterate | None) -> tuple[Floats, Iterate]:
        points = np.stack(
            [self._x[column], self._floor[column] + self._height[column] * self._t[row]]
        )
        solved = self._surface.solve(points, start).checked()
        return solved.log_likelihood, solved.iterate

    def extend(self, lines: list[Any]) -> None:
        """Solve the crossings of `lines` that are new, starting from the nodes around them."""
        among = [
            np.interp(new, old, np.arange(len(old)))
            for new, old in zip(lines, self.lines, strict=True)
        ]
        places = np.reshape(np.meshgrid(*among, indexing="ij"), (2, -1))
        iterate = interpolated_start(self._iterate, self.values.shape, places)
        fresh = (places != np.floor(places)).any(axis=0)
        column, row = (index.ravel()[fresh] for index in np.meshgrid(*lines, indexing="ij"))
        values = np.empty(len(fresh))
        values[~fresh] = self._values
        values[fresh], solved = self._solve(column, row, pick(iterate, fresh))
        for whole, part in zip(iterate, solved, strict=True):
            whole[:, fresh] = part
        self.lines, self._values, self._iterate = lines, values, iterate

    def interpolate(self, columns: Any, rows: Any) -> Floats:
        column, row = self.lines
        u, v = self._places[0][column], self._places[1][row]
        by_x, by_y = self._surface.gradient(self._iterate).reshape(2, *self.values.shape)
        tilt = self._tilts[0, column, None] + self._tilts[1, column, None] * self._t[row]
        by_u = (by_x + by_y * tilt) * self._stretches[0][column, None]
        by_v = by_y * np.outer(self._height[column], self._stretches[1][row])
        twist = (np.gradient(by_u, v, axis=1) + np.gradient(by_v, u, axis=0)) / 2
        values, slopes = (
            along_rows(v, known.T, rate.T, self._places[1][rows]).T
            for known, rate in ((self.values, by_v), (by_u, twist))
        )
        return along_rows(u, values, slopes, self._places[0][columns])
