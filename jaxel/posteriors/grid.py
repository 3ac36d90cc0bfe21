"""Build posteriors on grids: place the cells, fill in the likelihood, weigh by the prior."""

from collections.abc import Iterator, Sequence
from math import isqrt
from typing import NamedTuple

import numpy as np

from jaxel._checks import Floats
from jaxel.contrasts import Targets
from jaxel.data import Atoms
from jaxel.errors import InputError, warn
from jaxel.likelihood.lines import Lines, wilks_drop
from jaxel.likelihood.surface import Surface
from jaxel.posteriors.fill_line import fill_lines, solve_lines
from jaxel.posteriors.fill_plane import fill_plane, solve_plane
from jaxel.posteriors.follow import LineFollower, follow_plane
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.mesh import Mesh, midpoints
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
    edges = spans[:, :1] + np.diff(spans) * np.linspace(0, 1, settings.size + 1)
    fill = solve_lines if settings.exact else fill_lines
    if prior is not None:
        flat = midpoints(np.linspace(*spans.T, 257, axis=1))
        ruled_out = np.isneginf(prior(flat))
        if ruled_out.any():
            for excluded, values in zip(ruled_out, fill_lines(lines, flat), strict=True):
                _warn_if_ruled_out(excluded, np.exp(values))
        follower = LineFollower(prior, lines.edges[0], settings.size, settings.narrowest)
        for line, (span, peak) in enumerate(zip(spans, lines.peaks.ends, strict=True)):

            def solve(points: Floats, line: int = line) -> tuple[Floats, Floats]:
                solved, slope = lines.solve(np.full(points.shape[1], line), points[0])
                return solved.log_likelihood, slope[None]

            edges[line] = follower.edges(solve, span, peak, settings.drop)

    for cells, values in zip(edges, fill(lines, midpoints(edges)), strict=True):
        if prior is not None:
            values = with_power_laws(values + prior(midpoints(cells)), cells, prior)
        density = np.exp(values - _top(values))
        yield LinePosterior(targets.to_user(cells), density, targets.names[0])


def plane_posteriors(datasets: Sequence[Atoms], settings: GridSettings) -> Iterator[PlanePosterior]:
    """The grid spans Appendix D's box, sheared if the likelihood is a thin ridge across it."""
    contrast = settings.targets.matrix
    polygon = Polygon(contrast, datasets[0].bounds)
    boxes = Lines(datasets, contrast).crossings([settings.drop]).reshape(-1, 2, 2)
    # A convex set that is thin in its box lies along one of the diagonals.
    widths = np.diff(boxes)[..., 0]
    shears = np.outer(widths[:, 1] / widths[:, 0], [1, -1])
    across = contrast[1] - shears[..., None] * contrast[0]
    sizes = np.abs(across).max(axis=2, keepdims=True)
    bands = Lines(datasets, across / sizes).crossings([settings.drop]).reshape(-1, 2, 2) * sizes

    side = isqrt(settings.size)
    for atoms, box, slopes, diagonals in zip(datasets, boxes, shears, bands, strict=True):
        thinner = np.diff(diagonals).argmin()
        is_thin = np.ptp(diagonals[thinner]) < _THIN * np.ptp(box[1])
        shear, band = (slopes[thinner], diagonals[thinner]) if is_thin else (0.0, box[1])
        x, t = np.linspace(*box[0], side + 1), np.linspace(0, 1, side + 1)
        mesh = Mesh.on_band(x, t, shear, band, polygon)
        yield _plane_posterior(Surface(atoms, contrast), polygon, mesh, shear, settings)


def _plane_posterior(
    surface: Surface, polygon: Polygon, mesh: Mesh, shear: float, settings: GridSettings
) -> PlanePosterior:
    targets, prior, log_prior = settings.targets, settings.prior, None
    if prior is not None:
        x, t = np.linspace(*mesh.x[[0, -1]], 65), np.linspace(0, 1, 65)
        coarse = Mesh(x, t, np.interp(x, mesh.x, mesh.floor), np.interp(x, mesh.x, mesh.height))
        ruled_out = np.isneginf(prior(*coarse.points()))
        if ruled_out.any():
            values = fill_plane(surface, coarse, polygon, None)
            _warn_if_ruled_out(ruled_out, np.exp(values - values.max()) * np.outer(*coarse.sides()))

        def solve(points: Floats) -> tuple[Floats, Floats]:
            solved = surface.solve(points).checked()
            return solved.log_likelihood, surface.gradient(solved.iterate)

        mesh = follow_plane(solve, polygon, mesh, shear, prior, settings.narrowest)
        log_prior = prior(*mesh.points())

    values = (
        solve_plane(surface, mesh)
        if settings.exact
        else fill_plane(surface, mesh, polygon, log_prior)
    )
    if prior is not None:
        x, y = mesh.points()
        floor, height = midpoints(mesh.floor), midpoints(mesh.height)
        values = with_power_laws(
            values + log_prior, mesh.x, lambda at: prior(at[:, None], y[[0, 0, -1, -1]])
        )
        values = with_power_laws(
            values.T, mesh.t, lambda at: prior(x.T, floor + at[:, None] * height)
        ).T
    values -= _top(values)
    mass = np.exp(values, out=values)
    across, up = mesh.sides()
    mass *= up
    mass *= (across / (across @ mass.sum(axis=1)))[:, None]
    return PlanePosterior(mesh.stretched(targets.offset, targets.scale), mass, targets.names)


def _top(values: Floats) -> float:
    top = values.max()
    if top == -np.inf:
        raise InputError("prior is zero at every grid point. Raise grid_size, or widen the prior.")
    return float(top)


def _warn_if_ruled_out(excluded: np.ndarray, likelihood_mass: Floats) -> None:
    warn_if_ruled_out(likelihood_mass[excluded].sum() / likelihood_mass.sum())


def warn_if_ruled_out(share: float) -> None:
    """`share` is the mass that a flat prior would put where the prior is zero."""
    if share > _RULED_OUT:
        warn(
            f"The prior rules out values that the data makes likely: {share:.0%} of the posterior "
            "under a flat prior. A prior is on the targets' own scale, so a Beta prior on a "
            "difference forbids every negative one. Put priors on the policies' values instead, "
            "and take .combination([-1, 1]) of the joint posterior."
        )
