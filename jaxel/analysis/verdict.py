"""Better, worse or undecided: what a comparison supports under the default prior."""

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
# 0 fits the log if its density is above this share of the greatest. A normal posterior that earns a
# verdict, even at level 0.5, is below it.
_FITS_AS_WELL = 0.8
_LEAST_TAIL = 1e-9


class DefaultJoint:
    """A pair's joint posterior under the default prior, and what follows from it.

    It is solved on merged rows, so that it stays cheap on any log. What merging changes is measured
    on the flat posterior of the `difference`, which is exact, and is taken out again.
    """

    def __init__(self, pair: BanditData, difference: LinePosterior) -> None:
        small, self._pair, self._shift = coarsen(pair), pair, 0.0
        with collected_warnings():  # any error that they report is far below that of merging
            self._joint = posterior(small, prior=default_prior(pair), grid_size=_CELLS)
        if small is not pair:
            exact, merged = (
                p_better(each, False) for each in (difference, posterior(small, [-1, 1]))
            )
            if min(merged, 1 - merged, exact, 1 - exact) > 1e-5:
                self._shift = _probit(exact) - _probit(merged)

    def p_better(self, lower_is_better: bool, prior: Any = None) -> float:
        """P(better) under the default prior, or reweighed to a `prior` that is never far denser."""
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
    """The shortest interval of the second value over the first, less 1.

    A central one would follow the long upper tail, and leave out losses that are likely.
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
    """`chance` is P(better), and each of the two verdicts may err with probability `risk` / 2.

    If 0 is at one end of a flat maximum, every smooth prior is sure of a sign that no event shows.
    So there is no verdict where the flat prior's posterior of the `difference` is high at 0.
    """
    if min(chance, 1 - chance) > risk / 2 or (difference is not None and fits_zero(difference)):
        return "undecided"
    return "better" if chance > 0.5 else "worse"


def fits_zero(difference: LinePosterior) -> bool:
    at_zero = np.interp(0, difference.grid, difference.density, left=0, right=0)
    return bool(at_zero > _FITS_AS_WELL * difference.density.max())


def _probit(chance: float) -> float:
    return NormalDist().inv_cdf(min(max(chance, _LEAST_TAIL), 1 - _LEAST_TAIL))
