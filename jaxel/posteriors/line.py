"""A posterior of one target, on a grid."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import Floats, as_floats, check_level, check_shares
from jaxel.errors import warn
from jaxel.posteriors.base import Event, Posterior
from jaxel.posteriors.events import event_probability
from jaxel.posteriors.regions import HPDInterval, hpd_interval
from jaxel.pure.marginals import Line, line_of, noise_of_sums
from jaxel.pure.mesh import Mesh, midpoints, widths

_POINTS = 2**18


class LinePosterior(Posterior):
    """A posterior of one target on a grid, with a constant density in each cell."""

    kind = "line posterior"

    def __init__(self, line: Line, name: str, ripple: float = 0.0, left_out: float = 1e-6) -> None:
        """`ripple` says how `hpd` should treat small numerical wiggles in the density.

        0 means that there are none. Any other value marks a marginal or weighted sum computed from
        a two-target grid, whose small dips `hpd` fills in. The value 1 says that the true density
        has one mode, so that every dip is filled in.

        About the share `left_out` of the posterior's mass, or less, lies outside the grid.
        """
        self.names, self._line, self._ripple = (name,), line, ripple
        self._left_out = left_out
        self._mesh, self._mass = Mesh((line.edges,)), widths(line.cumulative)

    @property
    def grid(self) -> Floats:
        """The grid points."""
        return midpoints(self._line.edges)

    @property
    def density(self) -> Floats:
        """The density at each grid point."""
        return np.array(self._line.density)

    @cached_property
    def mean(self) -> float:
        first = self._line.edges[0]
        return float(first + self._mass @ (self.grid - first))

    def hpd(self, level: float = 0.95) -> HPDInterval:
        level = check_level(level)
        self._warn_of_far_tails(np.array(level / 2 + 0.5))
        noise = noise_of_sums(self._ripple == 1) if self._ripple else (0.0, 0.0)
        return hpd_interval(self._line, level, noise)

    def cdf(self, value: ArrayLike) -> Any:
        """P(target ≤ value), for a number or an array."""
        return np.interp(as_floats(value, "value"), self._line.edges, self._line.cumulative)

    def quantile(self, share: ArrayLike) -> Any:
        """The value below which lies `share` of the posterior, for a number or an array."""
        shares = check_shares(share)
        self._warn_of_far_tails(shares)
        return self._quantile(shares)

    def _quantile(self, shares: Floats) -> Any:
        return np.interp(shares, self._line.cumulative, self._line.edges)

    def _probability(self, event: Event) -> float:
        return event_probability(event, self._mesh, self._mass)

    def _probability_above(self, weights: Floats, threshold: float) -> float:
        if not weights[0]:
            return float(threshold < 0)
        return 1 - float(self._combination(weights, "").cdf(threshold))

    def _combination(self, weights: Floats, name: str) -> "LinePosterior":
        if weights[0] == 1:
            return copy(self)
        order = slice(None, None, 1 if weights[0] > 0 else -1)
        edges, density = weights[0] * self._line.edges, self._line.density / abs(weights[0])
        line = line_of(edges[order], self._mass[order], density[order])
        return type(self)(line, name, self._ripple, self._left_out)

    def _weighted_points(self) -> tuple[Floats, Floats]:
        shares = midpoints(np.linspace(0, 1, _POINTS + 1))
        return self._quantile(shares)[:, None], np.ones(_POINTS)

    def _sample(self, size: int, generator: np.random.Generator) -> Floats:
        return self._quantile(generator.random((size, 1)))

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"ripple": self._ripple, "left_out": self._left_out}, self._line._asdict()

    @classmethod
    def _restored(cls, meta: dict[str, Any], arrays: dict[str, Any]) -> "LinePosterior":
        return cls(Line(**arrays), meta["names"][0], meta["ripple"], meta["left_out"])

    def _title(self) -> str:
        return f"Posterior on a grid of {len(self._mass):,} points"

    def _warn_of_far_tails(self, shares: Floats) -> None:
        tails = np.minimum(shares, 1 - shares)
        if (least := tails[tails > 0].min(initial=1)) < 9 * self._left_out:
            warn(
                f"The grid may leave out {self._left_out:.0e} of the posterior, so a tail of "
                f"{least:.0e} can come out too far in. Under a flat prior, "
                "sub_support=1-1e-15 gives a wider grid."
            )
