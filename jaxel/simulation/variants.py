"""The paper's bandit with other logging policies, and with continuous rewards."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._checks import check_number
from jaxel.errors import InputError
from jaxel.simulation.paper_bandit import PaperBandit, PaperContext


@dataclass(frozen=True)
class EpsilonGreedyBandit(PaperBandit):
    """Logs a uniformly random arm with chance `epsilon`, and else the best by a rough score.

    An arm's rough score is the mean reward that it would have if the common context x_c of
    `PaperBandit` were at its mean.
    """

    epsilon: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_epsilon(self.epsilon)

    @property
    def max_weight(self) -> float:
        return self.arms / self.epsilon

    def logging_probabilities(self, context: PaperContext) -> Array:
        return epsilon_greedy(_rough_scores(self, context), self.epsilon)


@dataclass(frozen=True)
class SoftmaxBandit(PaperBandit):
    """Logs each arm with a chance in proportion to exp(its rough score / `temperature`).

    The rough score is that of `EpsilonGreedyBandit`, and lies between 0 and 1.
    """

    temperature: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        # Refuse a temperature below 0.05, where `max_weight` already reaches 5e8 × (arms − 1).
        check_number(self.temperature, "temperature", least=0.05, as_is=True)

    @property
    def max_weight(self) -> float:
        return 1 + (self.arms - 1) * math.exp(1 / self.temperature)

    def logging_probabilities(self, context: PaperContext) -> Array:
        return jax.nn.softmax(_rough_scores(self, context) / self.temperature)


@dataclass(frozen=True)
class ContinuousBandit(PaperBandit):
    """An arm whose mean reward in `PaperBandit` is m pays a draw from Beta(m / (1 − m), 1)."""

    def reward(self, key: Array, context: PaperContext, action: Array) -> Array:
        logit = self.intercept + self.slope * context.covariates[action]
        return jax.random.uniform(key) ** jnp.exp(-logit)


def epsilon_greedy(scores: Array, epsilon: float) -> Array:
    """Each arm's chance, if the pick is uniform with chance `epsilon` and else the best-scored."""
    return epsilon / len(scores) + (1 - epsilon) * jax.nn.one_hot(scores.argmax(), len(scores))


def check_epsilon(epsilon: float) -> float:
    if not 0 < check_number(epsilon, "epsilon", as_is=True) <= 1:
        raise InputError(
            f"epsilon is {epsilon!r}. Every arm must be logged now and then: give 0 < epsilon <= 1."
        )
    return float(epsilon)


def _rough_scores(bandit: PaperBandit, context: PaperContext) -> Array:
    """Each arm's mean reward as it would be if the common context were at its own mean."""
    return jax.nn.sigmoid(bandit.intercept + bandit.slope * context.by_arm.mean(axis=1))
