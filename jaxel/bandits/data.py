"""Logged bandit data, checked once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import ROUNDING, SINGLE_ROUNDING, Floats, as_floats, refuse_rows, require_finite
from jaxel.bandits.merging import merge_rows
from jaxel.bandits.scores import Scores, units_of
from jaxel.display.tables import format_range
from jaxel.errors import InputError

MAX_EVENTS = 1e15
OBSERVED = "observed"
# Fewer clusters than this get a warning: the intervals' coverage was not checked below it.
FEW_CLUSTERS = 30


class Atoms(NamedTuple):
    """A log's distinct rows ("atoms"), with rewards rescaled to [0, 1], and its weight bounds."""

    weights: Floats  # (atoms, policies)
    rewards: Floats  # (atoms,)
    counts: Floats  # (atoms,)
    bounds: Floats  # (policies, 2)


class BanditData:
    """Importance weights and rewards of logged decisions, for one policy or several.

    Args:
        weights: The target policy's probability of the logged action over the logging policy's.
            Shape (n,) for one policy, (n, policies) for several.
        rewards: Shape (n,), within `reward_range`.
        weight_bounds: The least and the greatest weight that *could* occur, seen or not: one pair
            for all policies, or one pair a policy. The logging policy's is (1, 1). A lower bound
            below 0 allows signed weights, such as those of slates. Their mean must still be 1.
        counts: How many events each row stands for. Non-negative, and may be fractional.
        names: One name a policy.
        reward_range: The least and the greatest possible reward. Results are on this scale.
            "observed" is for rewards with no known bounds.
        clusters: One id a row. Rows that share one are not independent.
        predictions: Predicted rewards, from a model that never saw the row or its cluster: a tuple
            of those for the logged action and their mean under each policy, each (n,) or
            (n, policies); or one array, from a model that ignores the action.
        estimated_propensities: The weights come from fitted propensities. Values are then doubly
            robust, and assume that no confounder is left out.
        lower_is_better: The rewards are costs. `evaluate`, `choose` and `probability_best` then
            take the least value for the best.

    The arguments come back as read-only attributes, with `weights` always (n, policies),
    `weight_bounds` always (policies, 2), `clusters` counted from 0, and `reward_range` two numbers.
    `observed_range` says whether those are the least and the greatest reward seen.

    >>> BanditData([0, 2, 2], [1, 0, 1], weight_bounds=(0, 2), names=["new"])
    BanditData(3 events in 3 rows; weights of 'new' in [0, 2]; rewards in [0, 1])
    """

    _inferred_bounds = False  # a reader took the weight bounds from the log
    _is_ratio = False  # the weights were scaled to a mean of 1, as in `trials/ratios.py`
    # True if each row is only a part of a logged event: one slot of a ranking, or one trial of a
    # count of successes.
    _is_of_parts = False

    def __init__(
        self,
        weights: ArrayLike,
        rewards: ArrayLike,
        weight_bounds: ArrayLike,
        counts: ArrayLike | None = None,
        names: Sequence[str] | str | None = None,
        reward_range: ArrayLike = (0, 1),
        *,
        clusters: ArrayLike | None = None,
        predictions: Any = None,
        estimated_propensities: bool = False,
        lower_is_better: bool = False,
    ) -> None:
        given = _checked_weights(weights)
        rows, policies = given.shape
        self.names = _checked_names(names, policies)
        self.counts = _checked_counts(counts, rows)
        stated = None if is_observed(reward_range) else checked_reward_range(reward_range)
        self.observed_range = stated is None
        self.rewards = _checked_rewards(rewards, rows, stated)
        self.reward_range = stated or _observed_range(self.rewards[self.counts > 0])
        self.clusters = _checked_clusters(clusters, self.counts)
        self.predictions = _checked_predictions(predictions, rows, policies)
        self.estimated_propensities = bool(estimated_propensities)
        self.lower_is_better = bool(lower_is_better)
        self.weight_bounds = _checked_bounds(weight_bounds, policies)
        self.weights = _within_bounds(given, self.counts, self.weight_bounds, _rounding_of(weights))
        self._freeze()

    def _freeze(self) -> None:
        for array in (*vars(self).values(), *(self.predictions or ())):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._freeze()

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{name} is read-only. Build a new BanditData to change it.")
        super().__setattr__(name, value)

    @property
    def events(self) -> float:
        """The number of events: the sum of the counts."""
        return float(self.counts.sum())

    @property
    def policies(self) -> int:
        """The number of policies."""
        return int(self.weights.shape[1])

    def select(self, *policies: int | str) -> "BanditData":
        """The same log with only the given policies, by index or name, in that order."""
        columns = [index_of(policy, self.names) for policy in policies]
        return self._with(
            weights=self.weights[:, columns],
            weight_bounds=self.weight_bounds[columns],
            names=[self.names[column] for column in columns],
            predictions=self.predictions and tuple(each[:, columns] for each in self.predictions),
        )

    def _with(self, rows: Any = slice(None), **changes: Any) -> "BanditData":
        """A new `BanditData` of the selected `rows`, with `changes` to the other arguments."""
        arguments = {
            "weights": self.weights[rows],
            "rewards": self.rewards[rows],
            "weight_bounds": self.weight_bounds,
            "counts": self.counts[rows],
            "names": self.names,
            "reward_range": OBSERVED if self.observed_range else self.reward_range,
            "clusters": None if self.clusters is None else self.clusters[rows],
            "predictions": self.predictions and tuple(each[rows] for each in self.predictions),
            "estimated_propensities": self.estimated_propensities,
            "lower_is_better": self.lower_is_better,
        }
        data = BanditData(**arguments | changes)
        for mark in ("_inferred_bounds", "_is_ratio", "_is_of_parts"):
            vars(data).update({mark: True} if getattr(self, mark) else {})
        return data

    def _split(self, logs: int) -> list["BanditData"]:
        """Cut the rows into `logs` logs of equal length. Only for a log that `_is_plain`.

        This is quicker than building each log alone, since all are checked and merged at once.
        """
        index = np.arange(len(self.counts)) // (len(self.counts) // logs)
        rows, counts = merge_rows(np.column_stack([index, self._rows_to_merge()]), self.counts)
        ends, bounds = np.searchsorted(rows[:, 0], np.arange(logs + 1)).tolist(), self._bounds
        whole = (self.weights, self.rewards, self.counts)
        stretches = zip(*(each.reshape(logs, -1, *each.shape[1:]) for each in whole), strict=True)
        parts = []
        for some, stretch in zip(map(slice, ends, ends[1:]), stretches, strict=True):
            parts.append(part := object.__new__(BanditData))
            atoms = Atoms(rows[some, 1:-1], rows[some, -1], counts[some], bounds)
            own = dict(zip(("weights", "rewards", "counts"), stretch, strict=True))
            vars(part).update(vars(self), **own, _atoms=atoms)
        return parts

    @classmethod
    def _of_scores(cls, scores: Scores, reward_range: tuple[float, float]) -> "BanditData":
        """A dummy one-row log whose likelihood is that of `scores`. Its own row means nothing."""
        row = np.ones((1, len(scores.bounds))), reward_range[:1]
        data = cls(*row, scores.bounds, reward_range=reward_range)
        data._atoms = scores
        return data

    @property
    def _units(self) -> float:
        """How many independent units there are: clusters, or else events."""
        if self.clusters is None:
            return self.events
        return float(np.count_nonzero(np.bincount(self.clusters, self.counts)))

    @property
    def _unit(self) -> str:
        return "event" if self.clusters is None else "cluster"

    def _cluster_doubts(self) -> list[str]:
        if self.clusters is None:
            return []
        sizes = np.bincount(self.clusters, self.counts)
        if self._units < FEW_CLUSTERS:
            found = f"There are only {self._units:.0f} clusters, fewer than {FEW_CLUSTERS}"
        elif sizes.max() > self.events / 3:
            found = f"One cluster holds {sizes.max() / self.events:.0%} of the events"
        else:
            return []
        return [
            f"{found}, so the log shows little of how clusters vary, and intervals can be too "
            "narrow or very wide. More clusters would help; more events in each would not."
        ]

    @property
    def _is_fitted(self) -> bool:
        """Whether the weights were fitted to the log, so that their mean says nothing."""
        return self.estimated_propensities or self._is_ratio

    @property
    def _is_signed(self) -> bool:
        """Whether weights can be negative, which lets a value leave the range of the rewards."""
        return bool(self.weight_bounds[:, 0].min() < 0)

    @property
    def _is_plain(self) -> bool:
        """Whether this is the paper's setting.

        That means no clusters, no predictions, no fitted propensities and no negative weights.
        """
        has_more = self.predictions or self.estimated_propensities or self._is_signed
        return self.clusters is None and not has_more

    @property
    def _bounds(self) -> Floats:
        """The weight bounds, with (1, 1) where either is 1: a mean of 1 then fixes the weight."""
        return np.where((self.weight_bounds == 1).any(axis=1)[:, None], 1.0, self.weight_bounds)

    @cached_property
    def _atoms(self) -> Atoms | Scores:
        """The likelihood's input: merged rows if the log `_is_plain`, and otherwise `Scores`."""
        bounds = self._bounds
        if not self._is_plain:
            return units_of(self, bounds).scores(bounds)
        rows, counts = merge_rows(self._rows_to_merge(), self.counts)
        return Atoms(rows[:, :-1], rows[:, -1], counts, bounds)

    def _rows_to_merge(self) -> Floats:
        """A matrix with a column for each policy's weights, and last the rewards on [0, 1].

        Where every weight is 0 the reward has no effect, so it is set to 0 and more rows merge.
        """
        low, high = self.reward_range
        rewards = (self.rewards - low) / (high - low) * self.weights.any(axis=1)
        return np.column_stack([self.weights, rewards])

    def __repr__(self) -> str:
        bounds = ", ".join(
            f"{name!r} in [{low:g}, {high:g}]"
            for name, (low, high) in zip(self.names, self.weight_bounds, strict=True)
        )
        low, high = self.reward_range
        return (
            f"BanditData({self.events:,.12g} events in {len(self.counts):,} rows"
            + (f" and {self._units:,.0f} clusters" if self.clusters is not None else "")
            + f"; {'estimated ' * self.estimated_propensities}weights of {bounds}; "
            f"{'costs' if self.lower_is_better else 'rewards'} "
            f"{'observed ' * self.observed_range}in {format_range(low, high)}"
            f"{', with predictions' * bool(self.predictions and not self._is_ratio)})"
        )


