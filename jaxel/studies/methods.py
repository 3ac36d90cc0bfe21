"""The interval methods of a study, and the settings of a study's posteriors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxel._checks import Floats, check_level, check_whole
from jaxel.backends.choice import use_backend
from jaxel.bandits.batches import of_each_log
from jaxel.bandits.contrasts import Targets
from jaxel.bandits.data import BanditData
from jaxel.bandits.quantiles import QuantileLikelihood
from jaxel.errors import InputError
from jaxel.inference import (
    grid_posteriors,
    mles,
    posterior,
    posterior_answers,
    shared_targets,
    wilks_intervals,
)
from jaxel.posteriors.anchored import anchored_prior
from jaxel.posteriors.priors import beta_prior
from jaxel.pure.wilks import wilks_drop
from jaxel.studies.cohorts import LooseBound


@dataclass(frozen=True)
class Inference:
    """How a study computes posteriors. The defaults are the paper's settings.

    Args:
        method: "exact" solves every point. "grid" solves some and interpolates the rest. Where a
            study computes many logs in a batch, under a flat or a Beta prior, "grid" also cuts a
            larger grid to 2,048 cells (256² in two dimensions), if a check finds that accurate.
        grid_size, joint_grid_size: The grid's points in one dimension, and in two.
        sub_support: The level of the Wilks region that a flat prior's grid spans; None keeps the
            tails.
    """

    method: str = "grid"
    grid_size: int = 10_000
    joint_grid_size: int = 1_000_000
    sub_support: float | None = 0.9999

    def __post_init__(self) -> None:
        if type(self).posteriors is not Inference.posteriors:
            raise InputError(
                "A study would pass over the posteriors of this subclass of Inference. Give it a "
                "method of your own, with `intervals`."
            )
        if self.method not in ("grid", "exact"):
            raise InputError(f"The inference method is {self.method!r}. Give 'grid' or 'exact'.")
        check_whole(self.grid_size, "grid_size", least=16)
        check_whole(self.joint_grid_size, "joint_grid_size", least=256)
        if self.sub_support is not None:
            check_level(self.sub_support, "sub_support")

    def posteriors(
        self, datasets: Sequence[BanditData], contrast: Any = None, prior: Any = None
    ) -> Iterator[Any]:
        """The posterior of each data set, one at a time. Equal data sets share one posterior."""
        size, method, sub_support = self._grid(datasets, contrast)
        return grid_posteriors(
            datasets, contrast, prior, size, method=method, sub_support=sub_support
        )

    def _answers(
        self,
        datasets: Sequence[BanditData],
        contrast: Any,
        prior: Any,
        levels: Any,
        questions: Any = (),
    ) -> tuple[list[Any], Floats, Floats]:
        grid = self._grid(datasets, contrast)
        return posterior_answers(datasets, contrast, prior, grid, levels, questions)

    def _grid(self, datasets: Sequence[BanditData], contrast: Any) -> tuple[int, str, float | None]:
        joint = contrast is None and datasets[0].policies > 1
        return self.joint_grid_size if joint else self.grid_size, self.method, self.sub_support


@dataclass(frozen=True)
class HPDMethod:
    """The highest-posterior-density region, with the posterior mean as its point estimate.

    Args:
        inference: The grid's settings. A quantile's posterior does not use them.
        prior: As `jaxel.posterior` takes it, or "anchored" for each log's own `anchored_prior`. It
            is on the policies' values, also where a contrast is asked for.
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
        if isinstance(self._prior((0, 1)), str) and self.prior != "anchored":
            raise InputError(f"prior is {self.prior!r}. The one prior with a name is 'anchored'.")

    def intervals(
        self,
        datasets: Sequence[BanditData],
        levels: Sequence[float],
        contrast: Any = None,
        quantile: float | None = None,
    ) -> Floats:
        if quantile is None:
            return self.intervals_and_estimates(datasets, levels, contrast)[0]
        prior = self._prior(datasets[0].reward_range)
        lines = (posterior(data, contrast, prior, quantile=quantile) for data in datasets)
        return _as_pieces([[line.hpd(level).intervals for level in levels] for line in lines])

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float], contrast: Any = None
    ) -> tuple[Floats, Floats]:
        _one_target(datasets, contrast)
        prior = self._prior(datasets[0].reward_range)
        if prior is None or (contrast is None and not isinstance(prior, str)):
            sets, means, _ = self.inference._answers(datasets, contrast, prior, levels)
        else:
            lines = (self._of_values(data, prior, contrast) for data in datasets)
            found = [([line.hpd(level).intervals for level in levels], line.mean) for line in lines]
            sets, means = [each for each, _ in found], np.array([mean for _, mean in found])
        return _as_pieces(sets), means

    def _of_values(self, data: BanditData, prior: Any, contrast: Any) -> Any:
        prior = anchored_prior(data) if isinstance(prior, str) else prior
        joint = next(self.inference.posteriors([data], None, prior))
        return joint if contrast is None else joint.combination(contrast)

    def _prior(self, reward_range: tuple[float, float]) -> Any:
        if self.beta is None:
            return self.prior
        return beta_prior(self.beta[0], self.beta[1], reward_range)


