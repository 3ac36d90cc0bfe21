"""Why a comparison is undecided, and what would decide it."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

from jaxel.analysis.verdict import Verdict
from jaxel.display.tables import format_level

_POWER = 0.8
_MOST_TIMES = 100  # past this the estimate is too near 0 to plan by


def why_undecided(
    found: Verdict, entry: Mapping[str, Any], level: float, cause: str, unit: str
) -> str | None:
    """`cause` says what leaves the less known of the two values open, and what would narrow it."""
    if found.reason == "evidence":
        needed, (low, high) = (1 + level) / 2, entry["hpd"]
        z, spare = map(NormalDist().inv_cdf, (needed, _POWER))
        ratio = (z + spare) * (high - low) / (2 * z) / max(abs(entry["mean"]), 1e-300)
        remedy = "A change this near 0 takes a far longer log: jaxel.plan gives its size."
        if ratio < _MOST_TIMES**0.5:
            remedy = (
                f"If the change is as estimated, about {max(ratio**2, 2):.0f} times as many "
                f"{unit}s would probably decide it."
            )
        both = " under both priors" * (max(entry["p_better"], 1 - entry["p_better"]) >= needed)
        return f"Neither sign reaches the probability {format_level(needed)}{both}. {remedy}"
    return {
        None: None,
        "priors": f"The flat and the anchored prior disagree. {cause}",
        "flat": f"A change of 0 fits the log about as well as any. {cause}",
        "same": "Both are the logging policy.",
        "unchecked": "A solve failed under the anchored prior. Give a prior of your own.",
    }[found.reason]
