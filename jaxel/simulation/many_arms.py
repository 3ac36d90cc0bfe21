"""A simulated table of several arms, for measuring what a reward model gains or costs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from jaxel._checks import Floats, check_number, check_whole
from jaxel.simulation.tables import _check_choice

_COVARIATES = {"none": None, "good": ["x", "y", "z"], "useless": ["u", "v", "w"]}
_THRESHOLD = 0.4  # the score from which a binary reward is 1


@dataclass(frozen=True, kw_only=True)
class ManyArms:
    """A uniform logger, a greedy policy and a stochastic one, with covariates for a model.

    With standard normal x, y and z, the arm at the angle θ of a circle has the appeal
    y cos θ + z sin θ. Its score is `shared` × x + `by_arm` × appeal, plus standard normal noise.
    The greedy policy takes the most appealing arm, and the stochastic one the appeals' softmax.

    Args:
        arms: The number of arms, which are evenly spaced on the circle.
        rewards: "binary" is whether the score passes 0.4. "normal" is the score itself, and is read
            with an observed range.
        model: The covariates that the reward model gets: x, y and z if "good", and three columns of
            noise if "useless". "none" fits no model. The tables are the same for all three.

    >>> ManyArms(model="useless").options["covariates"]
    ['u', 'v', 'w']
    """

    arms: int = 10
    rewards: str = "binary"
    model: str = "good"
    shared: float = 1.0
    by_arm: float = 0.5

    def __post_init__(self) -> None:
        check_whole(self.arms, "arms", least=2)
        _check_choice(self.rewards, "rewards", ["binary", "normal"])
        _check_choice(self.model, "model", list(_COVARIATES))
        check_number(self.shared, "shared", as_is=True)
        check_number(self.by_arm, "by_arm", as_is=True)

    @property
    def options(self) -> dict[str, Any]:
        return {
            "reward": "reward",
            "action": "arm",
            "propensity": 1 / self.arms,
            "policy": {"greedy": "action:best", "stochastic": "pi_*"},
            "reward_range": (0, 1) if self.rewards == "binary" else "observed",
            "covariates": _COVARIATES[self.model],
        }

    @property
    def true_values(self) -> dict[str, float]:
        # Integrate over (y, z) in polar coordinates, out to radius 9. By symmetry, the angle need
        # only run from arm 0 halfway to the next arm, and there arm 0 is the greedy choice.
        nodes, masses = np.polynomial.legendre.leggauss(64)
        radius, angle = np.meshgrid(4.5 * (nodes + 1), np.pi / (2 * self.arms) * (nodes + 1))
        density = np.outer(masses, masses) * radius * np.exp(-(radius**2) / 2)
        appeals = self._appeals(radius * np.cos(angle), radius * np.sin(angle))
        means = self.by_arm * appeals
        if self.rewards == "binary":
            means = ndtr((means - _THRESHOLD) / np.hypot(1, self.shared))
        values = {"greedy": means[0], "stochastic": (softmax(appeals, axis=0) * means).sum(axis=0)}
        return {name: float(np.average(each, weights=density)) for name, each in values.items()}

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        *covariates, noise = generator.normal(size=(7, size))
        columns = dict(zip("xyzuvw", covariates, strict=True))
        appeals = self._appeals(columns["y"], columns["z"])
        arm = generator.integers(self.arms, size=size)
        score = self.shared * columns["x"] + self.by_arm * appeals[arm, np.arange(size)] + noise
        reward = 1 * (score > _THRESHOLD) if self.rewards == "binary" else score
        chances = {f"pi_{each}": row for each, row in enumerate(softmax(appeals, axis=0))}
        return columns | chances | {"best": appeals.argmax(axis=0), "arm": arm, "reward": reward}

    def _appeals(self, y: Floats, z: Floats) -> Floats:
        """Each arm's appeal, y cos θ + z sin θ at the arm's angle θ: shape (arms, *y.shape)."""
        angles = 2 * np.pi * np.arange(self.arms) / self.arms
        return np.multiply.outer(np.cos(angles), y) + np.multiply.outer(np.sin(angles), z)
