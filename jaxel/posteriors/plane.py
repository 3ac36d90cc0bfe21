"""A posterior of two targets, on a grid."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxel._checks import Floats, check_level
from jaxel.posteriors.base import Event, Posterior, as_indicator
from jaxel.posteriors.events import PLASTIC, event_probability
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.regions import HPDRegion, hpd_region
from jaxel.pure.marginals import Columns, columns_of, line_of, plane_mean, sum_cdf, sum_line
from jaxel.pure.mesh import Mesh

_SHARES_OF_A_SUM = np.linspace(0, 1, 501)
_PLOTTED_CELLS = 250
_POINTS = 2**20


class PlanePosterior(Posterior):
    """A posterior of two targets on a grid, with each cell's mass spread evenly over it."""

    kind = "plane posterior"

    def __init__(
        self,
        mesh: Mesh,
        mass: Floats,
        names: tuple[str, ...],
        log_concave: bool,
        left_out: float = 1e-6,
    ) -> None:
        """About the share `left_out` of the posterior's mass, or less, lies outside the grid."""
        self.names, self._mesh, self._mass = names, mesh, mass
        self._log_concave, self._left_out = log_concave, left_out

    @property
    def mean(self) -> Floats:
        return plane_mean(self._mesh, self._mass)

    def hpd(self, level: float = 0.95) -> HPDRegion:
        return hpd_region(self._mesh, self._mass, check_level(level))

    def plot(
        self,
        ax: Any = None,
        level: float = 0.95,
        event: Event | None = None,
        label: str | None = None,
    ) -> Any:
        from jaxel.display.plots.joint import plot_joint
        from jaxel.display.plots.style import plain

        thinned = tuple(slice(None, None, -(-size // _PLOTTED_CELLS)) for size in self._mesh.shape)
        x, y = (points[thinned] for points in np.broadcast_arrays(*self._mesh.points()))
        first, second = self.marginal(0), self.marginal(1)
        shading: dict[str, Any] = {}
        if event is not None:
            shading["shaded"] = as_indicator(event, "The event")
            shading["shade_label"] = f"probability {self.probability(event):.3f}"
        ax = plot_joint(
            x,
            y,
            (self._mass / self._mesh.sizes())[thinned],
            levels={share: self.hpd(share).threshold for share in (0.5, level)},
            marginals=((first.grid, first.density), (second.grid, second.density)),
            labels=self.names,
            ax=ax,
            **shading,
        )
        if label:
            ax.set_title(plain(label))
        return ax

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    @cached_property
    def _columns(self) -> Columns:
        return columns_of(self._mesh, self._mass)

    def _probability(self, event: Event) -> float:
        return event_probability(event, self._mesh, self._mass)

    def _probability_above(self, weights: Floats, threshold: float) -> float:
        if not weights.any():
            return float(threshold < 0)
        with np.errstate(all="ignore"):
            below = sum_cdf(self._mesh, self._columns, weights, np.array([threshold]))
        return 1 - float(below[0])

    def _combination(self, weights: Floats, name: str) -> LinePosterior:
        # `ripple` tells `hpd` which numerical dips in the density to fill in: 1 means all, and any
        # other positive value means the small ones.
        ripple = 1.0 if self._log_concave else 0.02
        if not weights[1]:
            line = line_of(self._mesh.edges[0], self._mass.sum(axis=1))
            return LinePosterior(line, name, ripple, self._left_out)._combination(weights[:1], name)
        (_, t), floor, height = self._mesh
        # If every column of the grid spans the same range of the second target, then summing each
        # row of cells gives that target's marginal.
        if not weights[0] and not np.ptp(floor) and not np.ptp(height):
            line = line_of(floor[0] + height[0] * t, self._mass.sum(axis=0))
            return LinePosterior(line, name, ripple, self._left_out)._combination(weights[1:], name)
        with np.errstate(all="ignore"):
            line = sum_line(self._mesh, self._columns, weights, _SHARES_OF_A_SUM)
        return LinePosterior(line, name, ripple, self._left_out)

    def _weighted_points(self) -> tuple[Floats, Floats]:
        """Points in the grid's cells, each weighted by its cell's mass.

        Their places vary from cell to cell. At the centres, a function of one target could take the
        same value along a whole row of cells.
        """
        cells = np.flatnonzero(self._mass).repeat(max(_POINTS // self._mass.size, 1))
        shares = np.outer(PLASTIC, np.arange(len(cells)) + 0.5) % 1
        points = self._mesh.inside(np.unravel_index(cells, self._mass.shape), shares)
        return np.column_stack(points), self._mass.ravel()[cells]

    def _sample(self, size: int, generator: np.random.Generator) -> Floats:
        cells = generator.choice(self._mass.size, size, p=self._mass.ravel())
        places = np.unravel_index(cells, self._mass.shape)
        return np.column_stack(self._mesh.inside(places, generator.random((2, size))))

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        (x, t), floor, height = self._mesh
        arrays = {"x": x, "t": t, "floor": floor, "height": height, "mass": self._mass}
        return {"log_concave": self._log_concave, "left_out": self._left_out}, arrays

    @classmethod
    def _restored(cls, meta: dict[str, Any], arrays: dict[str, Any]) -> "PlanePosterior":
        mesh = Mesh((arrays["x"], arrays["t"]), arrays["floor"], arrays["height"])
        return cls(
            mesh, arrays["mass"], tuple(meta["names"]), meta["log_concave"], meta["left_out"]
        )

    def _title(self) -> str:
        return "Joint posterior on a grid of {:,} × {:,} points".format(*self._mesh.shape)
