"""Build posteriors on grids: place the cells, fill in the likelihood, weigh by the prior."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.contrasts import Targets
from jaxel.data import Atoms
from jaxel.errors import InputError, warn
from jaxel.likelihood.lines import Lines, wilks_drop
from jaxel.likelihood.surface import Surface
from jaxel.posteriors.fill_line import fill_lines, solve_lines
from jaxel.posteriors.fill_plane import fill_plane, solve_plane
from jaxel.posteriors.follow_line import LineFollower
from jaxel.posteriors.follow_plane import follow_plane
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.mesh import Mesh, even_edges, midpoints
from jaxel.posteriors.plane import PlanePosterior
from jaxel.posteriors.power_law import with_power_laws
from jaxel.posteriors.priors import Prior
from jaxel.support import Polygon

# By dimension. Past a drop D, a log-concave density has at most e⁻ᴰ, or (1 + D) e⁻ᴰ, of its mass.
_DEFAULT_DROP = {1: 14.0, 2: 17.0}
_DROP_WITH_PRIOR = 25.0  # room for a prior to shift the mass, before a search is needed
_THIN = 0.3  # a ridge narrower than this share of its box gets a sheared grid
_RULED_OUT = 0.01


class GridSettings(NamedTuple):
    targets: Targets
    prior: Prior | None
    size: int
    exact: bool
    sub_support: float | None

    @property
    def drop(self) -> float:
        dimensions = len(self.targets.names)
        if self.prior is not None:
            return _DROP_WITH_PRIOR
        if self.sub_support is None:
            return _DEFAULT_DROP[dimensions]
        return wilks_drop(self.sub_support, dimensions)

    @property
    def narrowest(self) -> float:
        """The width below which rounding, on either scale, blurs a cell."""
        return 1e-12 * max(1.0, *np.abs(self.targets.offset / self.targets.scale))


def line_posteriors(datasets: Sequence[Atoms], settings: GridSettings) -> Iterator[LinePosterior]:
    targets, prior = settings.targets, settings.prior
    lines = Lines(datasets, targets.matrix)
    spans = lines.crossings([settings.drop])[:, 0]
    if prior is None:
        edges = even_edges(spans, settings.size)
    else:
        edges = _followed_lines(lines, spans, prior, settings)
    points = midpoints(edges)
    if settings.exact:
        heights = solve_lines(lines, (Surface(each, targets.matrix) for each in datasets), points)
    else:
        heights = fill_lines(lines, points)
    for cells, at, values in zip(edges, points, heights, strict=True):
        if prior is not None:
            values = with_power_laws(values + prior(at), cells, prior)
        density = np.exp(values - _top(values))
        yield LinePosterior(targets.to_user(cells), density, targets.names[0])


def _followed_lines(lines: Lines, spans: Floats, prior: Prior, settings: GridSettings) -> Floats:
    def solve(line: int, points: Floats) -> tuple[Floats, Floats]:
        solved, slope = lines.solve(np.full(points.shape[1], line), points[0])
        return solved.log_likelihood, slope[None]

    follower = LineFollower(prior, lines.edges[0], settings.size, settings.narrowest)
    edges = [
        follower.edges(partial(solve, line), span, peak, settings.drop)
        for line, (span, peak) in enumerate(zip(spans, lines.peaks.ends, strict=True))
    ]
    likely = midpoints(even_edges(spans, 256))
    ruled_out = np.isneginf(prior(likely))
    if ruled_out.any():
        for excluded, values in zip(ruled_out, fill_lines(lines, likely), strict=True):
            warn_if_ruled_out(np.average(excluded, weights=np.exp(values)))
    return np.array(edges)


def plane_posteriors(datasets: Sequence[Atoms], settings: GridSettings) -> Iterator[PlanePosterior]:
    """The grid spans Appendix D's box, sheared if the likelihood is a thin ridge across it."""
    contrast = settings.targets.matrix
    polygon = Polygon(contrast, datasets[0].bounds)
    lines = Lines(datasets, contrast)
    peaks = lines.peaks.log_likelihood[::2]
    boxes = lines.crossings([settings.drop]).reshape(-1, 2, 2)
    # A convex set that is thin in its box lies along one of the diagonals.
    widths = np.diff(boxes)[..., 0]
    shears = np.outer(widths[:, 1] / widths[:, 0], [1, -1])
    across = contrast[1] - shears[..., None] * contrast[0]
    sizes = np.abs(across).max(axis=2, keepdims=True)
    bands = Lines(datasets, across / sizes).crossings([settings.drop]).reshape(-1, 2, 2) * sizes

    side = isqrt(settings.size)
    for atoms, peak, box, slopes, diagonals in zip(
        datasets, peaks, boxes, shears, bands, strict=True
    ):
        thinner = np.diff(diagonals).argmin()
        is_thin = np.ptp(diagonals[thinner]) < _THIN * np.ptp(box[1])
        shear, band = (slopes[thinner], diagonals[thinner]) if is_thin else (0.0, box[1])
        x, t = even_edges(box[0], side), np.linspace(0, 1, side + 1)
        mesh = Mesh.on_band(x, t, shear, band, polygon)
        yield _plane_posterior(Surface(atoms, contrast), polygon, peak, mesh, shear, settings)


