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
_SHARPEST_BEND = 2.0  # log units


def solve_plane(surface: Surface, mesh: Mesh) -> Floats:
    """The log-likelihood with every point solved."""
    points = np.reshape(np.broadcast_arrays(*mesh.points()), (2, -1))
    return surface.log_likelihood(points).reshape(mesh.shape)


def fill_plane(
    surface: Surface, mesh: Mesh, polygon: Polygon, peak: float, log_prior: Floats | None
) -> Floats:
    """The log-likelihood, whose maximum is `peak`, at every point: accurate where the mass is."""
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
        log_mass = _log_mass(mesh, lines, lattice.values, log_prior)
        miss = np.abs(predicted - lattice.values)
        # A large miss in a far tail may hide mass between the nodes.
        misplaced = np.exp(np.minimum(log_mass + miss, 0)) * -np.expm1(-miss)
        fresh = [~np.isin(now, had) for now, had in zip(lines, old, strict=True)]
        # A miss on a line that is new along one axis only is that axis's fault.
        alone = [misplaced[:, ~fresh[1]].sum(axis=1), misplaced[~fresh[0]].sum(axis=0)]
        doubted = []
        for axis in (0, 1):
            missed = np.maximum(2 * alone[axis], misplaced.sum(axis=1 - axis) / 2) > _TOLERANCE
            unsettled = (
                missed[1:] | missed[:-1] | lattice.cliffs(axis, log_mass > np.log(_TOLERANCE))
            )
            doubted.append(unsettled & (np.diff(lines[axis]) > 1))
    filled = lattice.interpolate(*map(np.arange, mesh.shape))
    return np.minimum(filled, peak, out=filled)


def _log_mass(mesh: Mesh, lines: list[Any], solved: Floats, log_prior: Floats | None) -> Floats:
    """For each node, the logarithm of the share of the posterior near it."""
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
    weight += solved - (solved + weight).max()
    return weight - np.log(np.exp(weight).sum())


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

    def _slopes(self) -> tuple[Floats, Floats]:
        """The gradient at the nodes, in the coordinates (u, v) of the interpolation."""
        column, row = self.lines
        by_x, by_y = self._surface.gradient(self._iterate).reshape(2, *self.values.shape)
        tilt = self._tilts[0, column, None] + self._tilts[1, column, None] * self._t[row]
        by_u = (by_x + by_y * tilt) * self._stretches[0][column, None]
        return by_u, by_y * np.outer(self._height[column], self._stretches[1][row])

    def cliffs(self, axis: int, heavy: Any) -> Any:
        """Intervals along `axis`, beside a heavy node, that bend too sharply for a cubic."""
        slopes, heavy = (np.moveaxis(array, axis, 0) for array in (self._slopes()[axis], heavy))
        widths = np.diff(self._places[axis][self.lines[axis]])[:, None]
        bends = np.abs(np.diff(slopes, axis=0)) * widths
        return ((bends > _SHARPEST_BEND) & (heavy[1:] | heavy[:-1])).any(axis=1)

    def interpolate(self, columns: Any, rows: Any) -> Floats:
        u, v = (places[lines] for places, lines in zip(self._places, self.lines, strict=True))
        by_u, by_v = self._slopes()
        twist = (np.gradient(by_u, v, axis=1) + np.gradient(by_v, u, axis=0)) / 2
        values, slopes = (
            along_rows(v, known.T, rate.T, self._places[1][rows]).T
            for known, rate in ((self.values, by_v), (by_u, twist))
        )
        return along_rows(u, values, slopes, self._places[0][columns])
