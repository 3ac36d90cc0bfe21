"""Learn policies by maximising `jaxel.lower_bound` or IPS, and compare their exact true values."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxel._checks import Floats, check_level, check_number, check_whole
from jaxel.analysis.learning import LEARNING_RATE, OBJECTIVES, LearnedPolicy, learn_policy
from jaxel.backends.precision import float64
from jaxel.errors import InputError
from jaxel.simulation import ClassificationBandit, bundled_bandit
from jaxel.simulation.classification import LabelledRow
from jaxel.simulation.rounds import (
    BLOCK_ROUNDS,
    Round,
    Stream,
    block_keys,
    check_seed,
    play_round,
    stream_key,
)
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.simulated import check_sizes

_RECORDED = ("true_value", "trained_to", "mean", "low", "high")


@jax.jit
def _linear_softmax(parameters: tuple[Array, Array], context: LabelledRow) -> Array:
    slopes, intercepts = parameters
    return jax.nn.softmax(context.features @ slopes + intercepts)


@dataclass(frozen=True, kw_only=True)
class LearningStudy:
    """A linear softmax policy, trained from zero by Adam on each objective and size of log.

    A replicate logs `max(sizes)` rounds on the table's training rows, and trains on the first n of
    them for each n in `sizes`. It also logs `held_out` rounds on the evaluation rows. Arrays have
    shape (replicates, sizes, objectives): `true_value`, exact on the evaluation rows; `trained_to`,
    the objective's value after the last step; and the held-out posterior's `mean` and HPD ends,
    `low` and `high`.
    """

    name: ClassVar[str] = "learning"

    environment: ClassificationBandit = field(default_factory=lambda: bundled_bandit("digits"))
    sizes: Sequence[int] = (250, 1000, 4000)
    held_out: int = 1000
    steps: int = 200
    learning_rate: float = LEARNING_RATE
    level: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.environment, ClassificationBandit):
            raise InputError(
                f"The environment is a {type(self.environment).__name__}, but this study needs a "
                "labelled table's bandit. Call jaxel.learn_policy for any other."
            )
        object.__setattr__(self, "sizes", check_sizes(self.sizes))
        object.__setattr__(self, "held_out", check_whole(self.held_out, "held_out"))
        check_whole(self.steps, "steps")
        check_number(self.learning_rate, "learning_rate", least=0, as_is=True)
        check_level(self.level)
        check_seed(self.seed)

    def prepare(self) -> Arrays:
        logging = self._true_value(self.environment.logging_probabilities)
        return {"objectives": np.array(OBJECTIVES), "logging_value": np.array(logging)}

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        found = np.empty((len(_RECORDED), len(replicates), len(self.sizes), len(OBJECTIVES)))
        for slot, size, objective in np.ndindex(found.shape[1:]):
            learned = self._learn(replicates[slot], self.sizes[size], OBJECTIVES[objective])
            found[:, slot, size, objective] = (
                self._true_value(learned.probabilities),
                learned.history[-1],
                learned.posterior.mean,
                *learned.posterior.hpd(self.level),
            )
        return dict(zip(_RECORDED, found, strict=True))

    def summarise(self, results: Results) -> list[Row]:
        logging, rows = float(results.constants["logging_value"]), []
        for size, objective in np.ndindex(len(self.sizes), len(OBJECTIVES)):
            value, trained_to, mean, low, high = (
                results.arrays[name][:, size, objective] for name in _RECORDED
            )
            gain = value - results.arrays["true_value"][:, size, OBJECTIVES.index("ips")]
            rows.append(
                {
                    "n": self.sizes[size],
                    "objective": OBJECTIVES[objective],
                    "replicates": len(value),
                    "logging_value": logging,
                    "true_value": float(value.mean()),
                    "true_value_se": _standard_error(value),
                    "true_value_min": float(value.min()),
                    "true_value_max": float(value.max()),
                    "beats_logging": int((value > logging).sum()),
                    "beats_ips": int((gain > 0).sum()),
                    "gain_over_ips": float(gain.mean()),
                    "gain_over_ips_se": _standard_error(gain),
                    "trained_to": float(trained_to.mean()),
                    "posterior_mean": float(mean.mean()),
                    "hpd_width": float((high - low).mean()),
                    "hpd_covers": int(((low <= value) & (value <= high)).sum()),
                }
            )
        return rows

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.learning import draw_learning

        logging = float(results.constants["logging_value"])
        return {"learning": draw_learning(results.arrays, self.sizes, logging, self.level)}

    def _learn(self, replicate: int, size: int, objective: str) -> LearnedPolicy:
        log = jax.tree.map(
            lambda *parts: np.concatenate(parts),
            self._rounds(Stream.LEARNING, replicate, size),
            self._rounds(Stream.REPLICATES, replicate, self.held_out),
        )
        arms = len(self.environment.classes)
        return learn_policy(
            _linear_softmax,
            (np.zeros((log.context.features.shape[1], arms)), np.zeros(arms)),
            *log,
            max_weight=self.environment.max_weight,
            objective=objective,
            level=self.level,
            optimizer=self._optimizer,
            steps=self.steps,
            held_out=np.arange(size, size + self.held_out),
        )

    def _rounds(self, stream: Stream, replicate: int, size: int) -> Round:
        with float64():
            key = jax.random.fold_in(stream_key(self.seed, stream), replicate)
            play = self._players[stream]
            indices: Any = range(-(-size // BLOCK_ROUNDS))
            blocks = [play(block_keys(key, index)) for index in indices]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *blocks)

    def _true_value(self, probabilities: Callable[[LabelledRow], Array]) -> float:
        contexts = self.environment.all_contexts()
        with float64():
            chances = np.asarray(jax.vmap(probabilities)(contexts))
            means = np.asarray(jax.vmap(self.environment.mean_rewards)(contexts))
        return float((chances * means).sum(axis=1).mean())

    @cached_property
    def _players(self) -> dict[Stream, Callable[[Array], Round]]:
        bandits = {Stream.LEARNING: self.environment.training, Stream.REPLICATES: self.environment}
        return {
            stream: jax.jit(jax.vmap(functools.partial(play_round, bandit)))
            for stream, bandit in bandits.items()
        }

    @cached_property
    def _optimizer(self) -> Any:
        import optax

        return optax.adam(self.learning_rate)


def _standard_error(values: Floats) -> float | None:
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
