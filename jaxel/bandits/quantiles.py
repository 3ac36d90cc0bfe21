"""The likelihood of a quantile of the reward under one policy.

θ is the quantile q if the policy's mean of the indicator 1[r ≤ θ] is q. The likelihood of that mean
changes only when θ passes a logged reward, so it is constant in each gap between two logged
rewards. It is solved in only some gaps. In the others its signed root (see `QuantileLikelihood`) is
interpolated, since that is nearly linear in the total weight of the rewards below the gap.
"""

from collections.abc import Callable

import numpy as np

from jaxel._checks import Floats, check_level
from jaxel.bandits.batches import checked, of_each_log
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.pure.answers import signed_root

_FIRST_GAPS = 7
_FARTHEST = 1e3  # a finite stand-in for the infinite signed root where the likelihood is zero
# If the reward range is only the observed one, the signed roots below and above all logged rewards
# must be at least this large in size. Otherwise the quantile may lie beyond them.
_OUT_OF_REACH = 2.5


class QuantileLikelihood:
    """The likelihood of the quantile `share`, in each gap between two logged rewards.

    `ends` holds the lower end of the reward range, each distinct reward that has a positive weight,
    and the upper end. Gap k lies between `ends[k]` and `ends[k + 1]`. Its entry in `roots` is the
    signed root ±√(2 × the fall of the log-likelihood from its maximum), which is negative below the
    maximum.
    """

    def __init__(self, data: BanditData, share: float) -> None:
        self.share, self.data = check_level(share, "quantile"), _with_a_quantile(data)
        used = data.counts * data.weights[:, 0] > 0
        rewards, places = np.unique_inverse(data.rewards[used])
        self.ends = np.concatenate([data.reward_range[:1], rewards, data.reward_range[1:]])
        self.events = np.bincount(places, data.counts[used])  # the count at each distinct reward
        weights = np.bincount(places, (data.counts * data.weights[:, 0])[used])
        self._below = np.append(0, weights.cumsum())
        self._solved = np.full(len(self._below), np.nan)
        self._solve(np.unique(np.linspace(0, len(rewards), _FIRST_GAPS).round().astype(int)))
        if data.observed_range and min(-self._solved[0], self._solved[-1]) < _OUT_OF_REACH:
            raise InputError(
                f"The quantile {self.share:g} of {data.names[0]!r} may lie beyond every reward "
                "in the log. Give the least and the greatest possible reward as the reward range, "
                "ask for a less extreme quantile, or log more."
            )
        # No reward, seen or not, lies outside the range. So if a logged reward is at an end of the
        # range, the gap beyond it is ruled out.
        if len(rewards):
            self._solved[0] = -_FARTHEST if rewards[0] == self.ends[0] else self._solved[0]
            self._solved[-1] = _FARTHEST if rewards[-1] == self.ends[-1] else self._solved[-1]

    @property
    def roots(self) -> Floats:
        known = ~np.isnan(self._solved)
        between = np.interp(self._below, self._below[known], self._solved[known])
        return np.where(known, self._solved, between)

    @property
    def estimate(self) -> float:
        """The self-normalised quantile or, with no weight in the log, the middle of the range."""
        if not len(self.events):
            return float(self.ends.mean())
        return float(self.ends[np.searchsorted(self._below, self.share * self._below[-1])])

    def refine(self, is_coarse: Callable[[np.ndarray, Floats], np.ndarray]) -> None:
        """Solve more gaps, until `is_coarse` flags no stretch of unsolved gaps between solved ones.

        `is_coarse` takes the indices of the solved gaps and their roots, and returns one flag for
        each stretch. Each flagged stretch is cut in two by solving its middle gap.
        """
        while True:
            known = np.flatnonzero(~np.isnan(self._solved))
            coarse = is_coarse(known, self._solved[known]) & (np.diff(known) > 1)
            if not coarse.any():
                return
            self._solve((known[:-1] + known[1:])[coarse] // 2)

    def wilks(self, drop: float) -> tuple[float, float]:
        """The least and the greatest θ whose log-likelihood is within `drop` of the maximum."""
        reach = np.sqrt(2 * drop)
        self.refine(lambda _, roots: np.diff(np.searchsorted([-reach, reach], roots)) != 0)
        roots = self.roots
        # If the roots jump from below −reach to above +reach at one reward, the interval is that
        # single reward.
        first = np.append(roots >= -reach, True).argmax()
        last = len(roots) - np.append(roots[::-1] <= reach, True).argmax()
        return float(self.ends[first]), float(self.ends[last])

    def _solve(self, gaps: np.ndarray) -> None:
        data, thresholds = self.data, np.append(-np.inf, self.ends[1:-1])[gaps]
        # Drop the predictions: they are of the reward, and say little about 1[r ≤ θ].
        changes = {"reward_range": (0, 1), "predictions": None}
        logs = [data._with(rewards=data.rewards <= each, **changes) for each in thresholds]
        roots = of_each_log(signed_root, logs, np.ones((1, 1)), np.float64(self.share))
        self._solved[gaps] = checked(roots.clip(-_FARTHEST, _FARTHEST), "at a quantile")


def _with_a_quantile(data: BanditData) -> BanditData:
    if data.policies > 1:
        raise InputError(
            f"A quantile is of one policy, and the data has {list(data.names)}. Take "
            "data.select(policy)."
        )
    if data._is_signed:
        raise InputError(
            "Signed weights, such as a slate's, hold only for rewards that add up over the slots. "
            "They give the mean, and no quantile."
        )
    if data._is_ratio or data._is_of_parts:
        raise InputError(
            "Totals, counts of successes, rankings and rows with survey weights give a mean, and "
            "no quantile. Give one row an event, with its own reward."
        )
    return data
