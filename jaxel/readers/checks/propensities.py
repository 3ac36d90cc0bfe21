"""Check that the propensities can be right, and that the logger explored each policy's actions."""

from collections.abc import Iterator

import numpy as np

from jaxel.display.quoting import listed, shown
from jaxel.errors import InputError
from jaxel.readers.checks.evidence import FAR, FEW_EVENTS, Evidence
from jaxel.readers.chunks import Constant
from jaxel.readers.rounding import SINGLE, decimal_places

_NOTICEABLE = 1e-3  # a relative error that is smaller than this is usually let pass
_COARSE_PLACES = 4


def _can_be_tested(seen: Evidence) -> bool:
    return bool(
        seen.options.needs_propensity and len(seen.logged_codes) and seen.size >= FEW_EVENTS
    )


def _targets(seen: Evidence) -> list[str]:
    known = not seen.options.estimate_propensity
    return [
        one.name for one in seen.options.policies if known and one.kind not in ("logging", "weight")
    ]


def chance_of_treatment(seen: Evidence) -> Iterator[str]:
    """Find a propensity column that seems to hold the chance of treatment in every row.

    With two actions, that is an easy mistake: untreated rows should hold 1 minus that chance.
    """
    given, chances = seen.options.propensity.get(None), seen.events["propensity"]
    if not (given and len(seen.logged_codes) == 2 and _can_be_tested(seen)):
        return

    def misfit(logged: np.ndarray) -> float:
        # A χ² statistic for the mean of 1/p, which should be 2, the number of actions. The observed
        # variance is too small when a rare action goes unseen, so use the variance that the
        # propensities imply if that is larger.
        variance = max(seen.mean((1 / logged - 2) ** 2), seen.mean(1 / (logged * (1 - logged))) - 4)
        return seen.size * (seen.mean(1 / logged) - 2) ** 2 / (variance * seen.inflation)

    codes = seen.events["action"]
    other, treated = min(
        (misfit(np.where(codes == c, chances, 1 - chances)), c) for c in seen.logged_codes
    )
    # Fail if the column fits as the chance of treatment, and clearly worse as the logged action's
    # chance. 10.83 and 6.63 are the χ² critical values at 0.001 and 0.01. `gap`, the distance of
    # Σ 1/p from 2n, must exceed 12, since a third action that went unseen could explain that much.
    gap = abs(seen.mean(1 / chances) - 2) * seen.size
    if gap > 12 and other < 10.83 and misfit(chances) > other + 6.63:
        label = seen.actions.labels[treated]
        yield (
            f"The propensity ({shown(given)}) does not fit as the logged action's probability: "
            f"1/propensity has a mean of {seen.mean(1 / chances):.3g}, and not 2. It fits as the "
            f"chance of treatment. If it is the chance of {shown(label)} in every row, give "
            f"--propensity {f'{label}={given}'!r}."
        )


