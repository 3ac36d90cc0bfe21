"""The joint posterior of the changes in the reward and in a guardrail.

A guardrail is a second outcome in the log, which a new policy should not make worse.
"""

from typing import Any

import numpy as np

from jaxel.bandits.data import BanditData
from jaxel.bandits.scores import Units, units_of
from jaxel.inference import posterior


def joint_changes(pair: BanditData, second: BanditData) -> Any:
    """The joint posterior, under a flat prior, of the change in each of two outcomes.

    A change is the second policy's value minus the first's, as a share of that outcome's range.
    `pair` and `second` have the same rows and policies, and each holds one outcome as its rewards.
    """
    first, other = (units_of(each, pair._bounds) for each in (pair, second))

    def changes(*outcomes: Any) -> Any:
        both = np.broadcast_arrays(*((each[..., 1] - each[..., 0] + 1) / 2 for each in outcomes))
        return np.stack(both, axis=-1)

    # An event or cluster that the log missed may be extremely high or low in each outcome, so take
    # every combination of the two outcomes' extremes.
    extremes = changes(first.extremes[:, None], other.extremes).reshape(-1, *first.corners.shape)
    units = Units(
        first.controls,
        changes(first.outcomes, other.outcomes),
        np.minimum(first.counts, other.counts),
        first.corners,
        extremes,
    )
    # `posterior` takes a log, so present the changes as two policies' values, with dummy bounds.
    return posterior(BanditData._of_scores(units.scores(np.array([[0.0, 2], [0, 2]])), (-1, 1)))
