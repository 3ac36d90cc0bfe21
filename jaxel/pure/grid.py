"""A posterior on a grid: place the cells, fill in the likelihood, weigh by the prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._traces import kernel
from jaxel.pure.derivatives import frozen
from jaxel.pure.dual import Moments
from jaxel.pure.fill import Axis, Effort, Nodes, axes_of, fill, solve_nodes
from jaxel.pure.follow import Search
from jaxel.pure.maximum import Peak, flat_set
from jaxel.pure.mesh import Frame, Mesh, mesh_on, midpoints
from jaxel.pure.weigh import normalised, with_power_laws

# By targets. Past a drop D, a log-concave density has at most e⁻ᴰ, or (1 + D) e⁻ᴰ, of its mass.
DEFAULT_DROP = {1: 14.0, 2: 17.0}
SEARCH_SIDE = {1: 4096, 2: 256}
ENOUGH = {1: 2048, 2: 256}  # cells an axis for a smooth density, which is checked
MOST_MISPLACED = 1e-4  # the share of a posterior that interpolation may misplace
_TAPERED = 0.1  # the share of the cells at each end that narrow


class Grid(NamedTuple):
    mesh: Mesh
    axes: list[Axis]
    points: list[Array]
    log_prior: Any  # at the points; None is flat
    bounded: Any = False  # whether the prior is known to be finite at the ends


class Weighed(NamedTuple):
    density: Array
    proper: Array  # False if the mass is infinite


def flat_grid(moments: Moments, frame: Frame, side: int, even_line: bool = True) -> Grid:
    """Cells narrow toward the ends, where a flat prior's posterior has any cliff or corner.

    One target's can stay even, as it has many more of them.
    """
    targets = len(moments.contrast)
    if even_line and targets == 1:
        return _grid(moments, frame, None, side=side)
    middles = midpoints(np.arange(side + 1)) / side
    edges = np.append(0, np.minimum(np.minimum(middles, 1 - middles), _TAPERED).cumsum())
    return _grid(moments, frame, (edges / edges[-1],) * targets, side=side)


def graded_grid(moments: Moments, search: Search, side: int) -> Grid:
    """Cells shared out as a search left them."""
    return _grid(moments, search.frame, search.shares, side=side)


@kernel
def _grid(moments: Moments, frame: Frame, shares: Any, *, side: int) -> Grid:
    even = jnp.linspace(0, 1, side + 1)
    if shares is None:
        shares = (even,) * len(moments.contrast)
    elif len(shares[0]) != side + 1:
        shares = tuple(jnp.interp(even, jnp.linspace(0, 1, len(old)), old) for old in shares)
    mesh, room = mesh_on(frozen(moments), frame, shares)
    return Grid(mesh, axes_of(mesh, room), mesh.points(), None)


def filled(
    moments: Moments, top: Peak, grid: Grid, effort: Effort, usual_side: int = 0
) -> tuple[Weighed, Array]:
    """The posterior from an interpolated likelihood, and the share of it that may be misplaced.

    The search for nodes takes long to compile, so grids up to the `usual_side` share one.
    """
    flat, side = frozen(flat_set(moments, top)), max(usual_side, grid.mesh.shape[0])
    nodes = solve_nodes(frozen(moments), flat, *_padded(frozen(grid), side=side), effort=effort)
    return _filled(moments, top, flat, grid, nodes)


@kernel
def _padded(grid: Grid, *, side: int) -> tuple[Mesh, list[Axis], Array]:
    shape = grid.mesh.shape
    parts = grid.mesh, grid.axes, jnp.zeros(shape) if grid.log_prior is None else grid.log_prior
    return jax.tree.map(lambda a: jnp.pad(a, (0, side - shape[0]), "edge") if a.ndim else a, parts)


@kernel
def _filled(
    moments: Moments, top: Peak, flat: Array, grid: Grid, nodes: Nodes
) -> tuple[Weighed, Array]:
    falls, error = fill(moments, top, flat, grid.mesh, grid.axes, nodes)
    return weighed(falls, grid), error


@kernel
def weighed(falls: Array, grid: Grid) -> Weighed:
    if grid.log_prior is None:
        return Weighed(normalised(falls, grid.mesh), jnp.bool(True))
    log_density, proper = with_power_laws(falls, grid.log_prior, grid.mesh)
    log_density = jnp.where(grid.bounded, falls + grid.log_prior, log_density)
    return Weighed(normalised(log_density, grid.mesh), proper | grid.bounded)
