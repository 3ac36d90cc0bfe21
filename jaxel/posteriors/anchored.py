"""A prior that expects every policy to be of the logging policy's order of magnitude."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxel._checks import Floats
from jaxel.bandits.contrasts import Targets, picks_policies
from jaxel.bandits.data import BanditData
from jaxel.display.tables import format_range
from jaxel.errors import InputError
from jaxel.posteriors.priors import Prior

_SCALE = 0.5  # The scale of the prior's t distribution, in log odds.
# Log odds are taken as log((v + floor) / (1 − v + floor)), which is finite at 0 and 1. The floor is
# this share of the distance from the mean logged reward to the nearer end of the reward range.
_FLOOR = 0.01
_DEFAULT_SHARE = 1 / 8
# Offsets from the mean logged reward, in log odds, at which to look for the prior's mass.
_LANDMARKS = np.array([-np.inf, -6, -1.75, -0.6, 0, 0.6, 1.75, 6, np.inf])


@dataclass(frozen=True)
class AnchoredPrior:
    """What `anchored_prior` returns.

    It has no `logpdf`, since its density depends on which policies the targets are.
    """

    mean: float  # the mean of the logged rewards
    units: float  # the number of independent units in the log: clusters, or else events
    share: float = 1.0  # the anchored part's weight, in a mixture with the flat prior


def anchored_prior(data: BanditData) -> AnchoredPrior:
    """A prior that expects each policy's value to be of the logging policy's order of magnitude.

    With values as shares of the reward range, a policy's log odds are the logging policy's plus a
    t distribution with 3 degrees of freedom and scale 0.5, whose tails let the data overrule it.
    If the logging policy is a target, its own prior is flat and the others follow its unknown
    value. If not, they follow the mean of `data.rewards`. It is a prior on values: for a
    difference, take `.combination([-1, 1])` of the joint posterior.

    >>> from jaxel import posterior
    >>> data = BanditData([0, 0, 2, 2], [0, 1, 0, 1], (0, 100), counts=[1020, 10, 965, 5])
    >>> [round(posterior(data, prior=each).mean, 3) for each in (None, anchored_prior(data))]
    [0.03, 0.01]
    """
    if not isinstance(data, BanditData):
        raise InputError(
            f"data is a {type(data).__name__}. Give anchored_prior a jaxel.BanditData, such as the "
            ".data of a log that was read."
        )
    seen = data.rewards[data.counts > 0]
    mean = np.clip(np.average(data.rewards, weights=data.counts), seen.min(), seen.max())
    return AnchoredPrior(float(mean), data._units)


def default_prior(data: BanditData) -> AnchoredPrior:
    """The default prior of `evaluate`'s probabilities: `anchored_prior`, mixed ⅛ to ⅞ with flat.

    When rewards are rare, the anchored part is far denser than the flat part near the logging
    policy's value. A policy then cannot look good merely because the log may have missed events of
    large weight. When rewards are common, the flat part dominates, so a large gain is not shrunk.
    """
    return replace(anchored_prior(data), share=_DEFAULT_SHARE)


def prior_on(prior: Any, data: BanditData, targets: Targets) -> Prior | None:
    """Convert a prior in any accepted form to a log density of `targets`. None (flat) stays so."""
    each = prior if isinstance(prior, list | tuple) else [prior] * len(targets.names)
    if any(isinstance(one, AnchoredPrior) for one in each):
        return _Anchored(each, data, targets)
    return None if prior is None else Prior(prior, targets)


class _Anchored(Prior):
    """The joint prior of the targets, when at least one of them has an `AnchoredPrior`."""

    def __init__(self, priors: Any, data: BanditData, targets: Targets) -> None:
        self._centres = {
            target: _centre(one, *data.reward_range)
            for target, one in enumerate(priors)
            if isinstance(one, AnchoredPrior)
        }
        self._shares = {target: priors[target].share for target in self._centres}
        others = [None if isinstance(one, AnchoredPrior) else one for one in priors]
        super().__init__(others, targets)
        if not picks_policies(targets.matrix[list(self._centres)]):
            raise InputError(
                "The anchored prior is on policies' values, but the contrast asks for "
                f"{', '.join(targets.names)}. Leave the contrast out, and take a combination of "
                "the joint posterior, such as .combination([-1, 1])."
            )
        self.bounded = all(one is None for one in others)
        fixed = (data.weight_bounds == 1).any(axis=1)
        loggers = (j for j, row in enumerate(targets.matrix) if picks_policies(row) and row @ fixed)
        self._logger = next(loggers, None)

    def __call__(self, *coordinates: Floats) -> Floats:
        total = super().__call__(*coordinates)
        for target, centre in self._centres.items():
            if target != self._logger:
                anchor = centre if self._logger is None else coordinates[self._logger]
                floor = _FLOOR * min(centre, 1 - centre)
                density, share = _density(coordinates[target], anchor, floor), self._shares[target]
                total = total + np.log(share * density + (1 - share))
        return total

    def landmarks(self, target: int) -> Floats:
        if target not in self._centres:
            return super().landmarks(target)
        return 1 / (1 + np.exp(-_log_odds(self._centres[target], 0) - _LANDMARKS))


def _centre(prior: AnchoredPrior, low: float, high: float) -> float:
    """The mean logged reward, with the reward range mapped onto [0, 1].

    A mean of exactly 0 or 1 has infinite log odds, so it is moved inward by 0.5 / (units + 1).
    """
    if not low <= prior.mean <= high:
        raise InputError(
            f"The prior is anchored on a mean reward of {prior.mean:g}, outside the reward range "
            f"{format_range(low, high)}. Build it from this data."
        )
    share = (prior.mean - low) / (high - low)
    return share if 0 < share < 1 else abs(share - 0.5 / (prior.units + 1))


def _log_odds(value: Any, floor: float) -> Any:
    return np.log((value + floor) / (1 - value + floor))


def _density(value: Floats, anchor: Any, floor: float) -> Floats:
    """The density of a value whose log odds are the anchor's plus a scaled t variable.

    The t distribution has 3 degrees of freedom. `floor` keeps the log odds finite at 0 and 1.
    Without it, mass would pile up closer to those ends than a grid can resolve.
    """
    value, centre = np.clip(value, 0, 1), _log_odds(np.clip(anchor, 0, 1), floor)
    here, low, high = ((_log_odds(x, floor) - centre) / (_SCALE * 3**0.5) for x in (value, 0, 1))
    # Divide by the part of the t distribution's mass that falls within [0, 1]. The density then
    # integrates to 1 for any anchor, so it does not alter the prior of the anchor itself.
    kept = np.arctan(high) - np.arctan(low) + high / (1 + high**2) - low / (1 + low**2)
    stretch = (1 + 2 * floor) / ((value + floor) * (1 - value + floor) * _SCALE * 3**0.5)
    return 2 * stretch / ((1 + here**2) ** 2 * kept)
