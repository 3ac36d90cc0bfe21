"""A posterior on a grid for the NumPy calls, under any prior that NumPy can evaluate.

If interpolation may misplace too much mass, this solves at more cells, and in the end at every one.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.batches import checked, failure, of_one_log
from jaxel.bandits.contrasts import Targets
from jaxel.bandits.data import BanditData
from jaxel.bandits.surface import Surface
from jaxel.errors import InputError, SolverError, warn
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.plane import PlanePosterior
from jaxel.posteriors.priors import Prior, infinite_mass, warn_if_ruled_out
from jaxel.pure.dual import Moments
from jaxel.pure.fill import Grid, levelled
from jaxel.pure.follow import Hints, follow
from jaxel.pure.grid import DEFAULT_DROP, Weighed, flat_grid, graded_grid, on_grid, weighed
from jaxel.pure.marginals import line_of
from jaxel.pure.maximum import Peak, flat_set, peak
from jaxel.pure.mesh import crossed, midpoints
from jaxel.pure.weigh import blur

DEFAULT_SIDE = {1: 10_000, 2: 1000}
# The share of the posterior that interpolation may misplace, keyed by the number of targets.
_MOST_MISPLACED = {1: 3e-6, 2: 1e-4}
_EFFORTS = [2, 4, 8]
# Points along each axis in the scan for a prior so narrow that `follow` found it zero everywhere.
_SCAN = {1: 2**19, 2: 1024}
_MOST_BLUR, _MOST_ROUGHNESS = 0.05, 0.02
_MOST_UNSOLVED = 1e-3  # the share of the posterior that failed solves may leave in doubt
# A grid point can round onto an end of the range, where a prior may be infinite. So the prior is
# evaluated no nearer to an end than this share of the narrowest cell.
_INSIDE = 3e-5


class GridSettings(NamedTuple):
    targets: Targets
    prior: Prior | None
    side: int
    exact: bool
    drop: Any  # how far the log-likelihood has fallen at the rim of a flat prior's grid


def grid_posterior(data: BanditData, settings: GridSettings) -> LinePosterior | PlanePosterior:
    targets, prior, side, _, drop = settings
    with np.errstate(all="ignore"):
        mesh, found = _checked_density(data, settings)
    if not found.proper:
        raise infinite_mass()
    if np.isnan(found.density).any():
        raise InputError("The posterior is zero at every grid point. Raise grid_size.")
    if not mesh.sizes().any():
        raise SolverError("The log allows only a single value, which shows that it is too small.")
    mass = found.density * mesh.sizes()
    if blur(mass, mesh) > _MOST_BLUR or np.isinf(found.roughness):
        raise SolverError(
            "The joint posterior lies along a ridge too thin to follow, so no number is given. "
            "Take each policy's own posterior, or that of a contrast."
        )
    _report_roughness(float(found.roughness), side, prior)
    mesh = mesh.stretched(targets.offset, targets.scale)
    left_out = float(np.exp(-drop)) if prior is None else 1e-6
    if len(targets.names) == 2:
        return PlanePosterior(mesh, mass, targets.names, prior is None, max(left_out, 1e-6))
    line = line_of(mesh.edges[0], mass, found.density / targets.scale)
    return LinePosterior(line, targets.names[0], left_out=left_out)


def _report_roughness(roughness: float, side: int, prior: Prior | None) -> None:
    """Warn or raise if coarse cells may misplace too much mass. Small grids get looser limits."""
    advice = "Raise grid_size in a call of jaxel.posterior"
    advice += ", give a smoother prior, or put a hard constraint in `given`" * bool(prior)
    sharp = "The posterior changes sharply within cells of the grid, so"
    if roughness > max(_MOST_ROUGHNESS, 1000 / side**2):
        raise SolverError(f"{sharp} no number is given. {advice}.")
    if roughness > max(1e-3 if prior is None else 1e-4, 30 / side**2):
        warn(f"{sharp} probabilities may be off by {roughness:.0e}. {advice}.")


def _checked_density(data: BanditData, settings: GridSettings) -> tuple[Any, Weighed]:
    targets, prior, side, exact, drop = settings
    surface = Surface(data._atoms, targets.matrix)
    moments, found, efforts = surface.moments, None, _EFFORTS
    if prior:
        is_placed = False
        if prior.beta is not None and not exact:
            arguments = moments, prior.beta, _narrowest(targets)
            top, grid, found, is_placed = of_one_log(_under_a_beta, *arguments, side=side)
        if is_placed:
            efforts = _EFFORTS[1:]
        else:
            top, found = checked(peak(moments), "at the maximum"), None
            grid = _followed(data, surface, top, settings, prior)
    elif exact:
        top, grid = _flat_grid(moments, drop, side)
    else:
        top, grid, found = of_one_log(_first_attempt, moments, drop, side=side)
    checked(top, "at the maximum"), checked(grid.mesh, "in placing the grid")
    for effort in () if exact else efforts:
        if found is None or effort > efforts[0]:
            found = on_grid(moments, top, grid, effort)
        if found.misplaced < _MOST_MISPLACED[moments.targets]:
            return grid.mesh, found
        if np.isnan(found.misplaced):  # a solve failed, and more effort will not mend that
            break
    return grid.mesh, _from_every_point(surface, top, grid)


def _flat_grid(moments: Moments, drop: Any, side: int) -> tuple[Peak, Grid]:
    """The likelihood's maximum and a flat prior's grid, with finer end cells for two targets."""
    top = peak(moments)
    return top, flat_grid(moments, top, drop, side, tapered=moments.targets == 2)


def _first_attempt(moments: Moments, drop: Any, *, side: int) -> tuple[Peak, Grid, Weighed]:
    """A flat prior's posterior from the fewest solves, as one function that JAX can compile."""
    top, grid = _flat_grid(moments, drop, side)
    return top, grid, on_grid(moments, top, grid, _EFFORTS[0])