def wrong_shares(seen: Evidence) -> Iterator[str]:
    """Find an action that is logged too often or too seldom for its propensities p.

    Over the events in which an action was logged, Σ 1/p should be near the number of all events.
    """
    given, labels = seen.options.propensity, seen.actions.labels
    lone = [each.by_action for each in seen.options.policies] + [given] * (None not in given)
    for named in (list(each) for each in lone if len(each) == 1):
        if len(seen.actions.logged - {*seen.actions.spelt_as_logged(named)}) > 1:
            raise InputError(
                f"Only the action {listed(named)} has a chance, but the log holds "
                f"{listed(sorted(seen.actions.logged), 10)}. "
                "Give one for each, named as in the log."
            )
    if not _can_be_tested(seen):
        return
    codes, chances, size = seen.events["action"], seen.events["propensity"], seen.size
    counts, inverses, squares = (
        np.bincount(codes, seen.sizes / chances**k)[seen.logged_codes] for k in range(3)
    )
    is_fixed = all(isinstance(name, Constant) for name in given.values())
    # Each action is taken to be on offer in every event if the chances were given as numbers, or if
    # there is an "always" policy and all propensities are equal. Only then is it a fault for an
    # action to be logged too seldom.
    if is_fixed := is_fixed or (seen.options.has("always") and not np.ptp(chances)):
        # `misfit` is the binomial deviance of each action's count, divided by a threshold that
        # grows with the number of actions, since the largest deviance is the one tested.
        shares, claimed = counts / size, (counts / inverses).clip(max=1 - SINGLE)
        terms = (
            shares * np.log(shares / claimed),
            (1 - shares) * np.log((1 - shares) / (1 - claimed)),
        )
        misfit = 2 * size * np.nansum(terms, axis=0) / (FAR**2 + 2 * np.log(len(counts) / 2))
    else:  # only an excess counts, since an action need not be on offer in every event
        misfit = np.maximum(inverses - size, 0) ** 2 / (FAR**2 * (squares - inverses))
    at = np.nan_to_num(misfit * (abs(inverses / size - 1) > _NOTICEABLE)).argmax()
    if misfit[at] > seen.inflation and abs(inverses[at] / size - 1) > _NOTICEABLE:
        fix = "Check that it is not another action's, and that its rounding is not coarse."
        if is_fixed:
            fix = (
                f"The log holds {len(counts)} action(s). Give the chances that were used, as one "
                "number such as 1/3, or one for each action: A=0.25,B=0.75."
            )
        yield (
            f"The propensity ({listed(given.values())}) cannot be the logged action's probability: "
            f"{shown(labels[seen.logged_codes[at]])} is logged {counts[at]:,.0f} times in "
            f"{size:,.0f} events, which is {inverses[at] / size:.4g} times what it implies. {fix} "
            "Or else rows were lost, or actions went to clusters of rows, which --cluster names."
        )


def unexplored(seen: Evidence) -> Iterator[str]:
    """Find a policy that puts probability on actions that the logger could not take."""
    is_certain, limits = seen.events["propensity"] >= 1 - SINGLE, seen.options.reward_range
    for name in _targets(seen):
        weights = seen.events["weight", name]
        cause = "pi_b is 0 for some actions: the logging policy never takes them there"
        if (untried := seen.events.get(("untried", name))) is None:
            untried = (1 - weights) * is_certain
            cause = "Some propensities are 1: in those events the logging policy never explores"
        if is_certain.all():
            cause = "Every propensity in the log is 1: the logging policy never explores"
        # `untried` is the policy's probability of actions that could not be logged. A mean below
        # `least` is let pass, since those actions then move the value by at most that share of the
        # reward range.
        least = SINGLE if is_certain.all() else np.clip(0.1 / seen.size**0.5, _NOTICEABLE, 0.01)
        if (share := seen.mean(untried)) > least:
            ends = (-np.inf, np.inf) if isinstance(limits, str) else limits
            low, high = (seen.mean(weights * seen.events["reward"]) + share * end for end in ends)
            yield (
                f"{cause}. So {100 * share:.3g}% of the probability of {shown(name)} is on actions "
                "that could not be logged, and they may earn anything. Sampling error aside, the "
                f"log bounds its value to [{low:.4g}, {high:.4g}] and no closer, however long it "
                "runs. Keep to the events in which those actions had a chance."
            )


def coarse_rounding(seen: Evidence) -> Iterator[str]:
    """Find a mean weight that differs from 1 by an amount that rounded propensities can explain."""
    places = int(decimal_places(np.unique(seen.rows["propensity"])).max(initial=0))
    for name in _targets(seen) if 0 < places <= _COARSE_PLACES and seen.size >= FEW_EVENTS else ():
        weights = seen.events["weight", name]
        mean, pull = seen.mean(weights), seen.mean(weights / seen.events["propensity"])
        error = np.sqrt(seen.mean((weights - mean) ** 2) * seen.inflation / seen.size)
        if max(FAR * error, _NOTICEABLE) < abs(mean - 1) <= pull * 10**-places / 2:
            yield (
                f"The mean weight of {shown(name)} is {mean:.4g}, not 1. The propensities have at "
                f"most {places} decimal place(s), and their rounding can explain that. It biases "
                "values and comparisons, so give the propensities unrounded."
            )
