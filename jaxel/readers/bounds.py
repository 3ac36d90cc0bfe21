"""The largest weight that could occur, given or inferred from the propensities."""

import numpy as np

from jaxel.bandits.data import ROUNDING
from jaxel.display.quoting import shown
from jaxel.errors import InputError
from jaxel.readers.actions import Events
from jaxel.readers.policies import PolicySpec
from jaxel.readers.rounding import SINGLE

# A ratio of probabilities within 5% of 1 may be no more than the rounding of the propensities.
_CLEARLY_ABOVE_1 = 1.05


@np.errstate(all="ignore")
def weight_bound(policy: PolicySpec, events: Events, given: float | None) -> tuple[float, str]:
    """A policy's upper weight bound, and a sentence that tells the user where it comes from."""
    weights, chances = events["weight", policy.name], events["propensity"]
    if given:
        bound, origin = given, "it was given, not inferred"
    else:
        smallest, among = events.get("smallest", chances).min(), "in the log"
        if policy.kind == "always" and "kept" not in events and weights.any():
            smallest, among = chances[weights > 0].min(), "of its action"
        top = (weights * chances).max() if policy.kind == "uniform" else 1.0
        top = top if top / smallest > _CLEARLY_ABOVE_1 else 1.0
        bound = float(max(top / smallest, weights.max()))
        origin = f"a probability of {top:.6g} over the smallest propensity {among}, {smallest:.6g}"
    # With propensity p and weight w, the actions that were not logged share 1 − p under the logger
    # and 1 − wp under the policy. So one of them has a weight of at least (1 − wp) / (1 − p).
    others = np.where(chances < 1 - SINGLE, (1 - weights * chances) / (1 - chances), 0)
    if others.max() > bound * _CLEARLY_ABOVE_1:
        origin = (
            f"it was raised from {bound:.6g}, since a propensity of {chances[others.argmax()]:.6g} "
            "leaves so little for the other actions"
        )
        bound = float(others.max())
    opening = f"The weight bound of {shown(policy.name)}"
    if bound == np.inf:
        raise InputError("The smallest propensity is too small to divide by. Give --max-weight.")
    if bound == 1 and (abs(weights - 1) > ROUNDING).any():
        raise InputError(
            f"{opening} is 1, yet it has weights below 1, so their mean cannot be 1. Check "
            "--propensity, and give a --max-weight above 1."
        )
    advice = " If a larger weight can occur, set the bound with --max-weight." * (bound != given)
    return bound, f"{opening}, {bound:.6g}, is an assumption: {origin}.{advice}"