def index_of(key: int | str, names: Sequence[str]) -> int:
    """The position among `names` of a name or an index."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise InputError(
        f"There is no {key!r} here. Give an index below {len(names)}, or one of {list(names)}."
    )


def _rounding_of(values: ArrayLike) -> float:
    return SINGLE_ROUNDING if getattr(values, "dtype", None) == np.float32 else ROUNDING


def _checked_weights(weights: ArrayLike) -> Floats:
    array = as_floats(weights, "weights")
    if array.ndim not in (1, 2):
        raise InputError(f"weights has shape {array.shape}. Give shape (n,) or (n, policies).")
    if array.size == 0:
        raise InputError("weights has no rows, or no policies. Give at least one logged event.")
    array = array.reshape(len(array), -1)
    require_finite(array, "weights")
    return array


def _checked_column(values: ArrayLike, name: str, rows: int) -> Floats:
    array = as_floats(values, name)
    if array.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{name} has shape {array.shape}, but weights has {rows} rows. "
            "Give one number for each row of weights: the lengths must be equal."
        )
    require_finite(array, name)
    return array.reshape(rows)


def is_observed(reward_range: Any) -> bool:
    return isinstance(reward_range, str) and reward_range == OBSERVED


def checked_reward_range(reward_range: ArrayLike) -> tuple[float, float]:
    ends = as_floats(np.nan if isinstance(reward_range, str) else reward_range, "reward_range")
    if ends.shape != (2,) or not 0 < float(ends[1]) - float(ends[0]) < np.inf:
        raise InputError(
            f"reward_range is {reward_range!r}. Give two finite numbers, the lower one first."
        )
    return float(ends[0]), float(ends[1])


def _observed_range(rewards: Floats) -> tuple[float, float]:
    low, high = float(rewards.min()), float(rewards.max())
    if not 0 < high - low < np.inf:
        raise InputError(
            f"The rewards run from {low:.12g} to {high:.12g}, so the log shows no usable range. "
            "Give the least and the greatest possible reward as the reward range."
        )
    return low, high


def _checked_rewards(
    rewards: ArrayLike, rows: int, reward_range: tuple[float, float] | None
) -> Floats:
    array = _checked_column(rewards, "rewards", rows)
    if reward_range is None:
        return array
    (low, high), rounding = reward_range, _rounding_of(rewards)
    refuse_rows(
        (array < low - abs(low) * rounding) | (array > high + abs(high) * rounding),
        array,
        "rewards",
        f"outside reward_range {format_range(low, high)}",
        "Set reward_range to the least and the greatest possible reward or, if there are none, "
        f"to {OBSERVED!r}.",
    )
    return np.clip(array, low, high)


def _checked_counts(counts: ArrayLike | None, rows: int) -> Floats:
    if counts is None:
        return np.ones(rows)
    array = _checked_column(counts, "counts", rows)
    refuse_rows(array < 0, array, "counts", "a negative count", "Give counts of 0 or more.")
    if array.max() > MAX_EVENTS or array.sum() > MAX_EVENTS:
        raise InputError(
            f"counts add up to more than {MAX_EVENTS:.0e} events, past what float64 can resolve. "
            "Check that they are counts of events."
        )
    if not array.any():
        raise InputError("counts are all 0, which leaves no events. Give a positive count.")
    return array


def _checked_clusters(clusters: Any, counts: Floats) -> np.ndarray | None:
    if clusters is None:
        return None
    ids = np.asarray(clusters, dtype=object if isinstance(clusters, list | tuple) else None)
    if ids.shape != counts.shape:
        raise InputError(
            f"clusters has shape {ids.shape}. Give one id for each of the {len(counts)} rows."
        )
    if ids.dtype.kind not in "iub":
        ids = ids.astype(str)
        if (missing := np.isin(ids, ["", "None", "nan", "NaT", "<NA>"])).any():
            raise InputError(f"clusters: row {missing.argmax()} has no id. Give every row one.")
    codes = np.unique_inverse(ids)[1]
    if not np.ptp(codes[counts > 0]):
        raise InputError(
            "All the events are in one cluster, which shows nothing of how clusters vary. Cluster "
            "by the unit that was sampled, such as the customer."
        )
    return codes


def _checked_predictions(given: Any, rows: int, policies: int) -> tuple[Floats, Floats] | None:
    if given is None:
        return None
    pair = []
    for each in given if isinstance(given, tuple) and len(given) == 2 else (given, given):
        array = as_floats(each, "predictions")
        if array.shape not in ((rows,), (rows, 1), (rows, policies)):
            raise InputError(
                f"predictions has shape {array.shape}. Give shape ({rows},) or ({rows}, "
                f"{policies}), or a tuple of two such: the logged action's and the policies' means."
            )
        require_finite(array, "predictions")
        pair.append(np.broadcast_to(array.reshape(rows, -1), (rows, policies)))
    return pair[0], pair[1]


def _checked_names(names: Sequence[str] | str | None, policies: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"policy {index}" for index in range(policies))
    given = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(given) != policies or len(set(given)) != policies:
        raise InputError(
            f"names is {list(given)}, but weights has {policies} column(s). "
            "Give each policy one name of its own."
        )
    return given


def _checked_bounds(weight_bounds: ArrayLike, policies: int) -> Floats:
    bounds = as_floats(weight_bounds, "weight_bounds")
    if bounds.shape not in ((2,), (1, 2), (policies, 2)):
        raise InputError(
            f"weight_bounds has shape {bounds.shape}. Give one pair (low, high) for all policies, "
            f"or one pair for each of the {policies}."
        )
    bounds = np.array(np.broadcast_to(bounds, (policies, 2)))
    for policy, (low, high) in enumerate(bounds):
        if not -np.inf < low <= 1 <= high < np.inf:
            raise InputError(
                f"weight_bounds of policy {policy} are [{low:g}, {high:g}]. Weights are finite "
                "and have a mean of 1, so give finite bounds with low <= 1 <= high."
            )
    return bounds


def _within_bounds(weights: Floats, counts: Floats, bounds: Floats, rounding: float) -> Floats:
    low, high = bounds.T
    outside = (weights < low - abs(low) * rounding) | (weights > high * (1 + rounding))
    if outside.any():
        policy = np.argmax(outside[np.argmax(outside.any(axis=1))])
        refuse_rows(
            outside,
            weights,
            "weights",
            f"outside its weight_bounds [{low[policy]:.15g}, {high[policy]:.15g}]",
            "Set weight_bounds to hold every weight that could occur, or correct that row.",
        )
    fixed = (low == 1) | (high == 1)
    refuse_rows(
        fixed & (np.abs(weights - 1) > rounding) & (counts > 0)[:, None],
        weights,
        "weights",
        "but with weight_bounds that end at 1 the mean weight is 1 only if every weight is 1",
        "Give weight_bounds with low < 1 < high.",
    )
    return np.where(fixed & (np.abs(weights - 1) <= rounding), 1, np.clip(weights, low, high))
