"""A posterior of two targets, on a grid."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxel._checks import Floats, check_level
from jaxel.posteriors.base import Event, Posterior, as_indicator
from jaxel.posteriors.hpd import HPDRegion, hpd_region
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.mesh import Mesh, midpoints

# Points through a cell that an event's boundary cuts: a golden-ratio lattice and its mirror image,
# so that a boundary through the centre takes exactly half.
_HALF = (np.arange(32) + 0.5) * np.array([[1 / 32], [(5**0.5 - 1) / 2]]) % 1
_THROUGH_A_CELL = np.hstack([_HALF, 1 - _HALF])
_CUT_CELLS_AT_ONCE = 2**14
_CELLS_OF_A_COMBINATION = 500
_PLOTTED_CELLS = 250
_RIPPLE = 0.02


class PlanePosterior(Posterior):
    """A posterior of two targets on a grid, with each cell's mass spread evenly over it."""

    kind = "plane posterior"

    def __init__(self, mesh: Mesh, mass: Floats, names: tuple[str, ...], log_concave: bool) -> None:
        self.names, self._mesh, self._mass = names, mesh, mass
        self._log_concave = log_concave

    @property
    def mean(self) -> Floats:
        mesh, columns = self._mesh, self._mass.sum(axis=1)
        y = columns @ midpoints(mesh.floor) + midpoints(mesh.height) @ self._mass @ midpoints(
            mesh.t
        )
        return np.array([columns @ midpoints(mesh.x), y])

    def hpd(self, level: float = 0.95) -> HPDRegion:
        return hpd_region(self._mesh, self._mass, check_level(level))

    def plot(self, ax: Any = None, level: float = 0.95, event: Event | None = None) -> Any:
        from jaxel.plots.joint import plot_joint

        thinned = tuple(slice(None, None, -(-size // _PLOTTED_CELLS)) for size in self._mesh.shape)
        x, y = (points[thinned] for points in np.broadcast_arrays(*self._mesh.points()))
        first, second = self.marginal(0), self.marginal(1)
        shading: dict[str, Any] = {}
        if event is not None:
            shading["shaded"] = as_indicator(event, "The event")
            shading["shade_label"] = f"probability {self.probability(event):.3f}"
        return plot_joint(
            x,
            y,
            (self._mass / np.outer(*self._mesh.sides()))[thinned],
            levels={share: self.hpd(share).threshold for share in (0.5, level)},
            marginals=((first.grid, first.density), (second.grid, second.density)),
            labels=self.names,
            ax=ax,
            **shading,
        )

    def _probability(self, event: Event) -> float:
        holds = event(*self._mesh.points())
        column, row = np.nonzero(_on_a_boundary(holds))
        mass = self._mass[column, row]
        total = self._mass.sum(where=holds) - mass @ holds[column, row]
        for first in range(0, len(mass), _CUT_CELLS_AT_ONCE):
            some = slice(first, first + _CUT_CELLS_AT_ONCE)
            inside = self._mesh.inside(column[some, None], row[some, None], *_THROUGH_A_CELL)
            total += mass[some] @ event(*inside).mean(axis=1)
        return float(np.clip(total, 0, 1))

    def _probability_above(self, weights: Floats, threshold: float) -> float:
        if not weights.any():
            return float(threshold < 0)
        if not weights[1]:
            return 1 - float(self._combination(weights, "").cdf(threshold))
        return float(np.clip(1 - self._cdf(weights, np.array([threshold]))[0], 0, 1))

    def _combination(self, weights: Floats, name: str) -> LinePosterior:
        # Every marginal of a log-concave density has one mode, however its sums ripple.
        mesh, ripple = self._mesh, 1.0 if self._log_concave else _RIPPLE
        if not weights[1]:
            line = LinePosterior(mesh.x, self._mass.sum(axis=1) / np.diff(mesh.x), name, ripple)
            return line._combination(weights[:1], name)
        if not weights[0] and not np.ptp(mesh.floor) and not np.ptp(mesh.height):
            edges = mesh.floor[0] + mesh.height[0] * mesh.t
            line = LinePosterior(edges, self._mass.sum(axis=0) / np.diff(edges), name, ripple)
            return line._combination(weights[1:], name)

        corners = weights[0] * mesh.x + weights[1] * (
            mesh.floor + mesh.height * mesh.t[[0, -1], None]
        )
        edges = np.linspace(corners.min(), corners.max(), _CELLS_OF_A_COMBINATION + 1)
        cumulative = self._cdf(weights, edges)
        # Halve the cells that hold much, as at a narrow mode or an infinite density.
        narrowest = 1e-12 * np.abs(edges).max()
        while (heavy := (np.diff(cumulative) > 0.01) & (np.diff(edges) > narrowest)).any():
            new, at = midpoints(edges)[heavy], np.flatnonzero(heavy) + 1
            edges, cumulative = (
                np.insert(edges, at, new),
                np.insert(cumulative, at, self._cdf(weights, new)),
            )
        return LinePosterior(
            edges, np.maximum(np.diff(cumulative), 0) / np.diff(edges), name, ripple
        )

    @cached_property
    def _below(self) -> Floats:
        """The mass below each edge of t, in each column."""
        below = np.zeros((len(self._mass), len(self._mesh.t)))
        np.cumsum(self._mass, axis=1, out=below[:, 1:])
        return below

    def _cdf(self, weights: Floats, thresholds: Floats) -> Floats:
        """P(weights · targets ≤ each threshold), where y has a weight.

        The boundary crosses each column from one value of t to another. The mass below it is the
        mean, over that stretch, of the mass below t, which Gauss–Legendre points take.
        """
        mesh, below = self._mesh, self._below
        height = midpoints(mesh.height)
        y = (thresholds[:, None] - weights[0] * midpoints(mesh.x)) / weights[1]
        t = (y - midpoints(mesh.floor)) / height
        rise = -weights[0] / weights[1] * np.diff(mesh.x) - np.diff(mesh.floor)
        reach = (rise - t * np.diff(mesh.height)) / height
        # Only the stretch inside the mesh needs points: beyond it the mass is nothing, or all.
        low, high = t - np.abs(reach) / 2, t + np.abs(reach) / 2
        span = np.maximum(high - low, 1e-300)
        above = np.clip((high - mesh.t[-1]) / span, 0, 1)
        within = 1 - above - np.clip((mesh.t[0] - low) / span, 0, 1)
        parts = above * below[:, -1]
        crossed = np.nonzero(within > 0)
        low, high = (np.clip(end[crossed], mesh.t[0], mesh.t[-1]) for end in (low, high))
        cells = (high - low).max(initial=0) * mesh.shape[1]
        nodes, shares = np.polynomial.legendre.leggauss(int(np.clip(cells, 2, 24)))
        for node, share in zip(nodes, shares, strict=True):
            place = np.interp(
                (low + high + node * (high - low)) / 2, mesh.t, np.arange(len(mesh.t))
            )
            row = np.minimum(place.astype(np.intp), mesh.shape[1] - 1)
            mass = below[crossed[1], row] + (place - row) * self._mass[crossed[1], row]
            parts[crossed] += share / 2 * within[crossed] * mass
        return parts.sum(axis=1) if weights[1] > 0 else 1 - parts.sum(axis=1)

    def _sample(self, size: int, generator: np.random.Generator) -> Floats:
        cells = generator.choice(self._mass.size, size, p=self._mass.ravel())
        column, row = np.unravel_index(cells, self._mass.shape)
        return np.column_stack(self._mesh.inside(column, row, *generator.random((2, size))))

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"log_concave": self._log_concave}, {**self._mesh._asdict(), "mass": self._mass}

    @classmethod
    def _restored(cls, meta: dict[str, Any], arrays: dict[str, Any]) -> "PlanePosterior":
        mesh = Mesh(*(arrays[field] for field in Mesh._fields))
        return cls(mesh, arrays["mass"], tuple(meta["names"]), meta.get("log_concave", False))

    def _title(self) -> str:
        return "Joint posterior on a grid of {:,} × {:,} points".format(*self._mesh.shape)


def _on_a_boundary(holds: np.ndarray) -> np.ndarray:
    """Cells on the rim of the grid, and those with a neighbour on the other side of the event."""
    every, some = holds, holds
    for _ in range(2):
        every = (every[:-2] & every[1:-1] & every[2:]).T
        some = (some[:-2] | some[1:-1] | some[2:]).T
    cut = np.ones(holds.shape, bool)
    cut[1:-1, 1:-1] = some & ~every
    return cut
