"""The paper's two intervals, as interval methods, and the settings of its posteriors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxel._checks import Floats, check_level, check_whole
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError
from jaxel.inference import grid_posteriors, hpd_sets, mles, wilks_intervals
from jaxel.posteriors.priors import beta_prior


@dataclass(frozen=True)
class Inference:
    """How a study computes posteriors. The defaults are the paper's grids and sub-support.

    Args:
        method: "grid" fills the grid from adaptively placed solves; "exact" solves every point.
        grid_size, joint_grid_size: The grid's points in one dimension, and in two.
        sub_support: The level of the Wilks region that the grid spans; None keeps the tails.
    """

    method: str = "grid"
    grid_size: int = 10_000
    joint_grid_size: int = 1_000_000
    sub_support: float | None = 0.9999

    def __post_init__(self) -> None:
        if self.method not in ("grid", "exact"):
            raise InputError(f"The inference method is {self.method!r}. Give 'grid' or 'exact'.")
        check_whole(self.grid_size, "grid_size", least=16)
        check_whole(self.joint_grid_size, "joint_grid_size", least=256)
        if self.sub_support is not None:
            check_level(self.sub_support, "sub_support")

    def posteriors(
        self, datasets: Sequence[BanditData], contrast: Any = None, prior: Any = None
    ) -> Iterator[Any]:
        """The posterior of each data set, solved in batches."""
        joint = contrast is None and datasets[0].policies > 1
        size = self.joint_grid_size if joint else self.grid_size
        return grid_posteriors(
            datasets, contrast, prior, size, method=self.method, sub_support=self.sub_support
        )


@dataclass(frozen=True)
class HPDMethod:
    """The highest-posterior-density region, with the posterior mean as its point estimate.

    Args:
        inference: The grid's settings. With the method "grid" and a flat prior, a smooth density is
            integrated on at most 2,048 cells, which moves an end by under 10⁻⁴ of the width.
        prior: As `jaxel.posterior` takes it.
        beta: In place of `prior`, the (a, b) of a Beta prior over each data set's own reward
            range. (0.5, 0.5) is Jeffreys's.
    """

    inference: Inference = field(default_factory=Inference)
    prior: Any = None
    beta: Sequence[float] | None = None
    estimator: ClassVar[str] = "posterior_mean"

    def __post_init__(self) -> None:
        if self.beta is not None and (np.shape(self.beta) != (2,) or self.prior is not None):
            raise InputError(f"beta is {self.beta!r}. Give a pair like [0.5, 0.5], and no prior.")
        self._prior((0, 1))

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Floats:
        return self.intervals_and_estimates(datasets, levels)[0]

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Floats, Floats]:
        grid = self.inference.grid_size, self.inference.method, self.inference.sub_support
        found = hpd_sets(datasets, levels, self._prior(datasets[0].reward_range), *grid)
        sets, means = zip(*found, strict=True)
        regions = [region for each in sets for region in each]
        ends = np.full((len(regions), max(map(len, regions)), 2), np.nan)
        for slots, region in zip(ends, regions, strict=True):
            slots[: len(region)] = region
        return ends.reshape(len(datasets), len(levels), -1, 2), np.array(means)

    def _prior(self, reward_range: tuple[float, float]) -> Any:
        if self.beta is None:
            return self.prior
        return beta_prior(self.beta[0], self.beta[1], reward_range)


@dataclass(frozen=True)
class WilksMethod:
    """The Wilks interval, with the middle of the likelihood's maximum as its point estimate."""

    estimator: ClassVar[str] = "mle"

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Floats:
        return wilks_intervals(datasets, levels)

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Floats, Floats]:
        return self.intervals(datasets, levels), np.array([peak.value for peak in mles(datasets)])
