"""From log densities at grid points to the cells' masses, and how far those can be trusted."""

from typing import Any

import numpy as np

from jaxel.backends import Array, namespace
from jaxel.pure.mesh import Mesh, crossed, midpoints, widths

_NEAR = 1e-4  # within this share of an axis from its end, a density may be taken as a power law
_POWER_CELLS = 64
# Float64's rounding error, times a typical fall of 10 in the log density across a mesh column.
_FALL_BY_ROUNDING = 1e-15


def normalised(log_density: Array, mesh: Mesh) -> Array:
    xp = namespace(log_density)
    density = xp.exp(log_density - xp.frozen(log_density).max())
    return density / (density * mesh.sizes()).sum()


def with_power_laws(
    log_ratios: Array, log_prior: Array, mesh: Mesh, bounded: bool
) -> tuple[Array, Array]:
    """The log of each cell's mean density, and whether the mass is finite.

    No grid resolves an end where the prior is infinite: Beta(0.05, 1) has a quarter of its mass
    below 10⁻¹². The cells beside such an end are integrated as a power law, unless the prior is
    known to be `bounded`.
    """
    xp = namespace(log_ratios)
    log_density, finite = log_ratios + log_prior, xp.ones((), bool)
    if bounded:
        return log_density, finite
    log_sides = [xp.log(side) for side in mesh.sides()]
    cell_masses = log_density + sum(log_sides)
    heaviest = cell_masses.max()
    # With two targets, a column's mass is also proportional to its height, so the height counts
    # toward the power along the first axis.
    if mesh.height is not None:
        log_prior = log_prior + xp.log(midpoints(mesh.height))[:, None]
    for axis, edges in enumerate(mesh.edges):
        count, near = min(_POWER_CELLS, len(edges) // 2), _NEAR * (edges[-1] - edges[0])
        for way in (1, -1):
            cells = np.arange(log_ratios.shape[axis])[::way][:count]
            distances = abs(edges[::way][: count + 1] - edges[::way][0])
            low, middle, high = distances[:-1], midpoints(distances), distances[1:]
            prior, fall, log_mass = (
                xp.moveaxis(each, axis, -1)[..., cells[[0, count // 8]]]
                for each in (log_prior, log_ratios, cell_masses)
            )
            usable = xp.isfinite(log_mass).all(axis=-1) & (log_mass[..., 0] > heaviest - 20)
            usable &= (high[0] > 0) & (high[0] < near) & (count >= 8)
            span = xp.where(usable, xp.log(middle[count // 8] / middle[0]), 1)
            power, rise = (
                xp.where(usable, widths(each)[..., 0], 0) / span for each in (prior, fall)
            )
            # The prior goes as distance^power near this end. If the likelihood vanishes there, add
            # the likelihood's power, `rise`.
            power = xp.where(power < -0.02, power + xp.where(rise > 0.02, rise, 0), 0)
            finite &= (power > -0.999).all()
            power = power.clip(-0.999, 0)[..., None]
            inner = xp.where(low > 0, xp.where(low > 0, low / high, 1) ** (1 + power), 0)
            mean = (1 - inner) / ((1 + power) * (1 - low / high)) * (high / middle) ** power
            gain = xp.log(xp.where((power < 0) & (high < near) & (high > low), mean, 1))
            place = (slice(None),) * axis + (cells,)
            raised = log_density[place] + xp.moveaxis(gain, -1, axis)
            log_density = xp.updated(log_density, place, raised)
    return log_density, finite


def roughness(density: Array, mesh: Mesh) -> list[Array]:
    """For each axis and each of its cells, the mass that the midpoint rule may misplace.

    The estimate is how far a cell's density lies off the line through its neighbours. Columns'
    heights are tested in the same way, since the attainable set may close within a column.
    """
    xp, errors, sizes = namespace(density), [], mesh.sizes()
    for axis, edges in enumerate(mesh.edges):
        values, size = (xp.moveaxis(each, axis, 0) for each in (density, sizes))
        gaps = widths(midpoints(edges))
        share = crossed(gaps[:-1] / xp.maximum(gaps[:-1] + gaps[1:], 1e-300), *mesh.edges[1:])[0]
        off = _off_line(values, share) * size[1:-1]
        if axis == 0 and mesh.height is not None:
            height = midpoints(mesh.height)[:, None]
            off += _off_line(height, share) / (height[1:-1] + 1e-300) * (values * size)[1:-1]
        errors.append(xp.pad(off.reshape(len(off), -1).sum(axis=1) / 12, 1, mode="edge"))
    return errors


def _off_line(values: Array, share: Array) -> Array:
    return abs(values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1])


def blur(mass: Any, mesh: Mesh) -> Any:
    """The log density's error from rounding the second target, on a thin, slanting ridge."""
    if mesh.floor is None:
        return 0.0
    slanting = mesh.floor.max() - mesh.floor.min() > 1e-12
    thinness = abs(midpoints(mesh.floor)) / (midpoints(mesh.height) + 1e-300)
    return slanting * _FALL_BY_ROUNDING * (mass.sum(axis=1) @ thinness)


def has_jump(log_prior: Array, mesh: Mesh) -> Array:
    """Whether the prior is zero anywhere, or jumps by more than the slopes nearby explain."""
    xp = namespace(log_prior)
    found = xp.isneginf(log_prior).any()
    for axis, edges in enumerate(mesh.edges):
        gaps = widths(midpoints(edges))
        slopes = widths(xp.moveaxis(log_prior, axis, -1)) / gaps
        before, here, after = slopes[..., 1:-3], slopes[..., 2:-2], slopes[..., 3:-1]
        beyond = xp.maximum(here - xp.maximum(before, after), xp.minimum(before, after) - here)
        bending = abs(before - slopes[..., :-4]) + abs(slopes[..., 4:] - after)
        found |= ((beyond - 2 * bending) * gaps[2:-2] > 1e-4).any()
    return found


def misses_ridge(density: Any) -> Any:
    """Whether a thin ridge has slipped between the rows of a flat prior's grid.

    Every column of the grid crosses the region of high likelihood. So if a column has next to no
    density, that region has passed between its points.
    """
    if density.ndim == 1 or len(density) < 64:
        return False
    return (density.max(axis=1) < 1e-20 * density.max()).mean() > 0.1


def coarseness(density: Array, mesh: Mesh) -> Array:
    """The share of the posterior that the cells may misplace: `roughness` in all, plus `blur`.

    A few cells at each end are left out, since the density may follow a power law there.
    """
    xp = namespace(density)
    end, density = min(4, len(density) // 32), xp.frozen(density)
    total = xp.stack(roughness(density, mesh))[:, end : len(density) - end].sum()
    return total + blur(density * mesh.sizes(), mesh)
