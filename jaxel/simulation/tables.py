"""Simulated logs as raw tables, each with the options that `read_log` needs for it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from jaxel._checks import check_number, check_whole
from jaxel.errors import InputError

_ARMS = ("always:control", "always:treated")
_TRIAL = {"policy": _ARMS, "action": "arm", "reward": "reward"}
# For each kind of reward, two functions. The first turns an event's score into its reward. The
# second gives the mean reward when the score is standard normal plus `shift`.
_REWARDS: dict[str, Any] = {
    "binary": (lambda score: 1 * (score > 0.4), lambda shift: ndtr(shift - 0.4)),
    "normal": (lambda score: score, lambda shift: shift),
    "lognormal": (np.exp, lambda shift: math.exp(shift + 0.5)),
}


@dataclass(frozen=True, kw_only=True)
class RandomisedTrial:
    """Two arms with equal chances. A reward comes from a standard normal score.

    Args:
        rewards: "binary" is whether the score passes 0.4, "normal" the score itself, and
            "lognormal" its exponential. The last two are read with an observed range.
        effect: What the treatment adds to the score.
        cluster_size: The median number of events in a cluster. A table's size then counts clusters.
        skew: The standard deviation of the logarithm of a cluster's size.
        correlation: The correlation of two scores in one cluster and arm, given any covariate.
            Two scores in one cluster but different arms have half that correlation.
        by_cluster: A whole cluster gets one arm.
        explained: The share of the score's variance that a covariate explains. At 0 there is none.

    >>> RandomisedTrial(rewards="normal").true_values
    {'always:control': 0.0, 'always:treated': 0.2}
    """

    rewards: str = "binary"
    effect: float = 0.2
    cluster_size: float | None = None
    skew: float = 1.0
    correlation: float = 0.4
    by_cluster: bool = False
    explained: float = 0.0

    def __post_init__(self) -> None:
        _check_choice(self.rewards, "rewards", list(_REWARDS))
        check_number(self.effect, "effect", as_is=True)
        check_number(self.skew, "skew", least=0, as_is=True)
        _check_share(self.correlation, "correlation")
        _check_share(self.explained, "explained")
        if self.cluster_size is not None or self.by_cluster:
            check_number(self.cluster_size, "cluster_size", least=1, as_is=True)

    @property
    def options(self) -> dict[str, Any]:
        return _TRIAL | {
            "propensity": 0.5,
            "reward_range": (0, 1) if self.rewards == "binary" else "observed",
            "cluster": "cluster" if self.cluster_size else None,
            "covariates": ["x"] if self.explained else None,
        }

    @property
    def true_values(self) -> dict[str, float]:
        mean = _REWARDS[self.rewards][1]
        return {name: float(mean(arm * self.effect)) for arm, name in enumerate(_ARMS)}

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        cluster = np.arange(size)
        if self.cluster_size:
            sizes = self.cluster_size * generator.lognormal(0, self.skew, size)
            cluster = cluster.repeat(np.maximum(sizes.round(), 1).astype(int))
        arm = generator.integers(2, size=len(cluster))
        arm = arm[cluster] if self.by_cluster else arm
        own, (x, common, *by_arm) = (
            generator.normal(size=len(arm)),
            generator.normal(size=(4, size)),
        )
        shared = (common[cluster] + np.array(by_arm)[arm, cluster]) / 2**0.5
        noise = self.correlation**0.5 * shared + (1 - self.correlation) ** 0.5 * own
        score = self.explained**0.5 * x[cluster] + (1 - self.explained) ** 0.5 * noise
        reward = _REWARDS[self.rewards][0](score + self.effect * arm)
        return {"cluster": cluster, "x": x[cluster], "arm": _named(arm), "reward": reward}


@dataclass(frozen=True, kw_only=True)
class MatchedTrial:
    """Sites that each hold equally many events of two arms. With one of each, they are pairs.

    Args:
        rewards, effect: As in `RandomisedTrial`.
        per_arm: The number of events in each arm of a site. A table's size counts sites.
        correlation: The correlation of two scores in one site, whatever their arms.

    >>> MatchedTrial().table(np.random.default_rng(0), 2)["arm"].tolist()
    ['control', 'treated', 'control', 'treated']
    """

    rewards: str = "normal"
    effect: float = 0.2
    per_arm: int = 1
    correlation: float = 0.8

    def __post_init__(self) -> None:
        check_whole(self.per_arm, "per_arm")
        self._as_randomised()

    def _as_randomised(self) -> RandomisedTrial:
        return RandomisedTrial(
            rewards=self.rewards,
            effect=self.effect,
            cluster_size=2 * self.per_arm,
            correlation=self.correlation,
        )

    @property
    def options(self) -> dict[str, Any]:
        return self._as_randomised().options

    @property
    def true_values(self) -> dict[str, float]:
        return self._as_randomised().true_values

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        site, arm, _ = np.indices((size, 2, self.per_arm)).reshape(3, -1)
        shared, own = generator.normal(size=size)[site], generator.normal(size=len(arm))
        score = self.correlation**0.5 * shared + (1 - self.correlation) ** 0.5 * own
        reward = _REWARDS[self.rewards][0](score + self.effect * arm)
        return {"cluster": site, "arm": _named(arm), "reward": reward}


@dataclass(frozen=True, kw_only=True)
class NullTrial:
    """Arms with equal chances and equal values, so that any "better" or "worse" verdict is wrong.

    Each arm has a policy that always takes it. A study scores the first two policies. Any others
    only add comparisons to the table, and with them chances of a wrong verdict.

    Args:
        arms: The number of arms.
        segments: The number of segments, of about equal sizes. With 1 the table is not split.
        rate: The chance of a reward.

    >>> NullTrial(arms=3).options["policy"]
    ['always:0', 'always:1', 'always:2']
    """

    arms: int = 2
    segments: int = 1
    rate: float = 0.2

    def __post_init__(self) -> None:
        check_whole(self.arms, "arms", least=2)
        check_whole(self.segments, "segments")
        _check_share(self.rate, "rate")

    @property
    def options(self) -> dict[str, Any]:
        return _TRIAL | {
            "policy": [f"always:{arm}" for arm in range(self.arms)],
            "propensity": 1 / self.arms,
            "by": "segment" if self.segments > 1 else None,
        }

    @property
    def true_values(self) -> dict[str, float]:
        return dict.fromkeys(self.options["policy"][:2], self.rate)

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        return {
            "arm": generator.integers(self.arms, size=size),
            "segment": generator.integers(self.segments, size=size),
            "reward": 1 * (generator.random(size) < self.rate),
        }


@dataclass(frozen=True, kw_only=True)
class ConfoundedTrial:
    """Two arms whose chances are not logged, and follow covariates that also move the reward.

    With standard normal x, y and z, the treatment's log odds are 0.8x − 0.5y − 0.3, and the reward
    is x + (y + z)/2 + `effect` × treated, plus standard normal noise.

    Args:
        wrong: Which fitted model is misspecified: "propensity", "reward", "both" or "neither". The
            true log odds then gain 0.7xy, or the reward gains xy, which no additive model can fit.

    >>> list(ConfoundedTrial().table(np.random.default_rng(0), 5))
    ['x', 'y', 'z', 'arm', 'reward']
    """

    wrong: str = "neither"
    effect: float = 0.5

    def __post_init__(self) -> None:
        _check_choice(self.wrong, "wrong", ["propensity", "reward", "both", "neither"])
        check_number(self.effect, "effect", as_is=True)

    @property
    def options(self) -> dict[str, Any]:
        models = {"covariates": ["x", "y", "z"], "estimate_propensity": True}
        return _TRIAL | models | {"reward_range": "observed"}

    @property
    def true_values(self) -> dict[str, float]:
        return dict(zip(_ARMS, (0.0, self.effect), strict=True))

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        x, y, z, noise = generator.normal(size=(4, size))
        odds = 0.8 * x - 0.5 * y - 0.3 + 0.7 * x * y * (self.wrong in ("propensity", "both"))
        arm = 1 * (generator.random(size) < expit(odds))
        mean = x + (y + z) / 2 + self.effect * arm + x * y * (self.wrong in ("reward", "both"))
        return {"x": x, "y": y, "z": z, "arm": _named(arm), "reward": mean + noise}


@dataclass(frozen=True, kw_only=True)
class ClickLog:
    """Clicks on ten items, for a logger that favours some and a uniform policy that may be better.

    Propensities fall by a constant factor from item to item. Equal events share a row.

    Args:
        rate: The logger's chance of a click.
        lift: The uniform policy's chance of a click is (1 + `lift`) times `rate`.
        max_weight: The uniform policy's weight on the least favoured item.

    >>> ClickLog(rate=0.25, lift=0.5).true_values
    {'logging': 0.25, 'uniform': 0.375}
    """

    rate: float = 0.005
    lift: float = 0.0
    max_weight: float = 200.0

    def __post_init__(self) -> None:
        _check_share(self.rate, "rate")
        check_number(self.lift, "lift", as_is=True)
        check_number(self.max_weight, "max_weight", least=1.1, as_is=True)
        if not ((rates := self._items()[1]) >= 0).all() or rates.max() > 1:
            raise InputError(
                f"With rate {self.rate:g} and lift {self.lift:g}, an item's chance of a click "
                "falls outside [0, 1]. Give a lift nearer 0, or a larger max_weight."
            )

    @property
    def options(self) -> dict[str, Any]:
        columns = {"reward": "click", "propensity": "propensity", "count": "count"}
        return columns | {"policy": ["logging", "uniform:10"], "max_weight": self.max_weight}

    @property
    def true_values(self) -> dict[str, float]:
        return {"logging": self.rate, "uniform": self.rate * (1 + self.lift)}

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        chances, rates = self._items()
        counts = generator.multinomial(size, np.ravel(chances * [1 - rates, rates]))
        return {"propensity": np.tile(chances, 2), "click": np.repeat([0, 1], 10), "count": counts}

    def _items(self) -> tuple[np.ndarray, np.ndarray]:
        """Each item's propensity, geometric in its rank, and its click rate, linear in its rank."""
        from scipy.optimize import brentq

        ranks, total = np.arange(10), 10 * self.max_weight
        chances = brentq(lambda ratio: (ratio**ranks).sum() - total, 1, total) ** ranks / total
        tilt = ranks - chances @ ranks
        return chances, self.rate * (1 + self.lift * tilt / tilt.mean())


