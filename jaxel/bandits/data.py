"""Logged bandit data, checked once."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxel._checks import ROUNDING, SINGLE_ROUNDING, Floats, as_floats, refuse_rows, require_finite
from jaxel.bandits.merging import merge_rows
from jaxel.display.tables import format_range
from jaxel.errors import InputError

MAX_EVENTS = 1e15


class Atoms(NamedTuple):
    """The distinct rows of a log, with rewards on [0, 1], and the bounds that hold them."""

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
            for all policies, or one pair a policy. The logging policy's is (1, 1).
        counts: How many events each row stands for. Non-negative, and may be fractional.
        names: One name a policy.
        reward_range: The least and the greatest possible reward. Results are on this scale.

    The arguments come back as read-only attributes, with `weights` always (n, policies) and
    `weight_bounds` always (policies, 2).

    >>> BanditData([0, 2, 2], [1, 0, 1], weight_bounds=(0, 2), names=["new"])
    BanditData(3 events in 3 rows; weights of 'new' in [0, 2]; rewards in [0, 1])
    """

    def __init__(
        self,
        weights: ArrayLike,
        rewards: ArrayLike,
        weight_bounds: ArrayLike,
        counts: ArrayLike | None = None,
        names: Sequence[str] | str | None = None,
        reward_range: ArrayLike = (0, 1),
    ) -> None:
        given = _checked_weights(weights)
        rows, policies = given.shape
        self.names = _checked_names(names, policies)
        self.reward_range = checked_reward_range(reward_range)
        self.rewards = _checked_rewards(rewards, rows, self.reward_range)
        self.counts = _checked_counts(counts, rows)
        self.weight_bounds = _checked_bounds(weight_bounds, policies)
        self.weights = _within_bounds(given, self.counts, self.weight_bounds, _rounding_of(weights))
        self._freeze()

    def _freeze(self) -> None:
        for array in (self.weights, self.rewards, self.counts, self.weight_bounds):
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
        return BanditData(
            self.weights[:, columns],
            self.rewards,
            self.weight_bounds[columns],
            self.counts,
            [self.names[column] for column in columns],
            self.reward_range,
        )

    @cached_property
    def _atoms(self) -> Atoms:
        low, high = self.reward_range
        bounds = self.weight_bounds.copy()
        bounds[(bounds == 1).any(axis=1)] = 1  # a mean of 1 at a bound leaves no other weight
        weights = self.weights
        # The reward of a row that no policy would have chosen enters no equation.
        rewards = (self.rewards - low) / (high - low) * weights.any(axis=1)
        rows, counts = merge_rows(np.column_stack([weights, rewards]), self.counts)
        return Atoms(rows[:, :-1], rows[:, -1], counts, bounds)

    def __repr__(self) -> str:
        bounds = ", ".join(
            f"{name!r} in [{low:g}, {high:g}]"
            for name, (low, high) in zip(self.names, self.weight_bounds, strict=True)
        )
        low, high = self.reward_range
        return (
            f"BanditData({self.events:,.12g} events in {len(self.counts):,} rows; "
            f"weights of {bounds}; rewards in {format_range(low, high)})"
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


def checked_reward_range(reward_range: ArrayLike) -> tuple[float, float]:
    ends = as_floats(reward_range, "reward_range")
    if ends.shape != (2,) or not 0 < float(ends[1]) - float(ends[0]) < np.inf:
        raise InputError(
            f"reward_range is {reward_range!r}. Give two finite numbers, the lower one first."
        )
    return float(ends[0]), float(ends[1])


def _checked_rewards(rewards: ArrayLike, rows: int, reward_range: tuple[float, float]) -> Floats:
    array = _checked_column(rewards, "rewards", rows)
    (low, high), rounding = reward_range, _rounding_of(rewards)
    refuse_rows(
        (array < low - abs(low) * rounding) | (array > high + abs(high) * rounding),
        array,
        "rewards",
        f"outside reward_range {format_range(low, high)}",
        "Set reward_range to the least and the greatest possible reward.",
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
        if not 0 <= low <= 1 <= high < np.inf:
            raise InputError(
                f"weight_bounds of policy {policy} are [{low:g}, {high:g}]. Weights are finite, "
                "never negative and have a mean of 1, so give bounds with 0 <= low <= 1 <= high."
            )
    return bounds


def _within_bounds(weights: Floats, counts: Floats, bounds: Floats, rounding: float) -> Floats:
    low, high = bounds.T
    outside = (weights < low * (1 - rounding)) | (weights > high * (1 + rounding))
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
