"""A posterior of one target, on a grid."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_level
from jaxel.errors import InputError
from jaxel.posteriors.base import Event, Posterior, as_indicator
from jaxel.posteriors.hpd import HPDInterval, LevelSets
from jaxel.posteriors.mesh import midpoints
from jaxel.tables import format_level

_SHARES_OF_A_CUT_CELL = midpoints(np.linspace(0, 1, 257))


class LinePosterior(Posterior):
    """A posterior of one target on a grid, with a constant density in each cell."""

    kind = "line posterior"

    def __init__(self, edges: Floats, density: Floats, name: str, ripple: float = 0.0) -> None:
        self.names, self._ripple = (name,), ripple
        self._edges, self._widths = edges, np.diff(edges)
        cumulative = np.append(0, np.cumsum(density * self._widths))
        self._cumulative, self._density = cumulative / cumulative[-1], density / cumulative[-1]
        self._given_density = density

    @property
    def grid(self) -> Floats:
        """The grid points."""
        return midpoints(self._edges)

    @property
    def density(self) -> Floats:
        """The density at each grid point."""
        return self._density.copy()

    @cached_property
    def mean(self) -> float:
        return float(self._mass @ self.grid)

    def hpd(self, level: float = 0.95) -> HPDInterval:
        return self._level_sets.holding(check_level(level))

    def cdf(self, value: ArrayLike) -> Any:
        """P(target ≤ value), for a number or an array."""
        return np.interp(as_floats(value, "value"), self._edges, self._cumulative)

    def quantile(self, share: ArrayLike) -> Any:
        """The value below which lies `share` of the posterior, for a number or an array."""
        shares = as_floats(share, "share")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise InputError(f"share is {share!r}. Give numbers from 0 to 1.")
        return np.interp(shares, self._cumulative, self._edges)

    def plot(self, ax: Any = None, level: float = 0.95, event: Event | None = None) -> Any:
        from jaxel.plots.density import plot_density

        if event is None:
            ends = np.ravel(self.hpd(level).intervals)
            shaded, note = np.searchsorted(ends, self.grid) % 2 == 1, f"{format_level(level)} HPD"
        else:
            shaded = as_indicator(event, "The event")(self.grid)
            note = f"probability {self.probability(event):.3f}"
        return plot_density(
            self.grid, self._density, label=self.names[0], shaded=shaded, shade_label=note, ax=ax
        )

    @property
    def _mass(self) -> Floats:
        return self._density * self._widths

    @cached_property
    def _level_sets(self) -> LevelSets:
        return LevelSets(self._edges, self._density, self._cumulative, self._ripple)

    def _probability(self, event: Event) -> float:
        holds = event(self.grid)
        changes = np.pad(holds[1:] != holds[:-1], 1, constant_values=True)
        cut = np.flatnonzero(changes[1:] | changes[:-1])
        shares = holds.astype(np.float64)
        inside = self._edges[cut, None] + self._widths[cut, None] * _SHARES_OF_A_CUT_CELL
        shares[cut] = event(inside).mean(axis=1)
        return float((self._mass * shares).sum() / self._mass.sum())

    def _probability_above(self, weights: Floats, threshold: float) -> float:
        return self._probability(lambda value: weights[0] * value > threshold)

    def _combination(self, weights: Floats, name: str) -> "LinePosterior":
        if weights[0] == 1:
            return copy(self)
        order = slice(None, None, 1 if weights[0] > 0 else -1)
        return LinePosterior(
            weights[0] * self._edges[order], self._density[order], name, self._ripple
        )

    def _sample(self, size: int, generator: np.random.Generator) -> Floats:
        return self.quantile(generator.random((size, 1)))

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"ripple": self._ripple}, {"edges": self._edges, "density": self._given_density}

    @classmethod
    def _restored(cls, meta: dict[str, Any], arrays: dict[str, Any]) -> "LinePosterior":
        return cls(arrays["edges"], arrays["density"], meta["names"][0], meta.get("ripple", 0.0))

    def _title(self) -> str:
        return f"Posterior on a grid of {len(self._density):,} points"