def _plane_posterior(
    surface: Surface,
    polygon: Polygon,
    peak: float,
    mesh: Mesh,
    shear: float,
    settings: GridSettings,
) -> PlanePosterior:
    targets, prior = settings.targets, settings.prior
    if prior is not None:
        mesh = _followed_plane(surface, polygon, peak, mesh, shear, prior, settings.narrowest)
    log_prior = None if prior is None else prior(*mesh.points())
    if settings.exact:
        values = solve_plane(surface, mesh)
    else:
        values = fill_plane(surface, mesh, polygon, peak, log_prior)
    if prior is not None:
        values = _weighed(values, log_prior, prior, mesh)
    values -= _top(values)
    mass = np.exp(values, out=values)
    across, up = mesh.sides()
    mass *= up
    mass *= (across / (across @ mass.sum(axis=1)))[:, None]
    if prior is not None and prior.factors is None:
        _warn_if_cut_by_cells(log_prior, mass)
    mesh = mesh.stretched(targets.offset, targets.scale)
    return PlanePosterior(mesh, mass, targets.names, log_concave=prior is None)


def _followed_plane(
    surface: Surface,
    polygon: Polygon,
    peak: float,
    likely: Mesh,
    shear: float,
    prior: Prior,
    narrowest: float,
) -> Mesh:
    def solve(points: Floats) -> tuple[Floats, Floats]:
        solved = surface.solve(points).checked()
        return solved.log_likelihood, surface.gradient(solved.iterate)

    mesh = follow_plane(solve, polygon, likely, shear, prior, narrowest)
    x, t = even_edges(likely.x, 64), even_edges(likely.t, 64)
    floor, height = (np.interp(x, likely.x, side) for side in (likely.floor, likely.height))
    coarse = Mesh(x, t, floor, height)
    ruled_out = np.isneginf(prior(*coarse.points()))
    if ruled_out.any():
        values = fill_plane(surface, coarse, polygon, peak, None)
        mass = np.exp(values - values.max()) * np.outer(*coarse.sides())
        warn_if_ruled_out(np.average(ruled_out, weights=mass))
    return mesh


def _weighed(values: Floats, log_prior: Any, prior: Prior, mesh: Mesh) -> Floats:
    x, y = mesh.points()
    floor, height = midpoints(mesh.floor), midpoints(mesh.height)
    values = with_power_laws(
        values + log_prior, mesh.x, lambda at: prior(at[:, None], y[[0, 0, -1, -1]])
    )
    return with_power_laws(values.T, mesh.t, lambda at: prior(x.T, floor + at[:, None] * height)).T


def _top(values: Floats) -> float:
    top = values.max()
    if top == -np.inf:
        raise InputError("prior is zero at every grid point. Raise grid_size, or widen the prior.")
    return float(top)


def _warn_if_cut_by_cells(log_prior: Any, mass: Floats) -> None:
    """The prior is read at midpoints, which misplaces mass where it jumps along a slanting line."""
    heights, share = np.maximum(log_prior, -1e300), 0.0
    for prior, cells in ((heights, mass), (heights.T, mass.T)):
        jumps = np.abs(np.diff(prior, 2, axis=0)) > 1
        share = max(share, cells[1:-1].sum(where=jumps) / 2)
    if share > 2e-4:
        warn(
            "The prior changes sharply within cells of the grid, so probabilities may be off by "
            f"{share:.0e} or more. Give a smoother prior, or put a hard constraint in `given`."
        )


def warn_if_ruled_out(share: float) -> None:
    """`share` is the mass that a flat prior would put where the prior is zero."""
    if share > _RULED_OUT:
        warn(
            f"The prior rules out values that the data makes likely: {share:.0%} of the posterior "
            "under a flat prior. A prior is on the targets' own scale, so a Beta prior on a "
            "difference forbids every negative one. Put priors on the policies' values instead, "
            "and take .combination([-1, 1]) of the joint posterior."
        )
