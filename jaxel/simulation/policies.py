"""The paper's upper-bound policy with its learner, and the oracle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxel._checks import Floats, check_number, check_whole
from jaxel.backends.precision import float64
from jaxel.errors import InputError
from jaxel.simulation.logistic import fit_logistic
from jaxel.simulation.protocols import Environment
from jaxel.simulation.rounds import training_rounds


@dataclass(frozen=True, eq=False)
class UpperBoundPolicy:
    """Picks among the `top` arms by upper bound ub, with chances in proportion to ub**sharpness.

    An arm's ub is logistic(η + optimism × the standard error of η), where η is its fitted logit.
    """

    features: Callable[[Any], Array]
    coefficients: Floats  # each arm's logistic regression, intercept first: (arms, terms)
    covariances: Floats  # each fit's inverse Fisher information: (arms, terms, terms)
    optimism: float
    sharpness: float
    top: int

    def probabilities(self, context: Any) -> Array:
        features = self.features(context)
        arms = jnp.arange(len(features))
        design = jnp.column_stack([jnp.ones(len(arms)), features])
        variances = (design[:, :, None] * self.covariances * design[:, None, :]).sum(axis=(1, 2))
        logits = (design * self.coefficients).sum(axis=1) + self.optimism * jnp.sqrt(variances)
        # Rank the arms by their logits, which stay distinct even where the upper bounds round to 1.
        ahead = (logits > logits[:, None]) | ((logits == logits[:, None]) & (arms < arms[:, None]))
        return jax.nn.softmax(
            self.sharpness * jax.nn.log_sigmoid(logits), where=ahead.sum(axis=1) < self.top
        )


@dataclass(frozen=True)
class UpperBoundLearner:
    """The paper's learner: one logistic regression an arm, on `size` logged rounds.

    An arm's upper bound is its fitted chance of a reward, with the logit raised by `optimism`
    standard errors. The policy picks among the `top` arms by that bound, with chances in proportion
    to bound**`sharpness`. The paper calls `optimism` m, `sharpness` s and `top` K′. The
    environment needs a method `features(context)`, of shape (arms, features).
    """

    size: int
    optimism: float = 1.0
    sharpness: float = 1.0
    top: int = 1

    def __post_init__(self) -> None:
        check_whole(self.size, "size")
        check_number(self.optimism, "optimism", least=0, as_is=True)
        check_number(self.sharpness, "sharpness", least=0, as_is=True)
        check_whole(self.top, "top")

    def fit(self, environment: Environment, seed: int) -> UpperBoundPolicy:
        features_of = getattr(environment, "features", None)
        if features_of is None:
            raise InputError(
                f"UpperBoundLearner needs {type(environment).__name__}.features(context), of shape "
                "(arms, features). Add that method, or evaluate a policy of your own."
            )
        log = training_rounds(environment, self.size, seed)
        with float64():
            features = np.asarray(jax.jit(jax.vmap(features_of))(log.context))
        if features.ndim != 3:
            raise InputError(
                f"features returned shape {features.shape[1:]}. Return shape (arms, features)."
            )
        arms = features.shape[1]
        if self.top > arms:
            raise InputError(f"top is {self.top}, with {arms} arms. Give at most {arms}.")
        fits = [
            fit_logistic(
                features[log.action == arm, arm],
                log.reward[log.action == arm],
                f"arm {arm} in the training set (size {self.size}, learning seed {seed})",
            )
            for arm in range(arms)
        ]
        return UpperBoundPolicy(
            features_of,
            np.array([fit.coefficients for fit in fits]),
            np.array([np.linalg.inv(fit.information) for fit in fits]),
            self.optimism,
            self.sharpness,
            self.top,
        )


@dataclass(frozen=True)
class Oracle:
    """A learner whose policy always picks the arm with the highest true expected reward."""

    def fit(self, environment: Environment, seed: int) -> "_BestArm":
        return _BestArm(environment)


@dataclass(frozen=True)
class _BestArm:
    environment: Environment

    def probabilities(self, context: Any) -> Array:
        means = jnp.asarray(self.environment.mean_rewards(context))
        return jax.nn.one_hot(means.argmax(), len(means))


def paper_policies() -> dict[str, UpperBoundLearner]:
    """The learners of the paper's Table 1."""
    return {
        "baseline": UpperBoundLearner(size=256, optimism=1.0, sharpness=2.0, top=3),
        "new": UpperBoundLearner(size=1024, optimism=1.0, sharpness=1.0, top=1),
    }
