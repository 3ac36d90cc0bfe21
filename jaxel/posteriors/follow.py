"""Place a grid where the posterior is, however far off or narrow the prior.

The log-likelihood is concave, so its tangents bound it from above. The search looks for the mass of
the prior times that cheap bound, adds tangents there, and repeats until the bound is tight where
the mass is. An upper bound cannot hide a mode.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError, SolverError, warn
from jaxel.posteriors.mesh import Mesh, midpoints
from jaxel.posteriors.priors import Prior
from jaxel.posteriors.refine import Cells, refine
from jaxel.support import Polygon

# Points (targets, points) to the log-likelihood and its gradient.
Solve = Callable[[Floats], tuple[Floats, Floats]]

_MAX_ROUNDS = 150
_PATIENCE = 5
_TAIL = 2e-8
_ROUGH, _FINE = 1e-2, 1e-8
_PROBES = np.array([1e-5, 0.02, 0.25, 0.75, 0.98, 1 - 1e-5])
_PROBE_MASS = np.array([0.001, 0.099, 0.4, 0.4, 0.099, 0.001])
_OFF_THE_EDGE = 1e-11


class _Bound:
    """The least of the tangents at the points solved so far."""

    def __init__(self, solve: Solve, points: Floats) -> None:
        self._solve = solve
        values, self._slopes = solve(points)
        self._heights = values - (self._slopes * points).sum(axis=0)

    def __call__(self, *coordinates: Floats) -> Floats:
        arrays = np.broadcast_arrays(*coordinates)
        points = np.stack([*(array.ravel() for array in arrays), np.ones(arrays[0].size)])
        planes = np.vstack([self._slopes, self._heights]).T
        blocks = np.array_split(points, points.shape[1] // 1024 + 1, axis=1)
        return np.concatenate([(planes @ block).min(axis=0) for block in blocks]).reshape(
            arrays[0].shape
        )

    def tighten(self, points: Floats, mass: Floats) -> bool:
        """Add tangents at `points`, and tell whether the bound was already close enough there."""
        values, slopes = self._solve(points)
        gaps = self(*points) - values
        useful = np.argsort(-gaps)[: 6 if gaps.min() > 20 else (gaps > 0.05).sum()]
        self._slopes = np.hstack([self._slopes, slopes[:, useful]])
        self._heights = np.append(self._heights, (values - (slopes * points).sum(axis=0))[useful])
        return bool(gaps @ mass < 0.3 and gaps.max() < 3)


class LineFollower:
    """Places grids of `size` cells for one prior, on the `attainable` range."""

    def __init__(self, prior: Prior, attainable: Floats, size: int, narrowest: float) -> None:
        self._prior, self._size, self._narrowest = prior, size, narrowest
        marks = prior.landmarks(0)
        self._own = _search(prior, attainable, marks, (4096, 2**19), _FINE, narrowest)

    def edges(self, solve: Solve, likely: Floats, peak: Floats, drop: float) -> Floats:
        """The log-likelihood is greatest on `peak`, and `drop` less at the ends of `likely`."""
        cells = self._within(likely, peak, drop) or self._anywhere(solve, likely)
        return _spread(cells, self._size)

    def _within(self, likely: Floats, peak: Floats, drop: float) -> Cells | None:
        """Cells on `likely`, unless the prior may move the posterior off it. This takes no solve.

        The chords from the peak lie below the log-likelihood on `likely`, and above it beyond.
        """
        edges = np.union1d(self._own.edges, np.linspace(*likely, 129))
        points = midpoints(edges)
        inside = (points > likely[0]) & (points < likely[1])
        reach = np.maximum(np.abs(likely - peak), 1e-100)
        falls = np.maximum((peak[0] - edges[1:]) / reach[0], (edges[:-1] - peak[1]) / reach[1])
        log_mass = self._prior(points) - drop * np.maximum(falls, 0)
        if np.isneginf(log_mass).all():
            return None
        mass = np.exp(log_mass - log_mass.max()) * np.diff(edges)
        mass /= mass.sum()
        if mass[~inside].sum() > 10 * _TAIL:
            return None
        first, last = np.flatnonzero(inside & np.isfinite(log_mass))[[0, -1]]
        part = slice(first, last + 1)
        refined = self._own.refined[np.searchsorted(self._own.edges[1:-1], points[part])]
        # The chords are too rough to tell which tails are negligible, so none is.
        mass = np.maximum(mass[part], 2 * _TAIL)
        return Cells(edges[first : last + 2], mass, refined, self._own.unresolved)

    def _anywhere(self, solve: Solve, likely: Floats) -> Cells:
        bound = _Bound(solve, midpoints(np.linspace(*likely, 9))[None])
        span, marks = self._own.edges, np.append(likely, self._own.spread(256))

        def search(tolerance: float) -> Cells:
            def log_density(x: Floats) -> Floats:
                return bound(x) + self._prior(x)

            return _search(log_density, span, marks, (4096,), tolerance, self._narrowest)

        for _ in range(_MAX_ROUNDS):
            probes = _held_inside(search(_ROUGH).quantile(_PROBES), span[0], span[-1])
            if bound.tighten(probes[None], _PROBE_MASS):
                return search(_FINE)
        raise _lost()


def follow_plane(
    solve: Solve, polygon: Polygon, likely: Mesh, shear: float, prior: Prior, narrowest: float
) -> Mesh:
    """A mesh of the shape of `likely`, which spans the likelihood's own mass with this `shear`.

    It searches along x and along s = y − shear · x in turn, and shears again if they are
    correlated.
    """
    seeds = np.meshgrid(*(midpoints(np.linspace(0, size, 6)).astype(int) for size in likely.shape))
    bound = _Bound(solve, np.reshape(likely.inside(*seeds, 0.5, 0.5), (2, -1)))

    def log_posterior(x: Floats, y: Floats) -> Floats:
        floor, ceiling = polygon.floor(x), polygon.ceiling(x)
        held = _held_inside(y, floor, ceiling, 1e-13)
        return np.where((y > floor) & (y < ceiling), bound(x, held) + prior(x, held), -np.inf)

    def on_band(x: Floats, s: Floats) -> Floats:
        return log_posterior(x[:, None], shear * x[:, None] + s)

    x_edges = _first_edges(polygon.x_range, np.append(likely.x[[0, -1]], prior.landmarks(0)), 48)
    for attempt in range(1, _MAX_ROUNDS):
        heights = polygon.corners[1] - shear * polygon.corners[0]
        marks = prior.landmarks(1) - shear * np.median(x_edges)
        density = partial(_summed, lambda s, x: on_band(x, s).T, x_edges)
        rows = _search(density, heights, marks, (48, 8192), _ROUGH, narrowest).trimmed(_TAIL)
        s_edges = rows.spread(40)
        density = partial(_summed, on_band, s_edges)
        columns = _search(
            density, polygon.x_range, prior.landmarks(0), (48, 8192), _ROUGH, narrowest
        )
        steady = columns.mass_between(x_edges[0], x_edges[-1]) > 1 - 1e-6 and attempt > 1
        x_edges = columns.trimmed(_TAIL).spread(40)

        x = _held_inside(columns.quantile(_PROBES), *polygon.x_range)[:, None]
        s, floor, ceiling = rows.quantile(_PROBES), polygon.floor(x), polygon.ceiling(x)
        clearance = np.minimum(1e-4 * np.ptp(s) / (ceiling - floor), 0.1)
        y = _held_inside(shear * x + s, floor, ceiling, clearance)
        probes = np.reshape(np.broadcast_arrays(x, y), (2, -1))
        tight = bound.tighten(probes, np.outer(_PROBE_MASS, _PROBE_MASS).ravel())
        tilt = _strong_tilt(x_edges, s_edges, on_band(midpoints(x_edges), midpoints(s_edges)))
        if attempt % _PATIENCE == 0 and not steady:
            # Mass that is pressed against a slanting edge can only move along it.
            tilt = _slope_of_touched_edge(polygon, x, y, shear + tilt) - shear
        shear += tilt
        if tight and steady and not tilt:
            break
    else:
        raise _lost()

    band = s_edges[[0, -1]]

    def on_mesh(x: Floats, t: Floats) -> Floats:
        frame = Mesh.on_band(x, t, shear, band, polygon)
        floor, height = frame.floor[:, None], frame.height[:, None]
        return log_posterior(x[:, None], floor + t * height) + np.log(height)

    density = partial(_summed, lambda t, x: on_mesh(x, t).T, x_edges)
    t_marks = (rows.edges - band[0]) / np.ptp(band)
    t_cells = _search(
        density, np.arange(2.0), t_marks, (48,), 1e-6, min(narrowest / np.ptp(band), 1e-5)
    )
    density = partial(_summed, on_mesh, t_cells.spread(40))
    x_cells = _search(density, x_edges, columns.edges, (48,), 1e-6, narrowest)
    x_edges, t_edges = map(_spread, (x_cells, t_cells), likely.shape)
    return Mesh.on_band(x_edges, t_edges, shear, band, polygon)


def _first_edges(span: Floats, marks: Floats, cells: int, narrowest: float = 1e-12) -> Floats:
    low, high = span.min(), span.max()
    marks = marks[(marks > low + narrowest) & (marks < high - narrowest)]
    edges = np.union1d(np.linspace(low, high, cells + 1), marks)
    return edges[np.append(True, np.diff(edges) > narrowest / 2)]


def _search(
    log_density: Callable[[Floats], Floats],
    span: Floats,
    marks: Floats,
    scans: tuple[int, ...],
    tolerance: float,
    narrowest: float,
) -> Cells:
    """Refine from the first of the even `scans` of `span` that meets any mass."""
    for cells in scans:
        found = refine(
            log_density, _first_edges(span, marks, cells, narrowest), tolerance, narrowest
        )
        if found is not None:
            return found
    raise InputError(
        "prior is zero at every attainable value that was tried. Give it mass within the range of "
        "the targets, on their own scale. If it is very narrow, give it as a frozen SciPy "
        "distribution for each target, whose quantiles show where to look."
    )


def _summed(log_density: Callable[[Floats, Floats], Floats], edges: Floats, at: Floats) -> Floats:
    """The log of the integral over the second argument, on the cells with these edges."""
    terms = log_density(at, midpoints(edges)) + np.log(np.diff(edges))
    top = np.maximum(terms.max(axis=1), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))


def _strong_tilt(x_edges: Floats, s_edges: Floats, log_density: Floats) -> float:
    """The slope of s on x if they are strongly correlated, else 0."""
    mass = np.exp(log_density - log_density.max()) * np.outer(np.diff(x_edges), np.diff(s_edges))
    points = np.reshape(np.meshgrid(midpoints(x_edges), midpoints(s_edges), indexing="ij"), (2, -1))
    (xx, xs), (_, ss) = np.cov(points, aweights=mass.ravel(), ddof=0)
    return float(xs / xx) if xs**2 > 0.9 * xx * ss else 0.0


def _slope_of_touched_edge(polygon: Polygon, x: Floats, y: Floats, default: float) -> float:
    for edge in (polygon.floor, polygon.ceiling):
        if np.abs(y - edge(x)).min() < 2 * np.ptp(y):
            return float((edge(x[-1]) - edge(x[0]))[0] / np.ptp(x))
    return default


def _held_inside(
    points: Floats, low: Floats, high: Floats, share: Floats | float = _OFF_THE_EDGE
) -> Floats:
    return np.clip(points, low + share * (high - low), high - share * (high - low))


def _spread(cells: Cells, size: int) -> Floats:
    if cells.unresolved > 1e-4:
        warn(
            "The prior varies too sharply for the grid to follow: probabilities may be off by "
            f"{cells.unresolved:.0e} or more. Give a smoother prior."
        )
    return cells.trimmed(_TAIL).spread(size)


def _lost() -> SolverError:
    return SolverError(
        "The search for the posterior's mass did not settle. Give a smoother or a wider prior."
    )
