"""A learner with a closed form, which suits any rewards and any number of features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxel._checks import Floats, check_number, check_whole
from jaxel.backends.precision import float64
from jaxel.errors import InputError
from jaxel.simulation.protocols import Environment
from jaxel.simulation.rounds import training_rounds


@dataclass(frozen=True, eq=False)
class _LinearPolicy:
    features: Callable[[Any], Array]
    intercepts: Floats  # (arms,)
    slopes: Floats  # (arms, features)
    temperature: float

    def probabilities(self, context: Any) -> Array:
        scores = self.intercepts + (self.features(context) * self.slopes).sum(axis=1)
        if self.temperature:
            return jax.nn.softmax(scores / self.temperature)
        return jax.nn.one_hot(scores.argmax(), len(scores))


@dataclass(frozen=True)
class RidgeLearner:
    """A ridge regression of the reward for each arm, with penalty 1, on `size` logged rounds.

    The policy is a softmax of the predicted rewards, divided by `temperature` times their standard
    deviation in those rounds. At a temperature of 0 it picks the arm with the best prediction. The
    environment needs a method `features(context)`, of shape (arms, features).
    """

    size: int = 4096
    temperature: float = 0.0

    def __post_init__(self) -> None:
        check_whole(self.size, "size")
        check_number(self.temperature, "temperature", least=0, as_is=True)

    def fit(self, environment: Environment, seed: int) -> _LinearPolicy:
        features_of: Any = getattr(environment, "features", None)
        log = training_rounds(environment, self.size, seed)
        with float64():
            features = np.asarray(features_of and jax.jit(jax.vmap(features_of))(log.context))
        if features.ndim != 3:
            raise InputError(
                f"RidgeLearner needs {type(environment).__name__}.features(context), of shape "
                "(arms, features). Add that method, or evaluate a policy of your own."
            )
        design = np.pad(features, ((0, 0), (0, 0), (1, 0)), constant_values=1)
        centred = log.reward - log.reward.mean()
        coefficients = np.zeros(design.shape[1:])
        for arm in np.unique(log.action):
            rows = design[log.action == arm, arm]
            gram = rows.T @ rows + np.eye(rows.shape[1])
            coefficients[arm] = np.linalg.solve(gram, rows.T @ centred[log.action == arm])
        spread = float((design * coefficients).sum(axis=2).std()) or 1.0
        return _LinearPolicy(
            features_of, coefficients[:, 0], coefficients[:, 1:], self.temperature * spread
        )
