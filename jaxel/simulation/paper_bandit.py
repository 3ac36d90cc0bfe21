"""The simulated bandit of the paper's section 4."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxel._checks import check_number, check_whole


class PaperContext(NamedTuple):
    common: Array  # the paper's x_c, shared by all arms: shape (dimension,), Dirichlet(1, ..., 1)
    by_arm: Array  # the paper's x_a of each arm: shape (arms, dimension), standard normal
    covariates: Array  # x_c · x_a of each arm: shape (arms,)


@dataclass(frozen=True)
class PaperBandit:
    """Arm a pays 1 with chance logistic(intercept + slope * x_c · x_a). Logging is uniform.

    Each round draws a common vector x_c from a flat Dirichlet distribution, and a standard normal
    vector x_a for each arm. All have `dimension` entries.
    """

    arms: int = 10
    dimension: int = 12
    intercept: float = 0.0
    slope: float = 3.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "arms", check_whole(self.arms, "arms", least=2))
        object.__setattr__(self, "dimension", check_whole(self.dimension, "dimension"))
        check_number(self.intercept, "intercept", as_is=True)
        check_number(self.slope, "slope", as_is=True)

    @property
    def max_weight(self) -> float:
        return float(self.arms)

    def context(self, key: Array) -> PaperContext:
        common_key, along_key, across_key = jax.random.split(key, 3)
        # Exponential draws divided by their sum are a flat Dirichlet draw. This avoids the
        # rejection loop of the gamma sampler.
        lengths = jax.random.exponential(common_key, (self.dimension,))
        common = lengths / lengths.sum()
        # Each arm's vector x_a is drawn in two parts: along the common vector x_c, and across it.
        # Rewards depend only on the part along x_c, so where `by_arm` is neither read nor returned,
        # the compiler drops the other part, which is most of the cost.
        norm = jnp.linalg.norm(common)
        direction = common / norm
        along = jax.random.normal(along_key, (self.arms,))
        noise = jax.random.normal(across_key, (self.arms, self.dimension))
        by_arm = noise + jnp.outer(along - noise @ direction, direction)
        return PaperContext(common, by_arm, norm * along)

    def features(self, context: PaperContext) -> Array:
        """Each arm's one covariate: shape (arms, 1)."""
        return context.covariates[:, None]

    def logging_probabilities(self, context: PaperContext) -> Array:
        return jnp.full(self.arms, 1 / self.arms)

    def mean_rewards(self, context: PaperContext) -> Array:
        return jax.nn.sigmoid(self.intercept + self.slope * context.covariates)

    def reward(self, key: Array, context: PaperContext, action: Array) -> Array:
        return jax.random.bernoulli(key, self.mean_rewards(context)[action])
