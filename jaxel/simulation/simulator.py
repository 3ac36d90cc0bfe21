"""Logs and true values of fixed policies in an environment."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._checks import Floats, check_number, check_whole
from jaxel.backends.on_jax import quick_options
from jaxel.backends.precision import float64
from jaxel.bandits.data import BanditData, index_of
from jaxel.errors import InputError
from jaxel.simulation.outcomes import OneOutcome
from jaxel.simulation.protocols import Environment, Learner, Policy, require_members
from jaxel.simulation.rounds import (
    BLOCK_ROUNDS,
    Stream,
    block_keys,
    check_seed,
    play_round,
    stream_key,
)

# One call of the compiled simulator plays a group of this many replicates side by side. Replicate i
# always takes position i % LANES in its group, so its numbers do not depend on which other
# replicates were asked for.
LANES = 8

# The relative error allowed in a sum of probabilities, and in a weight beyond its bound.
# Probabilities that were computed in float32 are about this accurate.
SLACK = 1e-5

DETAILS = ("contexts", "actions", "features", "propensities", "probabilities")


class TrueValues(NamedTuple):
    values: Floats  # (policies,)
    standard_errors: Floats  # (policies,): Monte Carlo errors, and 0 where a value is exact


@dataclass(frozen=True, eq=False)
class Logs:
    """Simulated logs of equal size, one for each replicate."""

    weights: Floats  # (replicates, size, policies)
    rewards: Floats  # (replicates, size)
    names: tuple[str, ...]
    max_weight: float
    reward_range: tuple[float, float]
    _addresses: tuple[tuple[int, int], ...] = field(repr=False)  # each log's seed and index
    _simulator: "Simulator" = field(repr=False)
    _details: dict[str, Any] = field(default_factory=dict, repr=False)
    _outcomes: dict[str, Floats] = field(default_factory=dict, repr=False)

    def datasets(self, size: int, *policies: int | str) -> list[BanditData]:
        """The first `size` rounds of each log, for the given policies or else for all."""
        size = self._checked(size)
        columns = [index_of(policy, self.names) for policy in policies or self.names]
        datasets = BanditData(
            self.weights[:, :size, columns].reshape(-1, len(columns)),
            self.rewards[:, :size].ravel(),
            (0, self.max_weight),
            names=[self.names[column] for column in columns],
            reward_range=self.reward_range,
        )._split(len(self.rewards))
        for data, address in zip(datasets, self._addresses, strict=True):
            # Tag the data set with its address: the study's seed and the replicate's index.
            # `ClopperPearson` seeds itself from that pair, so that its draws are independent of the
            # data, and the same however the replicates are split into shards.
            vars(data)["_address"] = address
        return datasets

    def detail(self, name: str, size: int) -> Any:
        """The detail `name` of each log's first `size` rounds, as (replicates, size, ...).

        `name` is "contexts", "actions", "features" (arms, features), "propensities" (arms,) or
        "probabilities", which maps each policy's name to its chances (arms,). Without a method
        `features`, an environment's features are the numbers in its context.
        """
        if name not in DETAILS:
            raise InputError(f"There is no detail {name!r}. Give one of {list(DETAILS)}.")
        if name not in self._details:  # replay the rounds, so that logs need not store details
            self._details[name] = self._simulator._replicates(name, *self._draw_arguments())
        # Return copies, so that an interval method that edits them cannot affect another method.
        first = jax.tree.map(
            lambda part: part[:, : self._checked(size)].copy(), self._details[name]
        )
        # JAX sorts a dictionary's keys, so put the policies back in their order.
        return {each: first[each] for each in self.names} if name == "probabilities" else first

    def outcome(self, name: str) -> Floats:
        """Another outcome of the same rounds, shaped as `rewards`."""
        if name not in self._outcomes:
            other = self._simulator.of_outcome(name)
            self._outcomes[name] = other.logs(*self._draw_arguments()).rewards
        return self._outcomes[name]

    def _draw_arguments(self) -> tuple[list[int], int, int]:
        """The arguments of `Simulator.logs` that give these logs: indices, size and seed."""
        indices = [index for _, index in self._addresses]
        return indices, self.rewards.shape[1], self._addresses[0][0]

    def _checked(self, size: int) -> int:
        if (size := check_whole(size, "size")) > self.rewards.shape[1]:
            raise InputError(f"size is {size}, but the logs have {self.rewards.shape[1]} rounds.")
        return size


class _Scored(NamedTuple):
    weights: Any  # (policies,)
    reward: Any
    surprise: Any  # the reward minus the mean that `mean_rewards` gives for the logged action
    values: Any  # (policies,): each policy's expected reward in this round's context
    # (1 + policies,): True for a policy whose probabilities are negative or do not sum to 1. The
    # logging policy comes first.
    improper: Any
    overweight: Any  # (policies,): whether some arm's weight would exceed max_weight


def check_scenario(environment: Environment, policies: Mapping[str, Policy | Learner]) -> None:
    """Raise unless the environment and the policies follow their protocols."""
    require_members(environment, Environment, "environment")
    check_number(environment.max_weight, "The environment's max_weight", least=1, as_is=True)
    if not isinstance(policies, Mapping) or not policies:
        raise InputError("policies must map at least one name to a policy or a learner.")
    for name, policy in policies.items():
        protocol = Learner if isinstance(policy, Learner) else Policy
        require_members(policy, protocol, f"policy {name!r}")


class Simulator:
    """An environment with named policies. Learners among them are fitted here, once.

    >>> from jaxel.simulation import Oracle, PaperBandit
    >>> logs = Simulator(PaperBandit(), {"oracle": Oracle()}).logs(range(3), size=50, seed=0)
    >>> logs.datasets(20)[0]
    BanditData(20 events in 20 rows; weights of 'oracle' in [0, 10]; rewards in [0, 1])
    """

    def __init__(
        self,
        environment: Environment,
        policies: Mapping[str, Policy | Learner],
        learning_seed: int = 0,
    ) -> None:
        check_scenario(environment, policies)
        seed = check_seed(learning_seed, "learning_seed")
        self.environment = environment
        self.policies: dict[str, Policy] = {}
        for name, policy in policies.items():
            with float64():
                fitted = policy.fit(environment, seed) if isinstance(policy, Learner) else policy
            require_members(fitted, Policy, f"policy {name!r}")
            self.policies[name] = fitted

    def logs(self, replicates: Sequence[int], size: int, seed: int = 0) -> Logs:
        """The logs with the given indices. Each depends only on `seed` and its own index."""
        size = check_whole(size, "size")
        indices = [check_whole(index, "A replicate's index", least=0) for index in replicates]
        if not indices:
            raise InputError("replicates is empty. Give indices, such as range(100).")
        played = self._checked(self._replicates("scores", indices, size, seed))
        addresses = tuple((int(seed), index) for index in indices)
        limits = float(self.environment.max_weight), self._reward_range
        return Logs(played.weights, played.reward, tuple(self.policies), *limits, addresses, self)

    def true_values(self, points: int = 1_000_000) -> TrueValues:
        """Each policy's value: exact over `all_contexts()`, or else by Monte Carlo on `points`."""
        points = check_whole(points, "points", least=2)
        contexts = getattr(self.environment, "all_contexts", None)
        blocks = 8 if contexts else -(-points // (LANES * BLOCK_ROUNDS))
        played = self._checked(self._play("values", 0, Stream.TRUE_VALUES, [0], blocks))
        _require_centred(played.surprise, float(np.ptp(self._reward_range)))
        if contexts:
            with float64():
                return TrueValues(self.values_on(contexts()), np.zeros(len(self.policies)))
        values = played.values.reshape(-1, len(self.policies))[:points]
        return TrueValues(values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(points))

    def reference_rounds(self, points: int) -> tuple[Floats, Floats]:
        """The weights and the rewards of `points` rounds that are independent of every log."""
        blocks = -(-points // (LANES * BLOCK_ROUNDS))
        played = self._checked(self._play("scores", 0, Stream.TRUE_VALUES, [0], blocks))
        weights = played.weights.reshape(-1, len(self.policies))
        return weights[:points], played.reward.ravel()[:points]

    def of_outcome(self, name: str) -> "Simulator":
        """The same rounds and fitted policies, with another of the environment's outcomes."""
        if name not in self._others:
            whole = getattr(self.environment, "whole", self.environment)
            self._others[name] = Simulator(OneOutcome(whole, name), self.policies)
        return self._others[name]

    @cached_property
    def _others(self) -> dict[str, "Simulator"]:
        return {}

    def values_on(self, contexts: Any) -> Floats:
        """Each policy's expected reward, averaged over `contexts` stacked on a first axis."""
        with float64():
            values = jax.jit(jax.vmap(lambda context: self._judge(context)[1]))(contexts)
        return np.asarray(values).mean(axis=0)

    @property
    def _reward_range(self) -> tuple[float, float]:
        return getattr(self.environment, "reward_range", (0.0, 1.0))

    def _judge(self, context: Any) -> tuple[Array, Array, Array]:
        """Evaluate the policies and the arms in one context.

        Returns each policy's probabilities of the arms, with the logging policy's in the first row;
        each evaluated policy's expected reward; and each arm's expected reward.
        """
        logging = jnp.asarray(self.environment.logging_probabilities(context), dtype=float)

        def by_arm(given: Any, source: str) -> Array:
            array = jnp.asarray(given, dtype=float)
            if array.shape != logging.shape:
                raise InputError(
                    f"{source} returned shape {array.shape}, but the environment has "
                    f"{len(logging)} arms. Return one number an arm."
                )
            return array

        means = by_arm(self.environment.mean_rewards(context), "mean_rewards")
        targets = [
            by_arm(policy.probabilities(context), f"Policy {name!r}")
            for name, policy in self.policies.items()
        ]
        chances = jnp.stack([logging, *targets])
        return chances, (chances[1:] * means).sum(axis=1), means

    def _round(self, part: str, key: Array) -> Any:
        """Play one round, and return what `part` names: one of `DETAILS`, "scores" or "values".

        "scores" gives a `_Scored` with what a log needs. "values" also fills in `surprise` and
        `values`, for `true_values`. The compiler drops the work that `part` does not use.
        """
        context, action, propensity, reward = play_round(self.environment, key)
        chances, values, means = self._judge(context)
        if part == "features":
            return self._features(context, len(means))
        if part in DETAILS:
            by_policy = dict(zip(self.policies, chances[1:], strict=True))
            details = {"contexts": context, "actions": action, "propensities": chances[0]}
            return (details | {"probabilities": by_policy})[part]
        proper = (chances >= 0).all(axis=1) & (abs(chances.sum(axis=1) - 1) <= SLACK)
        bound = self.environment.max_weight
        return _Scored(
            # Clip a weight that rounding has carried past its bound. A larger excess sets the last
            # field, `overweight`, and `_checked` then raises.
            jnp.minimum(chances[1:, action] / propensity, bound),
            reward,
            reward - means[action] if part == "values" else None,
            values if part == "values" else None,
            ~proper,
            (chances[1:] > chances[0] * bound * (1 + SLACK)).any(axis=1),
        )

    def _features(self, context: Any, arms: int) -> Array:
        if features_of := getattr(self.environment, "features", None):
            return jnp.asarray(features_of(context), float).reshape(arms, -1)
        numbers = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(context))])
        return jnp.broadcast_to(numbers, (arms, len(numbers)))

    @cached_property
    def _block(self) -> Callable[..., Any]:
        def block_of_rounds(key: Array, group: Array, block: Array, *, part: str) -> Any:
            lanes = group * LANES + jnp.arange(LANES)
            keys = jax.vmap(lambda lane: block_keys(jax.random.fold_in(key, lane), block))(lanes)
            # Flatten replicates and rounds into one axis: one vmap compiles faster than two nested.
            rounds = jax.vmap(partial(self._round, part))(keys.reshape(-1))
            return jax.tree.map(lambda each: each.reshape(keys.shape + each.shape[1:]), rounds)

        return jax.jit(block_of_rounds, static_argnames="part", compiler_options=quick_options())

    def _replicates(self, part: str, indices: Sequence[int], size: int, seed: int) -> Any:
        groups, places = np.unique(np.array(indices) // LANES, return_inverse=True)
        blocks = -(-size // BLOCK_ROUNDS)
        played = self._play(part, seed, Stream.REPLICATES, groups.tolist(), blocks)
        rows = places * LANES + np.array(indices) % LANES
        return jax.tree.map(lambda each: each[rows, :size], played)

    def _play(self, part: str, seed: int, stream: Stream, groups: list[int], blocks: int) -> Any:
        """Play `blocks` blocks of rounds for each of `groups`, a group being `LANES` replicates.

        Returns `part` (see `_round`) as NumPy arrays of shape (groups × LANES, rounds, ...).
        """

        def joined(axis: int, pieces: list[Any]) -> Any:
            return jax.tree.map(lambda *each: np.concatenate(each, axis), *pieces)

        with float64():  # every block is queued before the host waits for the first
            play = partial(self._block, stream_key(seed, stream), part=part)
            queued = [[play(group, block) for block in range(blocks)] for group in groups]
        return joined(0, [joined(1, pieces) for pieces in queued])

    def _checked(self, played: _Scored) -> _Scored:
        names = [f"policy {name!r}" for name in self.policies]
        if played.improper.any():
            culprit = ["the logging policy", *names][played.improper.any(axis=(0, 1)).argmax()]
            raise InputError(
                f"The probabilities of {culprit} are not a distribution in some context. "
                "Return finite, non-negative numbers that sum to 1."
            )
        if played.overweight.any():
            raise InputError(
                f"A weight of {names[played.overweight.any(axis=(0, 1)).argmax()]} can exceed the "
                f"environment's max_weight, {self.environment.max_weight:g}. Raise max_weight to 1 "
                "over the least logging probability, and log every arm that the policy can pick."
            )
        return played

    def __getstate__(self) -> dict[str, Any]:
        return {"environment": self.environment, "policies": self.policies}


def _require_centred(surprises: Floats, span: float) -> None:
    """Raise unless `surprises`, the drawn rewards minus their stated means, average about 0.

    True values come from the environment's `mean_rewards` and logs from its `reward`, so the two
    must agree. `span` is the width of the reward range.
    """
    gap = surprises.mean()
    # Allow seven standard errors. Rare rewards may not occur at all, which makes the standard error
    # too small, so also allow the shift that 50 rewards as large as `span` would cause.
    allowed = 7 * surprises.std() / np.sqrt(surprises.size) + 50 * span / surprises.size
    if not abs(gap) <= allowed:
        raise InputError(
            f"The environment's rewards differ from its mean_rewards by {gap:.3g} on average, so "
            "the true values would be wrong. Make mean_rewards the expectation of reward."
        )
