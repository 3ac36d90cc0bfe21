"""What a coverage study's intervals are for: a mean, a quantile or a ratio of two outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxel._checks import check_level
from jaxel.bandits.data import checked_reward_range, is_observed
from jaxel.errors import InputError
from jaxel.simulation import Simulator
from jaxel.simulation.rounds import BLOCK_ROUNDS
from jaxel.simulation.simulator import Logs, TrueValues
from jaxel.studies.cohorts import Cohort
from jaxel.trials.ratios import fit_ratio
from jaxel.trials.trial import Trial

# A true quantile's standard error comes from its spread over this many batches of rounds.
_BATCHES = 16


@dataclass(frozen=True)
class Mean:
    """Each policy's value: the mean of the reward, or of the `outcome` that is named."""

    outcome: str | None = None

    def true_values(self, simulator: Simulator, points: int) -> TrueValues:
        return simulator.true_values(points)

    def cohort(self, logs: Logs, size: int, policy: int) -> Cohort:
        return Cohort.of(logs, size, policy)


@dataclass(frozen=True)
class Quantile:
    """The quantile of each policy's rewards at `share`, where 0.5 is the median.

    Interval methods get `share` as their argument `quantile`.
    """

    share: float
    outcome: str | None = None

    def __post_init__(self) -> None:
        check_level(self.share, "The quantile's share")

    def true_values(self, simulator: Simulator, points: int) -> TrueValues:
        weights, rewards = simulator.reference_rounds(max(points, _BATCHES * BLOCK_ROUNDS))

        def of(rows: Any) -> list[float]:
            return [
                np.quantile(rewards[rows], self.share, weights=each, method="inverted_cdf")
                for each in weights[rows].T
            ]

        batches = [of(slice(first, None, _BATCHES)) for first in range(_BATCHES)]
        errors = np.std(batches, axis=0, ddof=1) / np.sqrt(_BATCHES)
        return TrueValues(np.array(of(slice(None))), errors)

    def cohort(self, logs: Logs, size: int, policy: int) -> Cohort:
        return Cohort.of(logs, size, policy)._replace(given={"quantile": self.share})


@dataclass(frozen=True)
class Ratio:
    """The mean of one `outcome` `per` that of another, as clicks are per view.

    Interval methods get data sets like those of `read_log(per=...)`. `reward_range` is the range in
    which every single round's ratio lies, or "observed" to take each log's own range.
    """

    outcome: str
    per: str
    reward_range: Any = (0, 1)

    def __post_init__(self) -> None:
        if not is_observed(self.reward_range):
            checked_reward_range(self.reward_range)

    def true_values(self, simulator: Simulator, points: int) -> TrueValues:
        both = simulator, simulator.of_outcome(self.per)
        (top, top_error), (bottom, bottom_error) = (each.true_values(points) for each in both)
        ratio = top / bottom
        # This standard error is an upper bound, however the two means' estimates are correlated.
        return TrueValues(ratio, (top_error + abs(ratio) * bottom_error) / abs(bottom))

    def cohort(self, logs: Logs, size: int, policy: int) -> Cohort:
        datasets, sizes = [], logs.outcome(self.per)[:, :size]
        if (sizes < 0).any() or logs.rewards[:, :size][sizes == 0].any():
            raise InputError(
                f"{self.outcome!r} must be a total over {self.per!r}: that is never negative, and "
                "where it is 0 so is the total."
            )
        for data, each in zip(logs.datasets(size, policy), sizes, strict=True):
            # A round whose denominator is 0 carries no weight. Give it another round's ratio, so
            # that it cannot widen an observed range.
            ratios = np.divide(data.rewards, each, out=np.zeros(size), where=each > 0)
            ratios[each == 0] = ratios[each.argmax()]
            trial = Trial(data._with(rewards=ratios, reward_range=self.reward_range))
            datasets.append(fit_ratio(trial, each, np.ones(size)).data)
        return Cohort(datasets, {})


Target = Mean | Quantile | Ratio
