"""What a simulation needs of an environment and a policy. A class need not inherit from these.

An `Environment`'s or a `Policy`'s methods see one round at a time. They must be pure JAX, because
they are compiled and mapped over many rounds. A context is any array, or any tuple or dict of
arrays.
"""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
from jax import Array

from jaxel.errors import InputError


class Environment(Protocol):
    """A contextual bandit, with the policy that logs its data.

    It may also have `reward_range`, a pair that defaults to (0, 1); `all_contexts()`, the equally
    likely contexts stacked on a first axis, which makes true values exact; `features(context)`,
    of shape (arms, features), for `UpperBoundLearner`; and `training`, another environment that
    `training_rounds` draws from instead, such as one on held-out rows.

    With several outcomes, `reward`, `mean_rewards` and `reward_range` are dictionaries by name.
    """

    @property
    def max_weight(self) -> float:
        """The bound on importance weights: at least 1 over the least logging probability."""

    def context(self, key: Array) -> Any:
        """Draw one context."""

    def logging_probabilities(self, context: Any) -> Array:
        """The chance that the logging policy picks each arm: shape (arms,)."""

    def mean_rewards(self, context: Any) -> Array:
        """The expected reward of each arm: shape (arms,)."""

    def reward(self, key: Array, context: Any, action: Array) -> Array:
        """Draw the reward of one arm."""


class TableEnvironment(Protocol):
    """Draws whole raw tables, which the calibration study reads with `read_log`."""

    @property
    def options(self) -> Mapping[str, Any]:
        """The keyword arguments of `read_log`, the policies among them."""

    @property
    def true_values(self) -> Mapping[str, float]:
        """Each policy's expected reward an event, by the name that `read_log` gives it."""

    def table(self, generator: np.random.Generator, size: int) -> Any:
        """Draw a data frame or a dictionary of columns. `size` may count rows or clusters."""


class Policy(Protocol):
    """A fixed policy to evaluate."""

    def probabilities(self, context: Any) -> Array:
        """The chance of picking each arm: shape (arms,)."""


@runtime_checkable
class Learner(Protocol):
    """Learns a policy. It is accepted wherever a policy is, and fitted once, before evaluation."""

    def fit(self, environment: Environment, seed: int) -> Policy:
        """The policy learned in `environment`. Equal seeds must give equal policies."""


def require_members(candidate: object, protocol: type, place: str) -> None:
    """Raise unless `candidate` has every public member of `protocol`."""
    if isinstance(candidate, type):
        raise InputError(f"{place} is the class {candidate.__name__}. Give an instance of it.")
    wanted = [name for name in vars(protocol) if not name.startswith("_")]
    missing = [name for name in wanted if not hasattr(candidate, name)]
    if missing:
        raise InputError(
            f"{place} ({type(candidate).__name__}) lacks {', '.join(missing)}. "
            f"Give an object that follows jaxel's {protocol.__name__} protocol."
        )
