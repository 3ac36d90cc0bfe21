"""Score interval methods against a true value: their widths, misses and coverage."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxel._checks import Floats, as_floats, check_level
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.simulation.protocols import require_members
from jaxel.studies.protocols import IntervalMethod, Row


class IntervalScores(NamedTuple):
    """The scores of one method's intervals. Each field has shape (datasets, levels)."""

    low: Floats  # for a region in several pieces, `low` and `high` are the outermost ends
    high: Floats
    width: Floats  # the total length of the region's pieces
    miss: Floats  # the distance from the true value to the region: 0 where it is covered


def check_methods(methods: Mapping[str, IntervalMethod], levels: Sequence[float]) -> None:
    """Raise unless there are named interval methods and distinct levels."""
    if not isinstance(methods, Mapping) or not methods:
        raise InputError("methods must map at least one name to an interval method.")
    for name, method in methods.items():
        require_members(method, IntervalMethod, f"method {name!r}")
    if np.ndim(levels) != 1 or not 0 < len({check_level(x, "levels") for x in levels}) == len(
        levels
    ):
        raise InputError(f"levels is {levels!r}. Give a list of distinct levels: [0.9, 0.95].")


def score_intervals(
    name: str,
    intervals: Any,
    datasets: Sequence[BanditData],
    levels: Sequence[float],
    true_values: Any,
) -> IntervalScores:
    """Score what the method `name` returned, against one true value or one for each data set.

    This raises if any result is not a valid interval or set of disjoint intervals.
    """
    ends = as_floats(intervals, f"The result of method {name!r}")
    leading = (len(datasets), len(levels))
    if ends.ndim not in (3, 4) or ends.shape[:2] != leading or ends.shape[-1] != 2 or not ends.size:
        raise InputError(
            f"Method {name!r} returned shape {ends.shape}. Return (datasets, levels, 2), "
            f"here {(*leading, 2)}."
        )
    pieces = ends.reshape(*leading, -1, 2)
    low, high = np.sort(pieces, axis=2).transpose(3, 0, 1, 2)
    unused = np.isnan(pieces[..., 0]) & np.isnan(pieces[..., 1])
    sound = np.isfinite(pieces).all(axis=3) & (pieces[..., 0] <= pieces[..., 1])
    overlapping = (high[..., :-1] > low[..., 1:]).any(axis=2)
    bad = unused.all(axis=2) | ~(sound | unused).all(axis=2) | overlapping
    if bad.any():
        index, level = np.argwhere(bad)[0].tolist()
        raise InputError(
            f"Method {name!r} returned {ends[index, level].tolist()} at level {levels[level]} for "
            f"data set {index} of the batch, {datasets[index]!r}. No replicate is dropped: return "
            "finite ends, the lower first, such as the reward range where the method has no answer."
        )
    true_value = np.reshape(true_values, (-1, 1, 1))
    outside: Floats = np.maximum(low - true_value, true_value - high)  # negative inside a piece
    return IntervalScores(
        np.nanmin(low, axis=2),
        np.nanmax(high, axis=2),
        np.nansum(high - low, axis=2),
        np.nanmin(outside.clip(min=0), axis=2),
    )


def coverage_columns(true_value: float, width: Floats, miss: Floats) -> Row:
    """The summary's columns on coverage and width, from each replicate's `width` and `miss`."""
    coverage = float(np.mean(miss == 0))
    return {
        "replicates": len(miss),
        "true_value": float(true_value),
        "coverage": coverage,
        "coverage_se": float(np.sqrt(coverage * (1 - coverage) / len(miss))),
        "mean_width": float(width.mean()),
        "mean_width_se": float(width.std() / np.sqrt(len(width))),
    }
