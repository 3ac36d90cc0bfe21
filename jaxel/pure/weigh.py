"""From log densities at grid points to the cells' masses, and how far those can be trusted."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._traces import kernel
from jaxel.pure.derivatives import frozen
from jaxel.pure.mesh import Mesh, crossed, midpoints, widths

_NEAR = 1e-4  # the share of an axis, from an end, on which a density may be taken as a power law
_POWER_CELLS = 64
_FALL_BY_ROUNDING = 1e-15  # the log density falls by about 10 across a column


def normalised(log_density: Array, mesh: Mesh) -> Array:
    density = jnp.exp(log_density - frozen(log_density).max())
    return density / (density * mesh.sizes()).sum()


def with_power_laws(falls: Array, log_prior: Array, mesh: Mesh) -> tuple[Array, Array]:
    """The log of each cell's mean density, and whether the mass is finite.

    No grid resolves an end where the prior is infinite: Beta(0.05, 1) has a quarter of its mass
    below 10⁻¹². The cells beside it are integrated as a power law.
    """
    log_density, finite = falls + log_prior, jnp.bool(True)
    log_sides = [jnp.log(side) for side in mesh.sides()]
    heaviest = (log_density + sum(log_sides)).max()
    # A column's own height is part of how the mass grows along x.
    heights = 0 if mesh.height is None else jnp.log(midpoints(mesh.height))[:, None]
    for axis, edges in enumerate(mesh.edges):
        count, near = min(_POWER_CELLS, len(edges) // 2), _NEAR * (edges[-1] - edges[0])
        for way in (1, -1):
            cells = np.arange(falls.shape[axis])[::way][:count]
            distances = abs(edges[::way][: count + 1] - edges[::way][0])
            low, middle, high = distances[:-1], midpoints(distances), distances[1:]
            prior, fall, log_mass = (
                jnp.moveaxis(each, axis, -1)[..., cells[[0, count // 8]]]
                for each in (log_prior + heights, falls, falls + log_prior + sum(log_sides))
            )
            usable = jnp.isfinite(log_mass).all(axis=-1) & (log_mass[..., 0] > heaviest - 20)
            usable &= (high[0] > 0) & (high[0] < near) & (count >= 8)
            span = jnp.where(usable, jnp.log(middle[count // 8] / middle[0]), 1)
            power, rise = (
                jnp.where(usable, widths(each)[..., 0], 0) / span for each in (prior, fall)
            )
            # A likelihood that vanishes at this end raises the power.
            power = jnp.where(power < -0.02, power + jnp.where(rise > 0.02, rise, 0), 0)
            finite &= (power > -0.999).all()
            power = power.clip(-0.999, 0)[..., None]
            inner = jnp.where(low > 0, jnp.where(low > 0, low / high, 1) ** (1 + power), 0)
            mean = (1 - inner) / ((1 + power) * (1 - low / high)) * (high / middle) ** power
            gain = jnp.log(jnp.where((power < 0) & (high < near) & (high > low), mean, 1))
            place = (slice(None),) * axis + (cells,)
            log_density = log_density.at[place].add(jnp.moveaxis(gain, -1, axis))
    return log_density, finite


def roughness(density: Array, mesh: Mesh) -> list[Array]:
    """For each axis and each of its cells, the mass that the midpoint rule may misplace.

    It comes from how far a density lies off the line through its neighbours. So may a column's
    height, where the attainable set closes within that column.
    """
    errors, sizes = [], mesh.sizes()
    for axis, edges in enumerate(mesh.edges):
        values, size = (jnp.moveaxis(each, axis, 0) for each in (density, sizes))
        gaps = widths(midpoints(edges))
        share = crossed(gaps[:-1] / jnp.maximum(gaps[:-1] + gaps[1:], 1e-300), *mesh.edges[1:])[0]
        off = _off_line(values, share) * size[1:-1]
        if axis == 0 and mesh.height is not None:
            height = midpoints(mesh.height)[:, None]
            off += _off_line(height, share) / (height[1:-1] + 1e-300) * (values * size)[1:-1]
        errors.append(jnp.pad(off.reshape(len(off), -1).sum(axis=1) / 12, 1, mode="edge"))
    return errors


def _off_line(values: Array, share: Array) -> Array:
    return abs(values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1])


def blur(mass: Any, mesh: Mesh) -> Any:
    """The error that the rounding of y puts into the log density on a thin, slanting ridge."""
    if mesh.floor is None:
        return 0.0
    slanting = mesh.floor.max() - mesh.floor.min() > 1e-12
    thinness = abs(midpoints(mesh.floor)) / (midpoints(mesh.height) + 1e-300)
    return slanting * _FALL_BY_ROUNDING * (mass.sum(axis=1) @ thinness)


def misses_ridge(density: Any) -> Any:
    """A flat prior's columns all cross the Wilks region, but a thin one can slip between rows."""
    if density.ndim == 1 or len(density) < 64:
        return False
    return (density.max(axis=1) < 1e-20 * density.max()).mean() > 0.1


@kernel
def coarseness(density: Array, mesh: Mesh) -> Array:
    """The `blur`, and the `roughness` of all cells but the end ones, which follow a power law."""
    end, density = min(4, len(density) // 32), frozen(density)
    total = jnp.stack(roughness(density, mesh))[:, end : len(density) - end].sum()
    return total + blur(density * mesh.sizes(), mesh)
