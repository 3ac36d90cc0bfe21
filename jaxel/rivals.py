"""The classical intervals for one policy's value, over a list of data sets.

Each is an interval method for the studies. Ends are cut to the reward range, except that
`GaussianDR` does not cut them to a range that was only observed. Only `GaussianDR` takes clusters
and estimated propensities. The others refuse them, make no use of predictions, and run in JAX.

>>> from jaxel import BanditData
>>> data = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
>>> GaussianIPS().intervals([data], [0.95]).round(3).tolist()
[[[0.548, 0.804]]]
"""

import functools
import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import betaincinv, ndtri, stdtrit

from jaxel._checks import Floats, check_level, check_whole
from jaxel.analysis.point_estimates import ips, snips
from jaxel.analysis.reward_model import predicted_rewards
from jaxel.backends.precision import float64
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError, warn
from jaxel.inference import shared_targets

__all__ = ["BootstrapIPS", "ClopperPearson", "DeltaSNIPS", "GaussianDR", "GaussianIPS"]

# The most events allowed in a method that draws one random number per event.
_MOST_DRAWN_EVENTS = 2_000_000
MAX_RESAMPLES = 100_000
# One JAX call handles about `_ROWS_A_CALL` rows, from at most `_DATASETS_A_CALL` data sets. The
# shape of the call depends only on the length of a data set, so that no result depends on which
# other data sets are in the batch.
_ROWS_A_CALL = 2**18
_DATASETS_A_CALL = 256


class _Block(NamedTuple):
    """Data sets with equally many rows, stacked. An array is (datasets, rows) or (datasets, 1)."""

    weights: Floats
    rewards: Floats
    counts: Floats
    low: Floats  # `low` and `high` are the ends of the reward range.
    high: Floats
    max_weight: Floats
    # The raw data of each data set's JAX random key, as (datasets, 2). The shape is (datasets, 0)
    # for a method that needs no key per data set.
    keys: np.ndarray


