"""Cubic Hermite interpolation, in a coordinate that straightens the likelihood near an edge."""

from typing import Any

import numpy as np

from jaxel._checks import Floats


def logit(points: Floats, low: Any, high: Any) -> Floats:
    """A log-likelihood falls like the logarithm of the distance to an edge: linearly in this."""
    return np.log((points - low) / (high - points))


def logit_stretch(points: Floats, low: Any, high: Any) -> Floats:
    """d points / d logit."""
    return (points - low) * (high - points) / (high - low)


def cubic(
    width: Floats, left: Floats, right: Floats, left_slope: Floats, right_slope: Floats
) -> list[Floats]:
    """The coefficients of 1, s, s² and s³, where s is the share of the way through an interval."""
    rise, first, last = right - left, width * left_slope, width * right_slope
    return [left, first, 3 * rise - 2 * first - last, first + last - 2 * rise]


def along_rows(nodes: Floats, values: Floats, slopes: Floats, at: Floats) -> Floats:
    """Interpolate the rows of a matrix, known at `nodes`, at the increasing places `at`."""
    widths = np.diff(nodes)
    coefficients = np.stack(
        cubic(widths[:, None], values[:-1], values[1:], slopes[:-1], slopes[1:]), axis=1
    )
    interval = np.searchsorted(nodes[1:-1], at, side="right")
    powers = np.vander((at - nodes[interval]) / widths[interval], 4, increasing=True)
    if len(at) <= 2 * len(nodes):
        return np.matmul(powers[:, None], coefficients[interval])[:, 0]
    result = np.empty((len(at), values.shape[1]))
    starts = np.searchsorted(interval, np.arange(len(nodes)))
    for index, part in enumerate(map(slice, starts[:-1], starts[1:])):
        np.matmul(powers[part], coefficients[index], out=result[part])
    return result
