"""Better, worse or undecided: the verdict on a comparison, and the probabilities behind it."""

from statistics import NormalDist
from typing import Any, Literal

import numpy as np

from jaxel.analysis.robustness.coarse import coarsen
from jaxel.analysis.robustness.priors import p_better
from jaxel.bandits.contrasts import targets_of
from jaxel.bandits.data import BanditData
from jaxel.errors import collected_warnings
from jaxel.inference import posterior
from jaxel.posteriors.anchored import default_prior, prior_on
from jaxel.posteriors.line import LinePosterior
from jaxel.posteriors.plane import PlanePosterior

Answer = Literal["better", "worse", "undecided"]

_CELLS = 200**2
# `verdict` says "undecided" if the density of `difference` at 0 is above this share of its peak.
# At a level of 0.5 or more, that never blocks a normal posterior that would get a verdict.
_FITS_AS_WELL = 0.8
_LEAST_TAIL = 1e-9


class DefaultJoint:
    """The joint posterior of two policies' values under `default_prior`, and probabilities from it.

    To stay cheap on a large log, it is computed after `coarsen` has merged similar rows. The error
    from merging is measured under the flat prior, by comparing P(better) on the merged rows with
    that from `difference`, the posterior of the difference on the whole log. `p_better` corrects
    for that error on the probit scale.
    """

    def __init__(self, pair: BanditData, difference: LinePosterior) -> None:
        small, self._pair, self._shift = coarsen(pair), pair, 0.0
        # Drop the warning that the grid is coarse. A grid that is far too coarse still raises.
        with collected_warnings():
            self._joint = posterior(small, prior=default_prior(pair), grid_size=_CELLS)
        if small is not pair:
            exact, merged = (
                p_better(each, False) for each in (difference, posterior(small, [-1, 1]))
            )
            if min(merged, 1 - merged, exact, 1 - exact) > 1e-5:
                self._shift = _probit(exact) - _probit(merged)

    def p_better(self, lower_is_better: bool, prior: Any = None) -> float:
        """P(the second policy is better), under the default prior or under `prior` if given.

        `prior` is applied by reweighting the grid, so it must nowhere be far denser than the
        default prior.
        """
        joint = self._joint if prior is None else self._under(prior)
        above = NormalDist().cdf(_probit(joint.probability_greater(1, 0)) + self._shift)
        return 1 - above if lower_is_better else above

    def below(self, change: float) -> float:
        """P(the second value less the first is below `change`)."""
        return 1 - self._joint.probability_greater(1, 0, margin=change)

    def flat(self) -> PlanePosterior:
        """The same joint posterior under the flat prior."""
        return self._under(None)

    def _under(self, prior: Any) -> PlanePosterior:
        joint, targets = self._joint, targets_of(self._pair, None)
        points = [(each - targets.offset[0]) / targets.scale[0] for each in joint._mesh.points()]
        ours, theirs = (
            prior_on(one, self._pair, targets) for one in (default_prior(self._pair), prior)
        )
        mass = joint._mass * np.exp((theirs(*points) if theirs else 0) - ours(*points))  # type: ignore[misc]
        return PlanePosterior(joint._mesh, mass / mass.sum(), joint.names, log_concave=False)


def lift_interval(joint: PlanePosterior, level: float) -> tuple[float, float] | None:
    """The shortest interval for the lift: the second policy's value / the first's − 1.

    An equal-tailed interval would follow the ratio's long upper tail, and leave out losses that are
    likely. Returns None if the first value has over 0.1% probability of being 0 or less.
    """
    first, second = np.broadcast_arrays(*joint._mesh.points())
    if joint._mass[first <= 0].sum() > 1e-3:
        return None
    ratios, mass = second[first > 0] / first[first > 0] - 1, joint._mass[first > 0]
    below = np.linspace(0, 1 - level, 51)
    ends = np.quantile(ratios, [below, below + level], weights=mass, method="inverted_cdf")
    low, high = ends[:, np.argmin(ends[1] - ends[0])]
    return float(low), float(high)


def verdict(chance: float, risk: float, difference: LinePosterior | None) -> Answer:
    """The verdict when P(better) is `chance`: "undecided" unless within `risk` / 2 of 0 or 1.

    `difference`, if given, is the posterior of the difference under the flat prior. If its density
    at 0 is near its peak, the answer is "undecided" whatever `chance` is. That guards against a
    likelihood with a flat maximum that ends at 0, where any smooth prior would be sure of the sign
    although no logged event shows it.
    """
    if min(chance, 1 - chance) > risk / 2 or (difference is not None and fits_zero(difference)):
        return "undecided"
    return "better" if chance > 0.5 else "worse"


def fits_zero(difference: LinePosterior) -> bool:
    at_zero = np.interp(0, difference.grid, difference.density, left=0, right=0)
    return bool(at_zero > _FITS_AS_WELL * difference.density.max())


def _probit(chance: float) -> float:
    return NormalDist().inv_cdf(min(max(chance, _LEAST_TAIL), 1 - _LEAST_TAIL))