def _under_a_beta(moments: Moments, beta: Any, narrowest: Any, *, side: int) -> Any:
    """Like `_first_attempt`, under a Beta prior, which both back ends can evaluate.

    The last result says whether the search for the posterior's mass succeeded.
    """
    xp, top, whole = moments.xp, peak(moments), moments.ranges()

    def log_prior(points: Any) -> Any:
        points = xp.clip(points, *(whole[0] + _INSIDE * narrowest * np.array([1, -1])))
        return (beta[0] - 1) * xp.log(points) + (beta[1] - 1) * xp.log1p(-points)

    search = follow(moments, top, log_prior, Hints(whole, np.zeros((1, 0)), narrowest))
    grid = graded_grid(moments, search, side)
    grid = grid._replace(log_prior=log_prior(*grid.mesh.points()))
    # Skip the lowest effort: a prior's spike at an end stretches the grid, so it needs more solves.
    return top, grid, on_grid(moments, top, grid, _EFFORTS[1]), search.settled & ~search.empty


def _narrowest(targets: Targets) -> Any:
    """The least cell width, on [0, 1], that rounding blurs neither there nor in reward units."""
    return np.float64(1e-11 * max(1.0, *np.abs(targets.offset / targets.scale)))


def _from_every_point(surface: Surface, top: Peak, grid: Grid) -> Weighed:
    """The posterior from a solve at every point.

    A failed point gets an upper bound from its neighbours, by concavity. If the bounds leave more
    than `_MOST_UNSOLVED` of the mass in doubt, this raises.
    """
    mesh, flat = grid.mesh, flat_set(surface.moments, top)
    points = np.reshape(np.broadcast_arrays(*mesh.points()), (len(mesh.shape), -1))
    log_ratios = surface.log_likelihood(points, for_a_posterior=True) - top.log_likelihood
    columns, failed = log_ratios.reshape(-1, mesh.shape[-1]), np.isnan(log_ratios)
    doubt = np.zeros(columns.shape)
    for at in np.flatnonzero(np.isnan(columns).any(axis=1)):
        gaps = np.isnan(columns[at])
        least, columns[at, gaps] = _concave_bounds(midpoints(mesh.edges[-1]), columns[at], gaps)
        doubt[at, gaps] = -np.expm1(least - columns[at, gaps])
    result = weighed(levelled(columns.reshape(mesh.shape), mesh, flat), np.zeros(()), grid)
    if failed.any():
        mass = result.density * mesh.sizes()
        if not mass.ravel() @ abs(doubt.ravel()) < _MOST_UNSOLVED:
            raise failure(f"at {failed.sum()} of {len(failed)} points")
    return result


def _concave_bounds(x: Floats, y: Floats, gaps: Any) -> tuple[Floats, Floats]:
    """Bound a concave y ≤ 0 in its `gaps`: below by the chord, above by the neighbouring chords."""
    wanted, x, y = x[gaps], x[np.isfinite(y)], y[np.isfinite(y)]
    if len(x) < 2:
        return np.full(len(wanted), -np.inf), np.zeros(len(wanted))
    slopes, most = np.pad(np.diff(y) / np.diff(x), 1, constant_values=np.nan), 0 * wanted
    for side in (0, 1):
        near = (np.searchsorted(x, wanted) - 1 + side).clip(0, len(x) - 1)
        beyond = slopes[near + (x[near] > wanted)]
        most = np.fmin(most, y[near] + beyond * (wanted - x[near]))
    return np.interp(wanted, x, y, left=-np.inf, right=-np.inf), most


def _followed(
    data: BanditData, surface: Surface, top: Peak, settings: GridSettings, prior: Prior
) -> Grid:
    targets, count = settings.targets, len(settings.targets.names)
    marks = np.array([prior.landmarks(target) for target in range(count)])
    whole = surface.ranges()
    window = np.where(
        np.isnan(marks[:, [0, -1]]), whole, marks[:, [0, -1]].clip(*whole.T[..., None])
    )
    rules_out = bool((window != whole).any())
    narrowest = _narrowest(targets)
    inner = whole + _INSIDE * narrowest * np.array([1, -1])

    def log_prior(*points: Any) -> Floats:
        nonlocal rules_out
        values = prior(*map(np.clip, checked(points, "in placing the grid"), *inner.T))
        rules_out |= values.min() == -np.inf
        return values

    search = follow(surface.moments, top, log_prior, Hints(window, marks, narrowest))
    if search.empty:
        hints = Hints(_scanned(prior, window), marks, narrowest)
        search = follow(surface.moments, top, log_prior, hints)
    if search.empty:
        raise _zero_prior()
    if not search.settled:
        raise SolverError(
            "The search for the posterior's mass did not settle. Give a smoother or a wider prior."
        )
    grid = graded_grid(surface.moments, search, settings.side)
    grid = grid._replace(log_prior=log_prior(*grid.mesh.points()), bounded=prior.bounded)
    if rules_out:
        plain = GridSettings(targets, None, DEFAULT_SIDE[count], False, DEFAULT_DROP[count])
        flat = grid_posterior(data, plain)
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
