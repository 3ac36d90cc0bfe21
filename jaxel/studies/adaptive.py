"""Intervals under loggers that learn, with one look at the log and with many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxel._checks import Floats, as_floats, check_level
from jaxel.analysis.guaranteed import guaranteed_interval
from jaxel.backends.precision import float64
from jaxel.bandits.data import BanditData
from jaxel.errors import InputError, collected_warnings
from jaxel.inference import wilks_intervals
from jaxel.pure import betting
from jaxel.pure.box import Box
from jaxel.simulation.rounds import check_seed
from jaxel.studies.methods import Inference
from jaxel.studies.protocols import Arrays, Results, Row
from jaxel.studies.scoring import coverage_columns
from jaxel.studies.simulated import check_sizes

LOGGERS = ("Thompson", "epsilon-greedy")
METHODS = ("hpd", "wilks", "betting", "anytime")
# What the intervals are for, as coefficients on the values of three policies: always arm 0, always
# arm 1, and the logger.
TARGETS: Mapping[str, Sequence[float]] = {
    "arm 0": (1, 0, 0),
    "arm 1 - arm 0": (-1, 1, 0),
    "arm 1 - logger": (0, 1, -1),
}


@dataclass(frozen=True, kw_only=True)
class AdaptiveStudy:
    """Coverage on two arms under Thompson sampling, and under ε-greedy with ε = 1/√t.

    Intervals are computed at each of `sizes`. The arrays `width`, `miss` (this interval misses the
    true value) and `missed` (this or an earlier one did) have shape (replicates, loggers, targets,
    sizes, methods). For `missed`, the anytime interval is checked after every event. A logger's
    value changes as it learns, so its true value is the average so far.

    Args:
        means: Each arm's chance of a reward of 1.
        least_propensity: The least chance that a logger gives an arm. Its inverse bounds weights.
        sizes: The numbers of events at which to look.

    >>> AdaptiveStudy(sizes=[1000, 100]).sizes
    (100, 1000)
    """

    name: ClassVar[str] = "adaptive"

    means: Sequence[float] = (0.5, 0.6)
    least_propensity: float = 0.01
    sizes: Sequence[int] = (25, 50, 100, 150, 200, 300, 400, 600, 800, 1000, 1500, 2000)
    level: float = 0.95
    inference: Inference = field(default_factory=Inference)
    seed: int = 0

    def __post_init__(self) -> None:
        means = as_floats(self.means, "means")
        if means.shape != (2,) or not ((means >= 0) & (means <= 1)).all():
            raise InputError(f"means is {self.means!r}. Give two numbers from 0 to 1.")
        if not 0 < self.least_propensity <= 0.5:
            raise InputError(
                f"least_propensity is {self.least_propensity!r}. Give a number in (0, 0.5]."
            )
        object.__setattr__(self, "sizes", check_sizes(self.sizes))
        check_level(self.level)
        check_seed(self.seed)

    def prepare(self) -> Arrays:
        labels = {"loggers": LOGGERS, "targets": list(TARGETS), "methods": METHODS}
        return {name: np.array(each) for name, each in labels.items()}

    def compute(self, replicates: range, constants: Arrays) -> Arrays:
        shape = len(replicates), len(LOGGERS), len(TARGETS), len(self.sizes)
        ends, truth, ever = np.empty((*shape, len(METHODS), 2)), np.empty(shape), np.empty(shape)
        last = np.array(self.sizes) - 1
        for logger, target in np.ndindex(shape[1:3]):
            logs, contrast, values = self._logs(replicates, LOGGERS[logger], list(TARGETS)[target])
            truth[:, logger, target] = values[:, last]
            misses = self._anytime_misses(logs, contrast, values)
            ever[:, logger, target] = misses.cumsum(axis=1)[:, last]
            for look, n in enumerate(self.sizes):
                starts = [BanditData(d.weights[:n], d.rewards[:n], d.weight_bounds) for d in logs]
                ends[:, logger, target, look] = self._intervals(starts, contrast)
        low, high = np.moveaxis(ends, -1, 0)
        miss = (truth[..., None] < low) | (truth[..., None] > high)
        missed = miss.cumsum(axis=3) > 0
        missed[..., METHODS.index("anytime")] |= ever > 0
        return {"true_value": truth, "width": high - low, "miss": miss, "missed": missed}

    def summarise(self, results: Results) -> list[Row]:
        arrays = results.arrays
        return [
            {
                "logger": LOGGERS[cell[0]],
                "target": list(TARGETS)[cell[1]],
                "looks": looks,
                "n": self.sizes[cell[2]],
                "method": METHODS[cell[3]],
                "level": float(self.level),
                **coverage_columns(
                    arrays["true_value"][:, *cell[:3]].mean(),
                    arrays["width"][:, *cell],
                    arrays[name][:, *cell],
                ),
            }
            for looks, name in (("this one", "miss"), ("all so far", "missed"))
            for cell in np.ndindex(arrays[name].shape[1:])
        ]

    def draw(self, results: Results) -> dict[str, Any]:
        from jaxel.studies.figures.facets import draw_facets

        rows = self.summarise(results)
        once = [row for row in rows if row["looks"] == "this one"]
        notes = f"Arms' means: {list(self.means)}", f"Replicates: {results.replicates:,}"
        often = "In 'all so far', the anytime interval is looked at after every event"
        facets = ["target", "looks", "logger"]
        return {
            "coverage": draw_facets(rows, "coverage", "n", "method", facets, [*notes, often]),
            "widths": draw_facets(once, "mean_width", "n", "method", ["target", "logger"], notes),
        }

    def _logs(
        self, replicates: range, logger: str, target: str
    ) -> tuple[list[BanditData], Floats, Floats]:
        """Simulate each replicate's log, with weights for only the policies that `target` involves.

        Returns the logs, the target's coefficients on those policies, and the target's true value
        after each event, as (replicates, events).
        """
        size, least, means = self.sizes[-1], self.least_propensity, np.array(self.means)
        draws = [np.random.default_rng([self.seed, each]).random((size, 2)) for each in replicates]
        # Each arm starts with one win in two pulls, which stands for a flat Beta(1, 1) prior.
        pulls, wins = np.full((len(draws), 2), 2.0), np.ones((len(draws), 2))
        chances, picked = np.empty((2, len(draws), size, 2))
        rewards = np.empty((len(draws), size))
        for t, (to_pick, to_pay) in enumerate(np.transpose(draws, (1, 2, 0))):
            rates = wins / pulls
            lead = rates[:, 1] - rates[:, 0]
            # `second` is the chance of picking arm 1. Thompson sampling here draws from normal
            # approximations of the arms' Beta posteriors, which gives that chance a closed form.
            if logger == "Thompson":
                second = ndtr(lead / np.sqrt((rates * (1 - rates) / (pulls + 1)).sum(axis=1)))
            else:
                second = (1 + np.sign(lead) * (1 - (t + 1) ** -0.5)) / 2
            chances[:, t] = np.column_stack([1 - second, second]).clip(least, 1 - least)
            arm = (to_pick < chances[:, t, 1]).astype(int)
            picked[:, t], rewards[:, t] = np.eye(2)[arm], to_pay < means[arm]
            pulls += picked[:, t]
            wins += picked[:, t] * rewards[:, t, None]
        contrast = np.array(TARGETS[target], dtype=float)
        used = contrast != 0
        weights = np.dstack([picked / chances, np.ones_like(rewards)])[..., used]
        bounds = np.array([(0, 1 / least), (0, 1 / least), (1, 1)])[used]
        logging = (chances * means).sum(axis=2).cumsum(axis=1) / np.arange(1, size + 1)
        logs = [BanditData(*log, bounds) for log in zip(weights, rewards, strict=True)]
        return logs, contrast[used], contrast[:2] @ means + contrast[2] * logging

    def _intervals(self, logs: list[BanditData], contrast: Floats) -> Floats:
        """The interval of each of `METHODS` on each log, as (logs, methods, 2).

        Under the flat prior used here, an HPD region is always a single interval.
        """
        hpd = self.inference._answers(logs, contrast, None, [self.level])[0]
        wilks = wilks_intervals(logs, [self.level], contrast)
        # By chance, a log can contradict every value. Its guaranteed interval is then the whole
        # range, with a warning that is silenced here.
        with collected_warnings():
            sure = [
                [guaranteed_interval(log, self.level, contrast, anytime=anytime) for log in logs]
                for anytime in (False, True)
            ]
        found: list[Any] = [hpd, wilks, *sure]
        return np.stack([np.reshape(each, (len(logs), 2)) for each in found], 1)

    def _anytime_misses(self, logs: list[BanditData], contrast: Floats, values: Floats) -> Any:
        """After each event, whether the anytime interval misses the true value in `values`.

        The interval holds the values that a betting test does not reject. So it is enough to run
        that test on the true value, without solving for the interval's ends. Where the test rejects
        every value this counts a miss, though `guaranteed_interval` then gives the whole range.
        """
        with float64():
            box = Box(*logs[0].weight_bounds.T)
            bets = betting.place_bets(box, contrast, np.float64(1), np.True_)
            wealth = [
                _log_wealths(bets, log.weights, log.rewards, truth)
                for log, truth in zip(logs, values, strict=True)
            ]
        return np.array(wealth) >= np.log(2 / (1 - self.level))


@jax.jit
def _log_wealths(bets: betting.Bets, weights: Array, rewards: Array, values: Array) -> Array:
    """After each event, the betting test's evidence against that event's entry of `values`.

    One gambler bets that the target is above the entry, and one that it is below. The evidence is
    the larger of their two log wealths (see `pure/betting.py`).
    """
    events = jax.vmap(betting.winnings, (None, 0, 0, None))
    each = events(bets, weights[:, None], rewards[:, None], np.ones(1))
    running = jax.lax.scan(lambda won, more: (won + more,) * 2, 0 * each[0], each)[1]
    sizes, sides = jnp.arange(1.0, len(values) + 1), values[:, None] * np.array([[1, -1]])
    return jax.vmap(betting.log_wealth, (None, 0, 0, 0))(bets, running, sizes, sides)[0].max(axis=1)
