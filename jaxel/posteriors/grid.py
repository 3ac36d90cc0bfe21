"""Build a posterior on a grid with the pure kernels, under any prior that NumPy can evaluate."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel._checks import Floats
from jaxel._precision import float64
from jaxel.bandits.batches import checked, each_log, failure, originals
from jaxel.bandits.contrasts import Targets
from jaxel.bandits.data import BanditData
from jaxel.bandits.surface import Surface
from jaxel.errors import InputError, SolverError, warn
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.plane import PlanePosterior
from jaxel.posteriors.priors import Prior, infinite_mass, warn_if_ruled_out
from jaxel.pure.fill import Effort, levelled
from jaxel.pure.follow import Hints, follow
from jaxel.pure.grid import (
    DEFAULT_DROP,
    MOST_MISPLACED,
    SEARCH_SIDE,
    Grid,
    Weighed,
    filled,
    flat_grid,
    graded_grid,
    weighed,
)
from jaxel.pure.marginals import line_of
from jaxel.pure.maximum import Peak, flat_set
from jaxel.pure.mesh import Frame, crossed, midpoints
from jaxel.pure.weigh import blur, coarseness, misses_ridge

DEFAULT_SIDE = {1: 10_000, 2: 1000}
_EFFORT = {1: Effort(256, 2e-6), 2: Effort(96, 2e-5)}
_SCAN = {1: 2**19, 2: 1024}
_MOST_BLUR = 0.05
_MOST_UNSOLVED = 1e-3  # the share of the posterior that failed solves may leave in doubt


class GridSettings(NamedTuple):
    targets: Targets
    prior: Prior | None
    side: int
    exact: bool
    drop: Any  # of the log-likelihood, at the rim of a flat prior's grid


def on_grids(datasets: Sequence[BanditData], settings: GridSettings) -> Iterator[Any]:
    """Maxima and frames are found in batches. Equal data sets share one posterior."""
    matrix, firsts, kept = settings.targets.matrix, originals(datasets), {}
    last_use = {first: index for index, first in enumerate(firsts)}
    found = each_log(
        datasets, matrix, lambda b: (b.top, None if settings.prior else b.frames(settings.drop))
    )
    for index, first in enumerate(firsts):
        if first == index:
            top, frame = jax.tree.map(itemgetter(index), found)
            checked(top, "at the maximum"), checked(frame, "in placing the grid")
            kept[first] = _posterior(datasets[index], top, frame, settings)
        yield kept.pop(first) if last_use[first] == index else kept[first]


def _posterior(
    data: BanditData, top: Peak, frame: Frame, settings: GridSettings
) -> LinePosterior | PlanePosterior:
    targets, prior, side, exact, drop = settings
    surface = Surface(data._atoms, targets.matrix)
    moments, count = surface.moments, len(targets.names)
    with float64():
        grid = (
            _followed(data, surface, settings, prior) if prior else flat_grid(moments, frame, side)
        )
        if not exact:
            result, misplaced = filled(moments, top, grid, _EFFORT[count], DEFAULT_SIDE[count])
            if prior and prior.bounded and _past_the_nodes(result[0], grid) > 0.01:
                misplaced += np.inf
        mesh = checked(grid.mesh, "in placing the grid")
        if every_point := exact or not np.asarray(misplaced) < MOST_MISPLACED:
            result = _from_every_point(surface, top, grid)
    density, proper = jax.device_get(result)
    if not proper:
        raise infinite_mass()
    if np.isnan(density).any():
        raise InputError("The posterior is zero at every grid point. Raise grid_size.")
    mass = density * mesh.sizes()
    if (blurred := blur(mass, mesh)) > _MOST_BLUR or (prior is None and misses_ridge(density)):
        raise SolverError(
            "The joint posterior lies along a ridge too thin to follow, so no number is given. "
            "Take each policy's own posterior, or that of a contrast."
        )
    with float64():
        # A likelihood that could be interpolated is smooth enough for the cells.
        smooth = prior is None and not every_point
        roughness = blurred if smooth else float(coarseness(result[0], grid.mesh))
    # Even a smooth density is this rough on a coarse grid.
    if roughness > max(1e-3 if prior is None else 1e-4, 30 / side**2):
        advice = ", give a smoother prior, or put a hard constraint in `given`" * bool(prior)
        warn(
            "The posterior changes sharply within cells of the grid, so probabilities may be off "
            f"by {min(roughness, 1):.0e} or more. Raise grid_size{advice}."
        )
    mesh = mesh.stretched(targets.offset, targets.scale)
    if count == 2:
        return PlanePosterior(mesh, mass, targets.names, log_concave=prior is None)
    line = LinePosterior(line_of(mesh.edges[0], mass, density / targets.scale), targets.names[0])
    if prior is None:
        line._left_out = min(line._left_out, float(np.exp(-float(drop))))
    return line


def _from_every_point(surface: Surface, top: Peak, grid: Grid) -> Weighed:
    """A point that defeats the solver is bounded by its neighbours, and must be so tightly."""
    mesh, flat = jax.device_get(grid.mesh), flat_set(surface.moments, top)
    points = np.reshape(np.broadcast_arrays(*mesh.points()), (len(mesh.shape), -1))
    falls = surface.log_likelihood(points, for_a_posterior=True) - top.log_likelihood
    columns, failed = falls.reshape(-1, mesh.shape[-1]), np.isnan(falls)
    doubt = np.zeros(columns.shape)
    for at in np.flatnonzero(np.isnan(columns).any(axis=1)):
        gaps = np.isnan(columns[at])
        least, columns[at, gaps] = _concave_bounds(midpoints(mesh.edges[-1]), columns[at], gaps)
        doubt[at, gaps] = -np.expm1(least - columns[at, gaps])
    result = weighed(levelled(columns.reshape(mesh.shape), mesh, flat), grid)
    if failed.any():
        mass = np.asarray(result.density) * mesh.sizes()
        if not mass.ravel() @ abs(doubt.ravel()) < _MOST_UNSOLVED:
            raise failure(f"at {failed.sum()} of {len(failed)} points")
    return result


def _concave_bounds(x: Floats, y: Floats, gaps: Any) -> tuple[Floats, Floats]:
    """In a gap, a concave y ≤ 0 lies above its chord, and below the chords on either side."""
    wanted, x, y = x[gaps], x[np.isfinite(y)], y[np.isfinite(y)]
    if len(x) < 2:
        return np.full(len(wanted), -np.inf), np.zeros(len(wanted))
    slopes, most = np.pad(np.diff(y) / np.diff(x), 1, constant_values=np.nan), 0 * wanted
    for side in (0, 1):
        near = (np.searchsorted(x, wanted) - 1 + side).clip(0, len(x) - 1)
        beyond = slopes[near + (x[near] > wanted)]
        most = np.fmin(most, y[near] + beyond * (wanted - x[near]))
    return np.interp(wanted, x, y, left=-np.inf, right=-np.inf), most


def _past_the_nodes(density: Any, grid: Grid) -> float:
    """The mass so near an edge that the likelihood is extrapolated. Heavy tails widen that rim."""
    density, mesh, axes = jax.device_get((density, grid.mesh, grid.axes))
    return 1 - (density * mesh.sizes())[*(slice(a.first, a.last + 1) for a in axes)].sum()


def _followed(data: BanditData, surface: Surface, settings: GridSettings, prior: Prior) -> Grid:
    targets, count = settings.targets, len(settings.targets.names)
    marks = np.array([prior.landmarks(target) for target in range(count)])
    whole = surface.ranges()
    window = np.where(
        np.isnan(marks[:, [0, -1]]), whole, marks[:, [0, -1]].clip(*whole.T[..., None])
    )
    rules_out = bool((window != whole).any())
    # Below this width, rounding on either scale blurs a cell.
    narrowest = np.float64(1e-11 * max(1.0, *np.abs(targets.offset / targets.scale)))
    # In a thin column a point can round onto an end of the range, where a prior may be infinite.
    inner = whole + 3e-5 * narrowest * np.array([1, -1])

    def log_prior(*points: Any) -> Floats:
        nonlocal rules_out
        values = prior(*map(np.clip, checked(points, "in placing the grid"), *inner.T))
        rules_out |= values.min() == -np.inf
        return values

    search = follow(surface.moments, log_prior, Hints(window, marks, narrowest), SEARCH_SIDE[count])
    if search.empty:
        hints = Hints(_scanned(prior, window), marks, narrowest)
        search = follow(surface.moments, log_prior, hints, SEARCH_SIDE[count])
    if search.empty:
        raise _zero_prior()
    if not search.settled:
        raise SolverError(
            "The search for the posterior's mass did not settle. Give a smoother or a wider prior."
        )
    grid = graded_grid(surface.moments, search, settings.side)
    grid = grid._replace(log_prior=log_prior(*grid.points), bounded=np.bool(prior.bounded))
    if rules_out:
        plain = GridSettings(
            targets, None, DEFAULT_SIDE[count], False, np.float64(DEFAULT_DROP[count])
        )
        (flat,) = on_grids([data], plain)
        unit = ((x - o) / s for x, o, s in zip(flat._mesh.points(), *targets[1:3], strict=True))
        warn_if_ruled_out(flat._mass.sum(where=np.isneginf(prior(*unit))))
    return grid


def _scanned(prior: Prior, window: Floats) -> Floats:
    """The box in which a fine scan finds the prior positive."""
    edges = np.linspace(window[:, 0], window[:, 1], _SCAN[len(window)] + 1, axis=1)
    found = np.nonzero(np.isfinite(prior(*crossed(*midpoints(edges)))))
    if not len(found[0]):
        raise _zero_prior()
    cells = np.array(
        [[max(at.min() - 1, 0), min(at.max() + 2, edges.shape[1] - 1)] for at in found]
    )
    return np.take_along_axis(edges, cells, axis=1)


def _zero_prior() -> InputError:
    return InputError(
        "prior is zero at every attainable value that was tried. Give it mass within the range of "
        "the targets, on their own scale. If it is very narrow, give it as a frozen SciPy "
        "distribution for each target, whose quantiles show where to look."
    )
