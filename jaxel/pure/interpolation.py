"""Cubic Hermite interpolation between some lines of a grid, and an estimate of its error.

Each coordinate is replaced by the logit of its position in the attainable range, since near an edge
a log-likelihood falls like the logarithm of the distance. For each axis, `lines` holds the indices
of the cells at which values and slopes are known, in order. It has a fixed length, and its spare
entries repeat the last.
"""

from typing import Any, NamedTuple

from jaxel.backends import Array, namespace
from jaxel.pure.mesh import Mesh, midpoints, widths

# Rounding defeats the solver beside a slanting edge of the attainable set. So a cell is not solved
# if its distance from such an edge is under this share of the grid's height there.
_MARGIN = 1e-6


class Axis(NamedTuple):
    """One axis of a grid, in the logits that interpolation uses.

    `places` holds each cell's logit, and `stretches` its d(coordinate)/d(logit). `first` and `last`
    are the indices of the outermost cells that may be solved.
    """

    places: Array
    stretches: Array
    first: Array
    last: Array


def axes_of(mesh: Mesh, room: Array) -> list[Axis]:
    xp, axes = namespace(room), []
    slanting = False if mesh.floor is None else xp.ptp(mesh.floor) + xp.ptp(mesh.height) > 0
    for edges, (low, high), slants in zip(mesh.edges, room, (False, slanting), strict=False):
        at = midpoints(edges)
        below, above = xp.maximum(at - low, 1e-100), xp.maximum(high - at, 1e-100)
        margin = xp.where(slants, _MARGIN, 1e-15)
        first = xp.minimum(xp.searchsorted(below, margin), len(at) - 2)
        last = xp.clip(xp.searchsorted(-above, -margin) - 1, first + 1, len(at) - 1)
        axes.append(Axis(xp.quick_log(below / above), below * above / (high - low), first, last))
    return axes


def interpolated(lines: list[Array], axes: list[Axis], values: Array, slopes: list[Array]) -> Array:
    """Interpolate to every cell, from the values and slopes (in logits) where `lines` cross."""
    xp = namespace(values)
    if len(axes) == 1:
        return _along(xp, lines[0], axes[0], values, slopes[0])
    x, y = (axis.places[cells] for axis, cells in zip(axes, lines, strict=True))
    twist = (_derivative(xp, x, slopes[1]) + _derivative(xp, y, slopes[0].T).T) / 2
    # Interpolate along y, then along x. The larger pass, along x, is done as one matrix product.
    known = xp.concatenate([values, slopes[0]]).T, xp.concatenate([slopes[1], twist]).T
    across = _along(xp, lines[0], axes[0], *xp.split(xp.eye(2 * len(x)), 2))
    return across @ _along(xp, lines[1], axes[1], *known).T


def likely_error(places: Array, values: Array, slopes: Array) -> Array:
    """For each interval along the first axis, about how far its cubic may be off.

    The estimate is the jump in the second and third derivatives from a neighbouring interval's
    cubic, whichever neighbour agrees better. With no neighbour it is infinite.
    """
    xp = namespace(values)
    width = widths(places)[:, None]
    real, width = width > 0, xp.where(width > 0, width, 1)
    chord = (values[1:] - values[:-1]) / width
    third = 6 * (slopes[:-1] + slopes[1:] - 2 * chord) / width**2
    second = (slopes[1:] - slopes[:-1]) / width
    at_start, at_end = second - third * width / 2, second + third * width / 2
    kink = xp.where(real[1:] & real[:-1], abs(at_start[1:] - at_end[:-1]), xp.inf)
    fourth = 2 * abs(third[1:] - third[:-1]) / (width[1:] + width[:-1])

    def judged(by: tuple[int, int]) -> Array:
        jump, bend = (xp.pad(part, (by, (0, 0)), constant_values=xp.inf) for part in (kink, fourth))
        return jump * width**2 / 16 + bend * width**4 / 384

    return xp.minimum(judged((1, 0)), judged((0, 1)))


def _derivative(xp: Any, places: Array, values: Array) -> Array:
    """The slope along the first axis, from the parabola through each line and its neighbours."""
    gaps = widths(places)[:, None]
    weights = xp.where(gaps > 0, 1 / gaps, 0)

    def both_sides(part: Array) -> Array:
        return xp.pad(part, ((1, 0), (0, 0))) + xp.pad(part, ((0, 1), (0, 0)))

    rises = both_sides((values[1:] - values[:-1]) * weights**2)
    return rises / xp.maximum(both_sides(weights), 1e-300)


def _along(xp: Any, lines: Array, axis: Axis, values: Array, slopes: Array) -> Array:
    """Interpolate to every cell of the first axis. Past the outer lines, continue the slope."""
    inner = (lines > lines[0]) & (lines < lines[-1])
    passed = xp.running_sum(xp.sums_by(lines, 1.0 * inner, len(axis.places)))
    left = passed[1:].astype("int32")
    right, places = left + 1, axis.places[lines]
    held = xp.clip(axis.places, places[left], places[right])
    width, past, way = (
        each.reshape(-1, *(1,) * (values.ndim - 1))
        for each in (places[right] - places[left], axis.places - held, held - places[left])
    )
    s = way / xp.where(width > 0, width, 1)
    of_right = s * s * (3 - 2 * s)
    return (
        (1 - of_right) * values[left]
        + of_right * values[right]
        + (way * (1 - s) ** 2 + xp.minimum(past, 0)) * slopes[left]
        + (way * s * (s - 1) + xp.maximum(past, 0)) * slopes[right]
    )
