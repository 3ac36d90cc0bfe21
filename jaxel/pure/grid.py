"""A posterior on a grid: place the cells, fill in the likelihood, weigh by the prior, and check.

`jaxel.posterior`, `jaxel.pure` and the studies all come through here.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import check_whole
from jaxel.backends import Array, namespace
from jaxel.errors import InputError
from jaxel.pure.dual import Moments
from jaxel.pure.fill import Grid, fill
from jaxel.pure.follow import Search
from jaxel.pure.interpolation import axes_of
from jaxel.pure.maximum import Peak, flat_set
from jaxel.pure.mesh import Frame, mesh_on, midpoints, wilks_frame
from jaxel.pure.weigh import coarseness, misses_ridge, normalised, with_power_laws

# How far the log-likelihood falls from its maximum before a flat prior's grid ends, keyed by the
# number of targets. Beyond a drop of D, a log-concave density has at most e⁻ᴰ of its mass with one
# target, and (1 + D) e⁻ᴰ with two.
DEFAULT_DROP = {1: 14.0, 2: 17.0}
# The number of cells along each axis that suffices for a smooth density, keyed by the number of
# targets.
CELLS_PER_AXIS = {1: 2048, 2: 256}
# A grid fails its check if interpolation (the first limit, keyed by the number of targets) or the
# size of its cells (the second) may misplace more than this share of the posterior. Both estimates
# are sums of absolute errors, most of which cancel.
_MOST_MISPLACED, _MOST_ROUGHNESS = {1: 1e-4, 2: 1e-3}, 2e-3
# With two targets, the likelihood is extrapolated past the outermost solved cells of the second
# axis. This share of the posterior mass there counts as misplaced.
_DOUBT_ON_THE_RIM = 0.1
_MOST_POINTS = 25_000_000
_TAPERED = 0.1  # in a tapered grid, this share of the cells at each end narrows toward that end


class Weighed(NamedTuple):
    """A posterior's density at the grid's points, and how far it can be trusted."""

    density: Array
    proper: Array  # False if the mass is infinite
    misplaced: Array  # the share of mass that interpolation may misplace; NaN if a solve failed
    # The share of mass that the cells' size may misplace. It is infinite if a thin ridge slips
    # between the cells of a flat prior's grid.
    roughness: Array

    @property
    def ok(self) -> Array:
        accurate = self.misplaced < _MOST_MISPLACED[self.density.ndim]
        return self.proper & accurate & (self.roughness < _MOST_ROUGHNESS)


def side_of(grid_size: Any, targets: int) -> int:
    """The number of cells along each axis, from the user's total `grid_size`."""
    size = check_whole(grid_size, "grid_size", least=4**targets)
    if size > _MOST_POINTS:
        raise InputError(
            f"grid_size is {size:,}, too large to hold. It is the total number of points, not the "
            f"number along an axis: give at most {_MOST_POINTS:,}."
        )
    return int(size ** (1 / targets))


def flat_grid(moments: Moments, top: Peak, drop: Any, side: int, tapered: bool) -> Grid:
    """A flat prior's grid, over the values whose log-likelihood is within `drop` of the maximum.

    `tapered` cells narrow toward the ends, where a flat prior's posterior has any cliff or corner.
    """
    middles = midpoints(np.arange(side + 1)) / side
    to_an_end = np.minimum(middles, 1 - middles)
    lengths = np.minimum(to_an_end, _TAPERED) if tapered else np.ones(side)
    edges = np.append(0, lengths.cumsum())
    frame = wilks_frame(moments.xp.frozen(moments), moments.xp.frozen(top), drop)
    return grid_in(moments, frame, (edges / edges[-1],) * moments.targets)


def graded_grid(moments: Moments, search: Search, side: int) -> Grid:
    """A grid of `side` cells along each axis, spaced as `follow` found for the prior."""
    even = np.linspace(0, 1, side + 1)
    shares = (moments.xp.interp(even, np.linspace(0, 1, len(old)), old) for old in search.shares)
    return grid_in(moments, search.frame, tuple(shares))


def grid_in(moments: Moments, frame: Frame, shares: tuple[Array, ...]) -> Grid:
    """The grid over `frame` whose cells' edges lie at `shares` of each axis, from 0 to 1."""
    mesh, room = mesh_on(moments.xp.frozen(moments), frame, shares)
    return Grid(mesh, axes_of(mesh, room))


def on_grid(moments: Moments, top: Peak, grid: Grid, effort: int) -> Weighed:
    """The posterior from an interpolated likelihood. More `effort` allows more solves."""
    flat = moments.xp.frozen(flat_set(moments, top))
    found = weighed(*fill(moments, top, flat, grid, effort), grid)
    if moments.targets == 1:
        return found
    # Outside the outermost solved cells the likelihood is extrapolated, and a prior can put much
    # mass there.
    rows, (*_, first, last) = np.arange(grid.mesh.shape[1]), grid.axes[1]
    rim = (found.density * grid.mesh.sizes()).sum(axis=0) @ ((rows < first) | (rows > last))
    return found._replace(misplaced=found.misplaced + _DOUBT_ON_THE_RIM * moments.xp.frozen(rim))


def weighed(log_ratios: Array, misplaced: Array, grid: Grid) -> Weighed:
    """The posterior and its checks, from `log_ratios`: the log-likelihood minus its maximum."""
    xp = namespace(log_ratios)
    if grid.log_prior is None:
        density = normalised(log_ratios, grid.mesh)
        roughness = xp.where(misses_ridge(density), xp.inf, coarseness(density, grid.mesh))
        return Weighed(density, xp.ones((), bool), misplaced, roughness)
    log_density, proper = with_power_laws(log_ratios, grid.log_prior, grid.mesh, grid.bounded)
    density = normalised(log_density, grid.mesh)
    return Weighed(density, proper, misplaced, coarseness(density, grid.mesh))