class _Rival(ABC):
    estimator: ClassVar[str] = "ips"
    _by_event: ClassVar[bool] = False

    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> Floats:
        """The ends for each one-policy data set and level: shape (datasets, levels, 2)."""
        return self._intervals(datasets, levels, None)

    def _intervals(self, datasets: Sequence[BanditData], levels: Any, key: Any) -> Floats:
        tails = _tails(levels)
        if not isinstance(datasets, Sequence) or not all(
            isinstance(data, BanditData) and data.policies == 1 for data in datasets
        ):
            raise InputError(
                "datasets must be a list of BanditData with one policy each. "
                "Pick a policy with data.select(name)."
            )
        if any(data.clusters is not None or data._is_fitted for data in datasets):
            raise InputError(
                f"{type(self).__name__} needs independent events and known propensities, and this "
                "data has clusters, estimated ones or a ratio. Use GaussianDR."
            )
        lengths = np.array([self._length(data) for data in datasets])
        ends, keys = np.empty((len(datasets), len(tails), 2)), self._keys(datasets, key)
        for length in np.unique(lengths):
            members = np.flatnonzero(lengths == length)
            size = int(np.clip(_ROWS_A_CALL // length, 1, _DATASETS_A_CALL))
            for chosen in np.split(members, range(size, len(members), size)):
                fields = zip(*(self._fields(datasets[at]) for at in chosen.tolist()), strict=True)
                padded = np.arange(size) % len(chosen)
                block = _Block(*(np.array(field)[padded] for field in (*fields, keys[chosen])))
                with float64():
                    found = self._ends(block, tails)
                cut = np.clip(found, block.low[..., None], block.high[..., None])
                ends[chosen] = cut[: len(chosen)]
        return ends

    def intervals_and_estimates(
        self, datasets: Sequence[BanditData], levels: Sequence[float]
    ) -> tuple[Floats, Floats]:
        """`intervals`, and the point estimate that `estimator` names."""
        return self.intervals(datasets, levels), np.array([*map(self._estimate, datasets)])

    def _estimate(self, data: BanditData) -> float:
        return float(ips(data)[0])

    def _keys(self, datasets: Sequence[BanditData], key: Any) -> np.ndarray:
        return np.empty((len(datasets), 0))

    def _length(self, data: BanditData) -> int:
        if not self._by_event:
            return len(data.counts)
        if (data.counts % 1).any() or data.events > _MOST_DRAWN_EVENTS:
            raise InputError(
                f"{type(self).__name__} takes events one by one, so it needs whole counts that add "
                f"up to at most {_MOST_DRAWN_EVENTS:,}. Use GaussianIPS or DeltaSNIPS for {data!r}."
            )
        return int(data.events)

    def _fields(self, data: BanditData) -> tuple[Floats, ...]:
        weights, rewards, counts = data.weights[:, 0], data.rewards, data.counts
        if self._by_event:
            rows = np.repeat(np.arange(len(counts)), counts.astype(int))
            weights, rewards, counts = weights[rows], rewards[rows], np.ones(len(rows))
        return weights, rewards, counts, *np.c_[[*data.reward_range, data.weight_bounds[0, 1]]]

    @abstractmethod
    def _ends(self, block: _Block, tails: Floats) -> Floats:
        """The intervals' ends, as (datasets, levels, 2). `tails` is (1 − level) / 2 per level."""


@dataclass(frozen=True)
class GaussianIPS(_Rival):
    """IPS ± z standard errors. With one event or fewer, it is the whole reward range."""

    def _ends(self, block: _Block, tails: Floats) -> Floats:
        return _normal_ends(block, np.ones_like(block.weights), tails)


@dataclass(frozen=True)
class DeltaSNIPS(_Rival):
    """SNIPS ± z standard errors, by the delta method.

    If every weight is 0, the interval is the whole reward range, and the estimate is its middle.
    """

    estimator: ClassVar[str] = "snips"

    def _estimate(self, data: BanditData) -> float:
        return float(np.nan_to_num(snips(data)[0], nan=sum(data.reward_range) / 2))

    def _ends(self, block: _Block, tails: Floats) -> Floats:
        return _normal_ends(block, block.weights, tails)


@dataclass(frozen=True)
class GaussianDR:
    """The doubly robust estimate ± its standard errors, for a value or a contrast.

    The estimate is the mean of w(r − q) + m, for weight w, reward r, the logged action's predicted
    reward q, and the policy's mean prediction m. Without predictions it is SNIPS. With G clusters
    the errors are cluster-robust, and the quantile is Student's with G − 1 degrees of freedom.
    `cluster_robust=False` ignores clusters, to show what that costs.

    A study of a bandit passes each round's `features`, `actions` and `probabilities`. This method
    then makes its own predictions, by one ridge regression for each arm, cross-fitted in `folds`.

    >>> data = BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    >>> GaussianDR().intervals([data], [0.95]).round(3).tolist()
    [[[0.55, 0.729]]]
    """

    cluster_robust: bool = True
    folds: int = 5
    estimator: ClassVar[str] = "dr"

    def __post_init__(self) -> None:
        check_whole(self.folds, "folds", least=2)

    def intervals(
        self,
        datasets: Sequence[BanditData],
        levels: Sequence[float],
        contrast: Any = None,
        **details: Any,
    ) -> Floats:
        """Shape (datasets, levels, 2). `contrast` is one row, for data of several policies."""
        return self.intervals_and_estimates(datasets, levels, contrast, **details)[0]

    def intervals_and_estimates(
        self,
        datasets: Sequence[BanditData],
        levels: Sequence[float],
        contrast: Any = None,
        *,
        features: Any = None,
        actions: Any = None,
        probabilities: Any = None,
    ) -> tuple[Floats, Floats]:
        """`intervals`, and the estimates at their centres."""
        if not isinstance(datasets, Sequence):
            raise InputError("datasets must be a list of BanditData.")
        tails, found = _tails(levels), []
        for index, data in enumerate(datasets):
            if features is not None:
                chances = np.array([probabilities[name][index] for name in data.names])
                data = self._with_a_model(data, features[index], actions[index], chances)
            found.append(self._one(data, tails, contrast))
        return np.array([ends for ends, _ in found]), np.array([centre for _, centre in found])

    def _with_a_model(
        self, data: BanditData, features: Floats, actions: np.ndarray, chances: Floats
    ) -> BanditData:
        middle = sum(data.reward_range) / 2
        by_arm = middle + predicted_rewards(features, actions, data.rewards - middle, self.folds)
        by_arm = by_arm.clip(*data.reward_range)
        logged = by_arm[np.arange(len(actions)), actions]
        return data._with(predictions=(logged, (chances * by_arm).sum(axis=2).T))

    def _one(self, data: BanditData, tails: Floats, contrast: Any) -> tuple[Floats, float]:
        targets = shared_targets([data], contrast)
        if len(targets.names) > 1:
            raise InputError("An interval is for one target. Give one row as the contrast.")
        row = targets.matrix[0] * targets.scale / np.ptp(data.reward_range)
        limits = np.sort(np.outer(row, data.reward_range)).sum(axis=0)
        w, counts = data.weights, data.counts
        totals = counts @ w
        if data.events <= 1 or not totals[row != 0].all():
            return np.tile(limits, (len(tails), 1)), limits.mean()
        if data.predictions is None:
            w = w * data.events / np.where(totals > 0, totals, 1)
        q, m = data.predictions or [np.nan_to_num(snips(data))] * 2
        scores = (w * (data.rewards[:, None] - q) + m) @ row
        centre = counts @ scores / data.events
        units, squares, quantiles = data.events, counts @ (scores - centre) ** 2, ndtri(tails)
        if self.cluster_robust and data.clusters is not None:
            units, sums = data._units, np.bincount(data.clusters, counts * (scores - centre))
            squares, quantiles = sums @ sums, stdtrit(units - 1, tails)
        error = np.sqrt(squares * units / (units - 1)) / data.events
        ends = centre + error * np.outer(quantiles, [1, -1])
        return ends if data.observed_range else ends.clip(*limits), centre


@dataclass(frozen=True)
class BootstrapIPS(_Rival):
    """The percentile bootstrap of IPS.

    Data sets of equal size resample the same row positions, which `seed` decides. A whole batch of
    data sets can then be resampled by one matrix product.
    """

    resamples: int = 2000
    seed: int = 0
    _by_event: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "resamples", check_whole(self.resamples, "resamples", least=20))
        object.__setattr__(self, "seed", check_whole(self.seed, "seed", least=0))
        if self.resamples > MAX_RESAMPLES:
            raise InputError(f"resamples is {self.resamples:,}. Give at most {MAX_RESAMPLES:,}.")

    def _ends(self, block: _Block, tails: Floats) -> Floats:
        key = _key_data(str(self.seed).encode())
        means = _resampled_means(key, block.weights * block.rewards, self.resamples)
        shares = np.column_stack([tails, 1 - tails])
        return np.moveaxis(np.quantile(np.asarray(means), shares, axis=1), -1, 0)


@dataclass(frozen=True)
class ClopperPearson(_Rival):
    """An interval that has at least its nominal coverage at every sample size.

    With rewards on [0, 1] and the weight bound W, an event counts as a success with chance w·r/W.
    Here w is its weight and r its reward. The successes are then binomial with rate value/W, and
    the interval is W times Clopper and Pearson's. Unless w·r is 0 or W, a coin flip decides the
    success, and the guarantee needs coins that are independent of the data. A simulated log's coins
    come from its seed and index, and any other log gets fresh ones.
    """

    _by_event: ClassVar[bool] = True

    def intervals(
        self, datasets: Sequence[BanditData], levels: Sequence[float], *, key: Any = None
    ) -> Floats:
        """The ends for each one-policy data set and level: shape (datasets, levels, 2).

        `key` is a JAX key, which is split among the data sets. Without one, a log that was not
        simulated gets fresh coins, so its ends may differ between calls.
        """
        return self._intervals(datasets, levels, key)

    def _keys(self, datasets: Sequence[BanditData], key: Any) -> np.ndarray:
        if any(data._is_signed for data in datasets):
            raise InputError("ClopperPearson takes w·r for a chance, so no weight may be negative.")
        if any(data.observed_range for data in datasets):
            warn("ClopperPearson has no guarantee on an observed reward range. Give a known one.")
        if key is None:
            return np.array([self._own_key(data) for data in datasets])
        try:
            return np.asarray(jax.random.bits(key, (len(datasets), 2), "uint32"))
        except (TypeError, ValueError):
            raise InputError(
                f"key is {key!r}. Give one JAX key, such as jax.random.key(0)."
            ) from None

    def _own_key(self, data: BanditData) -> np.ndarray:
        if address := vars(data).get("_address"):
            return _key_data(repr(address).encode())
        return _key_data(os.urandom(16))

    def _ends(self, block: _Block, tails: Floats) -> Floats:
        span, chances = (block.high - block.low) * block.max_weight, _chances(*block[:-1])
        wins = np.asarray(_successes(block.keys, chances))[:, None]
        losses = chances.shape[1] - wins
        low = np.where(wins > 0, betaincinv(np.maximum(wins, 1), losses + 1, tails), 0)
        high = np.where(losses > 0, betaincinv(wins + 1, np.maximum(losses, 1), 1 - tails), 1)
        return np.stack([block.low + span * low, block.low + span * high], axis=-1)


def _tails(levels: Any) -> Floats:
    if np.ndim(levels) != 1:
        raise InputError(f"levels is {levels!r}. Give a list, such as [0.95].")
    return (1 - np.array([check_level(level, "levels") for level in levels])) / 2


def _chances(
    weights: Floats, rewards: Floats, _: Floats, low: Floats, high: Floats, max_weight: Floats
) -> Floats:
    return weights * (rewards - low) / ((high - low) * max_weight)


def _normal_ends(block: _Block, divisors: Floats, tails: Floats) -> Floats:
    centre, error = map(np.asarray, _ratio(block.weights * block.rewards, divisors, block.counts))
    return centre[:, None, None] + error[:, None, None] * np.outer(ndtri(tails), [1, -1])


@jax.jit
@jax.vmap
def _ratio(values: Array, divisors: Array, counts: Array) -> tuple[Array, Array]:
    """Σ count·value / Σ count·divisor, and its standard error by the delta method.

    With at most one event, or a denominator that is not positive, the result is (0, inf).
    """
    events, total = counts.sum(), (counts * divisors).sum()
    ratio = (counts * values).sum() / total
    squares = (counts * (values - ratio * divisors) ** 2).sum()
    known = (events > 1) & (total > 0)
    error = jnp.sqrt(squares * events / (events - 1)) / total
    return jnp.where(known, ratio, 0), jnp.where(known, error, jnp.inf)


@functools.partial(jax.jit, static_argnums=2)
def _resampled_means(key: Array, values: Array, resamples: int) -> Array:
    """The bootstrap means, as (datasets, resamples)."""
    events = values.shape[1]

    def means(key: Array) -> Array:
        picks = (jax.random.uniform(key, (events,)) * events).astype(int)
        return values @ jnp.zeros(events).at[picks].add(1) / events

    keys = jax.random.split(_key(key), resamples)
    return lax.map(means, keys, batch_size=max(1, min(resamples, _ROWS_A_CALL // events))).T


@jax.jit
@jax.vmap
def _successes(key: Array, chances: Array) -> Array:
    return jax.random.bernoulli(_key(key), chances).sum()


def _key_data(seed: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.blake2b(seed, digest_size=8).digest(), "<u4")


def _key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")