@dataclass(frozen=True)
class WilksMethod:
    """The Wilks interval, with `jaxel.mle`'s maximum-likelihood value as its point estimate."""

    estimator: ClassVar[str] = "mle"

    def intervals(
        self,
        datasets: Sequence[BanditData],
        levels: Sequence[float],
        contrast: Any = None,
        quantile: float | None = None,
    ) -> Floats:
        if quantile is None:
            return wilks_intervals(datasets, levels, contrast)
        likelihoods = (QuantileLikelihood(data, quantile) for data in datasets)
        return np.array([[each.wilks(wilks_drop(at)) for at in levels] for each in likelihoods])

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float], contrast: Any = None
    ) -> tuple[Floats, Floats]:
        peaks = np.array([peak.value for peak in mles(datasets, contrast)])
        return self.intervals(datasets, levels, contrast), peaks


@dataclass(frozen=True)
class JaxMethod:
    """An interval written in JAX, for one log. A study maps it over many, on the device.

    Args:
        interval: A function of (weights, rewards, weight_bounds, counts, level) that returns
            (low, high), with the first four as `jaxel.pure.bandit` takes them. Rewards and ends
            are on [0, 1]. Equal rows are merged, a row of weight 0 has the reward 0, and rows
            that only pad the arrays have a count of 0.

    >>> from jaxel import pure
    >>> def wilks(weights, rewards, weight_bounds, counts, level):
    ...     return pure.bandit(weights, rewards, weight_bounds, counts).wilks(level)
    >>> data = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    >>> JaxMethod(wilks).intervals([data], [0.95]).round(3).tolist()
    [[[0.548, 0.725]]]
    """

    interval: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.interval):
            raise InputError(f"interval is {self.interval!r}. Give a function written in JAX.")

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Floats:
        targets = _one_target(datasets)
        if not all(data._is_plain for data in datasets):
            raise InputError(
                "JaxMethod's interval takes no clusters, predictions, estimated propensities or "
                "signed weights. Give a class with an `intervals` method, for the host."
            )
        shares = np.array([check_level(level) for level in levels])
        try:
            with use_backend("jax"):
                ends = of_each_log(
                    self._of_one_log, datasets, targets.matrix, shares, least_rows=32
                )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"JaxMethod's interval cannot be traced: {str(error).splitlines()[0]} Write it "
                "with jax.numpy, or give a class with an `intervals` method, for the host."
            ) from error
        return targets.to_user(ends)

    @cached_property
    def _of_one_log(self) -> Callable[..., Any]:
        def one(log: Any, level: Any) -> Any:
            (weights,), (rewards,) = log.rows
            bounds = jnp.concatenate(log.support)
            return jnp.asarray(self.interval(weights, rewards, bounds, log.counts, level), float)

        return jax.vmap(one, (None, 0))

    def __getstate__(self) -> dict[str, Any]:
        return {"interval": self.interval}


def _as_pieces(sets: list[Any]) -> Floats:
    """Stack HPD regions, each a list of intervals, as (datasets, levels, pieces, 2), NaN-padded."""
    regions = [region for each in sets for region in each]
    ends = np.full((len(regions), max(map(len, regions)), 2), np.nan)
    for slots, region in zip(ends, regions, strict=True):
        slots[: len(region)] = region
    return ends.reshape(len(sets), len(sets[0]), -1, 2)


def _one_target(datasets: Sequence[BanditData], contrast: Any = None) -> Targets:
    targets = shared_targets(datasets, contrast)
    if len(targets.names) > 1:
        raise InputError("An interval is for one policy. Take data.select(policy).")
    return targets


def forget_traces(methods: Any) -> None:
    """Drop each `JaxMethod`'s compiled function, since globals that it reads may have changed."""
    for method in methods.values() if isinstance(methods, Mapping) else ():
        while method is not None:
            if isinstance(method, JaxMethod):
                vars(method).pop("_of_one_log", None)
            method = method.method if isinstance(method, LooseBound) else None
