"""An environment, a policy and an interval method. template.yaml makes a study of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel import BanditData


@dataclass(frozen=True)
class Coins:
    """Two arms that pay with chances `scale` * x and `scale` * (1 - x), for a uniform x."""

    scale: float
    explore: float  # the chance that the logging policy picks the first arm

    @property
    def max_weight(self) -> float:
        return 1 / min(self.explore, 1 - self.explore)

    def context(self, key: Array) -> Array:
        return jax.random.uniform(key)

    def logging_probabilities(self, context: Array) -> Array:
        return jnp.array([self.explore, 1 - self.explore])

    def mean_rewards(self, context: Array) -> Array:
        return self.scale * jnp.array([context, 1 - context])

    def reward(self, key: Array, context: Array, action: Array) -> Array:
        return jax.random.bernoulli(key, self.mean_rewards(context)[action])


class Greedy:
    def probabilities(self, context: Array) -> Array:
        return jnp.array([context > 0.5, context <= 0.5])


class Hoeffding:
    def intervals(self, datasets: Sequence[BanditData], levels: Sequence[float]) -> np.ndarray:
        """Shape (datasets, levels, 2). The data sets share their size and their bounds."""
        ips = np.array([np.mean(data.weights[:, 0] * data.rewards) for data in datasets])
        bound, events = datasets[0].weight_bounds[0, 1], datasets[0].events
        reach = bound * np.sqrt(np.log(2 / (1 - np.array(levels))) / (2 * events))
        return np.clip(ips[:, None, None] + np.outer(reach, [-1, 1]), 0, 1)