@dataclass(frozen=True, kw_only=True)
class GreedyLog:
    """A uniform logger, and a policy that takes one of its actions. Equal events share a row.

    Args:
        rate: The logger's chance of a reward.
        value: The policy's chance of a reward.
        actions: The number of actions. It is also the policy's weight where it agrees with the log.
        max_weight: The weight bound that `read_log` is told, which may be larger than `actions`.

    >>> GreedyLog().true_values
    {'logging': 0.5, 'greedy': 0.83}
    """

    rate: float = 0.5
    value: float = 0.83
    actions: int = 10
    max_weight: float = 10.0

    def __post_init__(self) -> None:
        check_number(self.actions, "actions", least=2, as_is=True)
        check_number(self.max_weight, "max_weight", least=self.actions, as_is=True)
        _check_share(self.value, "value")
        _check_share(self._of_the_others, "The other actions' chance of a reward")

    @property
    def options(self) -> dict[str, Any]:
        columns = {"reward": "reward", "propensity": 1 / self.actions, "count": "count"}
        return columns | {"policy": ["logging", "greedy"], "max_weight": self.max_weight}

    @property
    def true_values(self) -> dict[str, float]:
        return {"logging": self.rate, "greedy": self.value}

    @property
    def _of_the_others(self) -> float:
        return (self.rate * self.actions - self.value) / (self.actions - 1)

    def table(self, generator: np.random.Generator, size: int) -> dict[str, Any]:
        rates = np.array([self._of_the_others, self.value])
        chances = np.array([self.actions - 1, 1]) / self.actions * [1 - rates, rates]
        counts = generator.multinomial(size, chances.ravel())
        return {"greedy": [0, 1, 0, 1], "reward": [0, 0, 1, 1], "count": counts}


def _named(arm: np.ndarray) -> np.ndarray:
    return np.array(["control", "treated"])[arm]


def _check_choice(value: Any, name: str, choices: list[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Give one of {choices}.")


def _check_share(value: Any, name: str) -> None:
    if not 0 <= check_number(value, name, as_is=True) <= 1:
        raise InputError(f"{name} is {value!r}. Give a number from 0 to 1.")
