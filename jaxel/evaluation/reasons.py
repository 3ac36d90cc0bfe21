"""Why a comparison is undecided, and what would decide it."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxel.bandits.data import BanditData

_POWER = 0.8
_MOST_TIMES = 100  # if the log must grow by more than this factor, no factor is quoted
_ROUNDING = 0.02  # the relative error in a weight from writing 0.33 for 1/3, or 0.17 for 1/6


def why_undecided(entry: Mapping[str, Any], pair: BanditData, level: float, risk: float) -> str:
    """Say why a comparison is undecided, or how much more data would decide it.

    `risk` is this comparison's allowed chance of a wrong verdict: its part of 1 − `level`.
    """
    first, second = pair.weights[pair.counts > 0].T
    if (first != second).any() and np.allclose(first, second, _ROUNDING, atol=0):
        return (
            f"Their weights agree to within {_ROUNDING:.0%} on every event, so they may be "
            "one policy, set apart only by rounding. Give the probabilities unrounded."
        )
    # The sample size computed below assumes a single look at the data, so it would be too small for
    # an anytime interval.
    if "anytime" in entry:
        return "Once repeated looks are allowed for, the sign is not settled."
    if min(entry["p_better"], 1 - entry["p_better"]) <= risk / 2:
        return "A change of 0 fits the log about as well as any."
    (low, high), quantile = entry["hpd"], NormalDist().inv_cdf
    error = (high - low) / (2 * quantile((1 + level) / 2))
    # By the normal approximation, the log must grow by ratio² to reach the power `_POWER`.
    ratio = (
        (quantile(1 - risk / 2) + quantile(_POWER)) * error / max(abs(entry["estimate"]), 1e-300)
    )
    if ratio > _MOST_TIMES**0.5:
        return (
            "The estimated change is so small beside its interval that it takes a far longer log: "
            "jaxel.plan gives its size."
        )
    return (
        f"If the change is as estimated, about {max(ratio**2, 2):.0f} times as many "
        f"{pair._unit}s would probably decide it."
    )
