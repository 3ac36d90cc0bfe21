"""A check in `evaluate`: does a reward range far wider than the rewards decide the answer?"""

import numpy as np

from jaxel.analysis.robustness.coarse import coarsen
from jaxel.analysis.robustness.priors import p_better
from jaxel.bandits.data import OBSERVED, BanditData
from jaxel.display.tables import format_cell, format_range
from jaxel.errors import SolverError, collected_warnings
from jaxel.inference import posterior

_WIDTH_RATIO = 2
_LARGE_MOVE = 0.15  # Warn if the choice of range changes P(better) by at least this much.
# Warn at this smaller change if P(better) or P(worse) reaches `_CONCLUSIVE` under either range.
_SMALL_MOVE = 0.05
_CONCLUSIVE = 0.975


def range_doubts(
    data: BanditData, level: float, lower_is_better: bool, outcome: str = "reward"
) -> list[str]:
    """Return a warning, in a list, if the answer changes much under the observed reward range.

    The answer is the value if `data` has one policy, and the difference if it has two. Both
    posteriors are under the flat prior. The check is made only if the rewards vary, and span less
    than half of their range. If a posterior cannot be computed, the warning says so.
    """
    seen = data.rewards[data.counts > 0]
    if not 0 < np.ptp(seen) < np.ptp(data.reward_range) / 2:
        return []
    contrast, subject = [-1, 1][-data.policies :], " against ".join(map(repr, data.names[::-1]))
    both = coarsen(data), coarsen(data._with(reward_range=OBSERVED))
    try:
        with collected_warnings():
            ours, theirs = (posterior(each, contrast) for each in both)
    except SolverError as error:
        return [f"The influence of the {outcome} range on {subject} could not be checked. {error}"]
    wide, narrow = ours.hpd(level), theirs.hpd(level)
    chances = [p_better(post, lower_is_better) for post in (ours, theirs)]
    is_conclusive = max(*chances, 1 - min(chances)) >= _CONCLUSIVE
    if data.policies == 2 and np.ptp(chances) >= (_SMALL_MOVE if is_conclusive else _LARGE_MOVE):
        what, figures = "the flat prior's P(better)", [f"{chance:.2f}" for chance in chances]
    elif wide.width > _WIDTH_RATIO * narrow.width:
        what, figures = "the interval", [format_cell((r.low, r.high)) for r in (wide, narrow)]
    else:
        return []
    return [
        f"The {outcome} range decides the answer for {subject}: {what} is about {figures[0]} with "
        f"{format_range(*data.reward_range)}, and {figures[1]} with the range seen, "
        f"{format_range(seen.min(), seen.max())}. If values near its ends can occur, the first is "
        f"right. If the range was made up, give a true one, or --{outcome}-range observed."
    ]
