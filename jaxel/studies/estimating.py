"""Interval methods that also give a point estimate, from the same solves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import Floats
from jaxel.data import BanditData
from jaxel.errors import InputError
from jaxel.inference import mles
from jaxel.posteriors.priors import beta_prior
from jaxel.simulation._checks import check_real
from jaxel.simulation.protocols import require_members
from jaxel.studies.methods import HPDInterval, Inference, WilksInterval
from jaxel.studies.protocols import IntervalMethod


def intervals_and_estimates(
    method: IntervalMethod, datasets: Sequence[BanditData], levels: Sequence[float]
) -> tuple[Any, Any]:
    """Any method's intervals, and its point estimates or None."""
    both = getattr(method, "intervals_and_estimates", None)
    return both(datasets, levels) if both else (method.intervals(datasets, levels), None)


@dataclass(frozen=True)
class PosteriorMethod:
    """The HPD region and the posterior mean.

    `beta` is the (a, b) of a Beta prior over each data set's reward range: (0.5, 0.5) is Jeffreys,
    and None is flat. By default the grid keeps the tails, as `jaxel.posterior` does.
    """

    beta: Sequence[float] | None = None
    inference: Inference = field(default_factory=lambda: Inference(sub_support=None))
    estimator: ClassVar[str] = "posterior_mean"

    def __post_init__(self) -> None:
        if self.beta is not None and np.shape(self.beta) != (2,):
            raise InputError(f"beta is {self.beta!r}. Give a pair, such as [0.5, 0.5].")
        self._prior((0, 1))

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Floats:
        return self.intervals_and_estimates(datasets, levels)[0]

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Floats, Floats]:
        noting: Any = _NotingMeans(self.inference)
        regions = HPDInterval(noting, self._prior(datasets[0].reward_range))
        return regions.intervals(datasets, levels), np.array(noting.means)

    def _prior(self, reward_range: tuple[float, float]) -> Any:
        return None if self.beta is None else beta_prior(self.beta[0], self.beta[1], reward_range)


@dataclass
class _NotingMeans:
    """Stands in for an `Inference`, and keeps the mean of each posterior that passes."""

    inference: Inference
    means: list[float] = field(default_factory=list)

    def posteriors(self, *arguments: Any, **keywords: Any) -> Iterator[Any]:
        for posterior in self.inference.posteriors(*arguments, **keywords):
            self.means.append(posterior.mean)
            yield posterior


@dataclass(frozen=True)
class LikelihoodMethod(WilksInterval):
    """The Wilks interval, and the middle of the set on which the likelihood is greatest."""

    estimator: ClassVar[str] = "mle"

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Floats, Floats]:
        return self.intervals(datasets, levels), np.array([peak.value for peak in mles(datasets)])


@dataclass(frozen=True)
class LooseBound:
    """`method`, told an upper weight bound that is `factor` times the true one."""

    method: IntervalMethod
    factor: float = 10.0

    def __post_init__(self) -> None:
        require_members(self.method, IntervalMethod, "LooseBound's method")
        check_real(self.factor, "factor", least=1)

    @property
    def estimator(self) -> str:
        return getattr(self.method, "estimator", "")

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Any:
        return self.method.intervals(self._loosened(datasets), levels)

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Any, Any]:
        return intervals_and_estimates(self.method, self._loosened(datasets), levels)

    def _loosened(self, datasets: Sequence[BanditData]) -> list[BanditData]:
        return [
            BanditData(
                data.weights, data.rewards, bounds, data.counts, data.names, data.reward_range
            )
            for data in datasets
            for bounds in [data.weight_bounds * [1, self.factor]]
        ]
