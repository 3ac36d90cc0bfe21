"""Follow the posterior of one target."""

import numpy as np

from jaxel._checks import Floats
from jaxel.posteriors.follow import (
    FINE,
    MAX_ROUNDS,
    PROBE_MASS,
    PROBES,
    ROUGH,
    TAIL,
    Bound,
    Solve,
    final_edges,
    held_inside,
    locate,
    lost,
)
from jaxel.posteriors.mesh import even_edges, midpoints
from jaxel.posteriors.priors import Prior
from jaxel.posteriors.refine import Cells


class LineFollower:
    """Places grids of `size` cells for one prior, on the `attainable` range."""

    def __init__(self, prior: Prior, attainable: Floats, size: int, narrowest: float) -> None:
        self._prior, self._size, self._narrowest = prior, size, narrowest
        marks = prior.landmarks(0)
        self._own = locate(prior, attainable, marks, (4096, 2**19), FINE, narrowest)

    def edges(self, solve: Solve, likely: Floats, peak: Floats, drop: float) -> Floats:
        """The log-likelihood is greatest on `peak`, and `drop` less at the ends of `likely`."""
        cells = self._within(likely, peak, drop) or self._anywhere(solve, likely)
        return final_edges(cells, self._size)

    def _within(self, likely: Floats, peak: Floats, drop: float) -> Cells | None:
        """Cells on `likely`, unless the prior may move the posterior off it. This takes no solve.

        The chords from the peak lie below the log-likelihood on `likely`, and above it beyond.
        """
        edges = np.union1d(self._own.edges, even_edges(likely, 128))
        points = midpoints(edges)
        inside = (points > likely[0]) & (points < likely[1])
        reach = np.maximum(np.abs(likely - peak), 1e-100)
        falls = np.maximum((peak[0] - edges[1:]) / reach[0], (edges[:-1] - peak[1]) / reach[1])
        log_mass = self._prior(points) - drop * np.maximum(falls, 0)
        if np.isneginf(log_mass).all():
            return None
        mass = np.exp(log_mass - log_mass.max()) * np.diff(edges)
        mass /= mass.sum()
        if mass[~inside].sum() > 10 * TAIL:
            return None
        first, last = np.flatnonzero(inside & np.isfinite(log_mass))[[0, -1]]
        part = slice(first, last + 1)
        refined = self._own.refined[np.searchsorted(self._own.edges[1:-1], points[part])]
        # The chords are too rough to tell which tails are negligible, so none is.
        mass = np.maximum(mass[part], 2 * TAIL)
        return Cells(edges[first : last + 2], mass, refined, self._own.unresolved)

    def _anywhere(self, solve: Solve, likely: Floats) -> Cells:
        bound = Bound(solve, midpoints(even_edges(likely, 8))[None])
        span, marks = self._own.edges, np.append(likely, self._own.spread(256))

        def search(tolerance: float) -> Cells:
            def log_density(x: Floats) -> Floats:
                return bound(x) + self._prior(x)

            return locate(log_density, span, marks, (4096,), tolerance, self._narrowest)

        for _ in range(MAX_ROUNDS):
            probes = held_inside(search(ROUGH).quantile(PROBES), span[0], span[-1])
            if bound.tighten(probes[None], PROBE_MASS):
                return search(FINE)
        raise lost()
