"""Follow the posterior of two targets."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxel._checks import Floats
from jaxel.posteriors.follow import (
    MAX_ROUNDS,
    PROBE_MASS,
    PROBES,
    ROUGH,
    TAIL,
    Bound,
    Solve,
    final_edges,
    first_edges,
    held_inside,
    locate,
    lost,
)
from jaxel.posteriors.mesh import Mesh, midpoints
from jaxel.posteriors.priors import Prior
from jaxel.support import Polygon

_PATIENCE = 5  # rounds


def follow_plane(
    solve: Solve, polygon: Polygon, likely: Mesh, shear: float, prior: Prior, narrowest: float
) -> Mesh:
    """A mesh of the shape of `likely`, which spans the likelihood's own mass with this `shear`.

    It searches along x and along s = y − shear · x in turn, and shears again if they are
    correlated.
    """
    column, row = np.meshgrid(
        *(midpoints(np.linspace(0, size, 6)).astype(int) for size in likely.shape)
    )
    bound = Bound(solve, np.reshape(likely.inside(column, row, 0.5, 0.5), (2, -1)))

    def log_posterior(x: Floats, y: Floats) -> Floats:
        floor, ceiling = polygon.floor(x), polygon.ceiling(x)
        held = held_inside(y, floor, ceiling, 1e-13)
        return np.where((y > floor) & (y < ceiling), bound(x, held) + prior(x, held), -np.inf)

    def on_band(x: Floats, s: Floats) -> Floats:
        return log_posterior(x[:, None], shear * x[:, None] + s)

    x_edges = first_edges(polygon.x_range, np.append(likely.x[[0, -1]], prior.landmarks(0)), 48)
    # Each search integrates over all of the other axis, so that a mode passed over can return.
    all_x = x_edges
    for attempt in range(1, MAX_ROUNDS):
        heights = polygon.corners[1] - shear * polygon.corners[0]
        marks = prior.landmarks(1) - shear * np.median(x_edges)
        density = partial(_summed, lambda s, x: on_band(x, s).T, all_x)
        all_rows = locate(density, heights, marks, (48, 8192), ROUGH, narrowest)
        rows = all_rows.trimmed(TAIL)
        s_edges = rows.spread(40)
        density = partial(_summed, on_band, np.union1d(s_edges, all_rows.edges))
        columns = locate(density, polygon.x_range, prior.landmarks(0), (48, 8192), ROUGH, narrowest)
        steady = columns.mass_between(x_edges[0], x_edges[-1]) > 1 - 1e-6 and attempt > 1
        x_edges = columns.trimmed(TAIL).spread(40)
        all_x = np.union1d(x_edges, columns.edges)

        x = held_inside(columns.quantile(PROBES), *polygon.x_range)[:, None]
        s, floor, ceiling = rows.quantile(PROBES), polygon.floor(x), polygon.ceiling(x)
        clearance = np.minimum(1e-4 * np.ptp(s) / (ceiling - floor), 0.1)
        y = held_inside(shear * x + s, floor, ceiling, clearance)
        probes = np.reshape(np.broadcast_arrays(x, y), (2, -1))
        tight = bound.tighten(probes, np.outer(PROBE_MASS, PROBE_MASS).ravel())
        tilt = _strong_tilt(x_edges, s_edges, on_band(midpoints(x_edges), midpoints(s_edges)))
        if attempt % _PATIENCE == 0 and not steady:
            # Mass that is pressed against a slanting edge can only move along it.
            tilt = _slope_of_touched_edge(polygon, x, y, shear + tilt) - shear
        shear += tilt
        if tight and steady and not tilt:
            break
    else:
        raise lost()

    band = s_edges[[0, -1]]

    def on_mesh(x: Floats, t: Floats) -> Floats:
        frame = Mesh.on_band(x, t, shear, band, polygon)
        floor, height = frame.floor[:, None], frame.height[:, None]
        return log_posterior(x[:, None], floor + t * height) + np.log(height)

    density = partial(_summed, lambda t, x: on_mesh(x, t).T, x_edges)
    t_marks = (rows.edges - band[0]) / np.ptp(band)
    # Beside a slanting edge, rounding defeats the solver long before it blurs a cell.
    lowest = narrowest * (1e4 if polygon.slants else 1) / np.ptp(band)
    t_cells = locate(density, np.arange(2.0), t_marks, (48,), 1e-6, min(lowest, 1e-5))
    density = partial(_summed, on_mesh, t_cells.spread(40))
    x_cells = locate(density, x_edges, columns.edges, (48,), 1e-6, narrowest)
    x_edges, t_edges = map(final_edges, (x_cells, t_cells), likely.shape)
    return Mesh.on_band(x_edges, t_edges, shear, band, polygon)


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
