"""Two outcomes of one log: the joint posterior of the change in each."""

from typing import Any

import numpy as np

from jaxel.bandits.data import BanditData
from jaxel.bandits.scores import Units, units_of
from jaxel.inference import posterior


def joint_changes(pair: BanditData, second: BanditData) -> Any:
    """The flat prior's joint posterior of the second policy's gain in each of two outcomes.

    Both data sets have the same rows. Each change is a share of its outcome's range.
    """
    first, other = (units_of(each, pair._bounds) for each in (pair, second))

    def changes(*outcomes: Any) -> Any:
        both = np.broadcast_arrays(*((each[..., 1] - each[..., 0] + 1) / 2 for each in outcomes))
        return np.stack(both, axis=-1)

    # A unit that was not seen may be extreme in either outcome, either way.
    extremes = changes(first.extremes[:, None], other.extremes).reshape(-1, *first.corners.shape)
    units = Units(
        first.controls,
        changes(first.outcomes, other.outcomes),
        np.minimum(first.counts, other.counts),
        first.corners,
        extremes,
    )
    # Pass the two changes off as two policies' values, with dummy weight bounds.
    return posterior(BanditData._of_scores(units.scores(np.array([[0.0, 2], [0, 2]])), (-1, 1)))
