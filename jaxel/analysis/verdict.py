"""Better, worse or undecided: what a comparison supports, whichever reasonable prior is held."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxel.analysis.robustness.coarse import coarsen
from jaxel.analysis.robustness.prior_check import has_moved
from jaxel.analysis.robustness.priors import always_equal
from jaxel.bandits.contrasts import targets_of
from jaxel.bandits.data import BanditData
from jaxel.errors import SolverError, collected_warnings
from jaxel.inference import posterior
from jaxel.posteriors.anchored import anchored_prior, prior_on
from jaxel.posteriors.line import LinePosterior

_WELL_MEASURED = 0.2  # a standard deviation in log odds, as from 25 rare rewards
_WIDEST_CELL = 0.1  # in log odds; the prior's scale is 0.5
_FITS_AS_WELL = 0.8  # of the greatest likelihood; at a verdict of level 0.5, a normal one is below


class Verdict(NamedTuple):
    answer: Literal["better", "worse", "undecided"]
    anchored: float | None = None  # P(better) under the anchored prior, to about 0.02
    reason: Literal["priors", "evidence", "flat", "same", "unchecked"] | None = None


def verdict(
    pair: BanditData,
    p_better: float,
    level: float,
    lower_is_better: bool,
    flat: Sequence[LinePosterior] | None,
) -> Verdict:
    """Whether the second policy of `pair` is better than the first.

    Each of the two verdicts may err with probability (1 − level) / 2, as each end of an interval.

    Args:
        p_better: Under the prior in use.
        flat: The flat prior's posteriors of the first value, the second, and the second less the
            first. None under the user's own prior, which decides alone.

    The reason for "undecided" is that the "priors" disagree, that there is too little "evidence",
    that a difference of 0 lies on the likelihood's "flat" top, that both are the "same" logging
    policy, or that a failed solve left the anchored prior "unchecked".
    """
    if always_equal(pair):
        return Verdict("undecided", None, "same")
    anchored = None
    if flat is not None:
        try:
            above = _anchored_above(pair, flat)
        except SolverError:
            return Verdict("undecided", None, "unchecked")
        anchored = 1 - above if lower_is_better else above
    low, high = sorted([p_better, p_better if anchored is None else anchored])
    if not min(high, 1 - low) <= (1 - level) / 2:
        return Verdict("undecided", anchored, "priors" if has_moved(low, high) else "evidence")
    # With 0 at one end of a flat maximum, every smooth prior is sure of a sign that no event shows.
    if flat is not None and _fits_zero(flat[2]):
        return Verdict("undecided", anchored, "flat")
    return Verdict("better" if low > 0.5 else "worse", anchored)


def _fits_zero(difference: LinePosterior) -> bool:
    at_zero = np.interp(0, difference.grid, difference.density, left=0, right=0)
    return bool(at_zero > _FITS_AS_WELL * difference.density.max())


def _anchored_above(pair: BanditData, flat: Sequence[LinePosterior]) -> float:
    """P(the second value exceeds the first), under the anchored prior.

    A joint grid takes ten times as long as the flat posteriors, and has to be compiled. But if
    the values are well measured, or just the logging policy's, their difference tells where both
    lie. The prior along that line then only reweighs the posterior of the difference.
    """
    prior, targets = anchored_prior(pair), targets_of(pair, None)
    difference, scale = flat[2], targets.scale[0]
    means = targets.to_unit(np.array([each.mean for each in flat[:2]]))
    variances = np.array([each._mass @ ((each.grid - each.mean) / scale) ** 2 for each in flat])
    fixed = (pair.weight_bounds == 1).any(axis=1)
    needed = fixed if fixed.any() else ~fixed
    gaps, per_log_odds = difference.grid / scale, (means * (1 - means))[needed]
    spreads, cell = np.sqrt(variances[:2])[needed] / per_log_odds, gaps[1] - gaps[0]
    if spreads.max() > _WELL_MEASURED or cell > _WIDEST_CELL * per_log_odds.min():
        with collected_warnings():  # they are of errors far below those of the line
            return posterior(coarsen(pair), prior=prior).probability_greater(1, 0)

    # The better known value follows its regression on the difference.
    known = np.argmin(variances[:2] * ~fixed)
    sign, own, other = 1 - 2 * known, variances[known], variances[1 - known]
    steepest = np.sqrt(own / variances[2])
    slope = np.clip(((other - own) / variances[2] - 1) / 2, -steepest, steepest)
    first = means[known] + sign * slope * (gaps - difference.mean / scale) - known * gaps
    values = np.stack([first, first + gaps])
    weights = np.exp(prior_on(prior, pair, targets)(*values))  # type: ignore[misc]
    mass = difference._mass * weights * ((values >= 0) & (values <= 1)).all(axis=0)
    positive = np.clip(0.5 + gaps / cell, 0, 1)
    return float(np.clip(mass @ positive / mass.sum(), 0, 1))
