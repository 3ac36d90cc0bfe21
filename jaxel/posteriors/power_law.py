"""Weigh cells at an end where the prior is infinite, as a Beta with a parameter below 1 is.

No grid resolves such an end: Beta(0.05, 1) has a quarter of its mass below 10⁻¹².
"""

from collections.abc import Callable

import numpy as np

from jaxel._checks import Floats
from jaxel.errors import InputError

_NEAR = 1e-4  # the share of the range, from an end, on which the prior is taken as a power law


def with_power_laws(values: Floats, edges: Floats, log_prior: Callable[[Floats], Floats]) -> Floats:
    """Turn log densities at midpoints (the first axis) into those of the cells' means.

    `log_prior` takes four places: two in the first cell's row, and two in the last's.
    """
    ends, inward = edges[[0, -1]], np.array([1, -1])
    widths = np.abs(edges[[1, -2]] - ends)
    # Far enough from the ends that rounding does not blur the distance.
    reach = np.maximum(widths, np.minimum(1e7 * np.spacing(np.abs(ends)), _NEAR * np.ptp(edges)))
    probes = log_prior((ends[:, None] + (inward * reach)[:, None] * [1 / 16, 1]).ravel())
    with np.errstate(invalid="ignore"):
        powers = (probes[1::2] - probes[::2]) / np.log(16)

    column = (-1,) + (1,) * (values.ndim - 1)
    for end, step, power in zip(ends, inward, powers, strict=True):
        distances, cells = np.abs(edges[::step] - end), values[::step]
        near = np.searchsorted(distances, _NEAR * distances[-1]) - 1
        singular = np.isfinite(power) & (power < -1e-3)
        if not near or not singular.any():
            continue
        # A likelihood that vanishes at this end raises the power.
        with np.errstate(invalid="ignore"):
            whole = (cells[1] - cells[0]) / np.log((distances[1] + distances[2]) / distances[1])
        power = np.where(whole > power + 0.05, np.minimum(whole, 0), power)
        log_mass = cells + np.log(np.diff(distances)).reshape(column)
        singular &= log_mass[0] > log_mass.max() - 20
        if (singular & (power < -0.999)).any():
            raise InputError(
                "prior grows so fast toward an end of the range that the posterior has no finite "
                "mass. Give a proper prior, such as a Beta with both parameters above 0.001."
            )
        power = np.where(singular, power, 0)
        low, high = distances[:near].reshape(column), distances[1 : near + 1].reshape(column)
        mean = (high ** (1 + power) - low ** (1 + power)) / ((1 + power) * (high - low))
        cells[:near] += np.log(mean) - power * np.log((low + high) / 2)
    return values
