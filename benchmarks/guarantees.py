"""The guaranteed intervals beside their rivals, on the same logs."""

from collections.abc import Iterator
from itertools import product

import numpy as np

import jaxel
from benchmarks.common import Row
from jaxel._checks import Floats
from jaxel.simulation import RidgeLearner, Simulator, bundled_bandit
from jaxel.simulation.classification import BUNDLED
from jaxel.studies.adaptive import LOGGERS, TARGETS, AdaptiveStudy

# The weights, their chances and their bound.
WEIGHTS = (
    ((0, 2), (0.5, 0.5), 2),
    ((0, 10), (0.9, 0.1), 10),
    ((0, 0.5, 2, 100), (0.249, 0.4, 0.35, 0.001), 100),
    ((0.5, 1.5), (0.5, 0.5), 100),
)
SIZES = (100, 1_000, 10_000, 100_000)
_LOGS = 50
_RUNS = 1_000


def anytime_misses() -> Iterator[Row]:
    """The share of 1,000 runs of 2,000 events in which the 95% anytime interval ever misses.

    The loggers and targets are the adaptive study's, on other logs. A look follows every event.
    """
    study = AdaptiveStudy(seed=1)
    for logger, target in product(LOGGERS, TARGETS):
        misses = study._anytime_misses(*study._logs(range(_RUNS), logger, target))
        yield {"logger": logger, "target": target, "ever missed": misses.any(axis=1).mean()}


def anytime_width() -> Iterator[Row]:
    """The mean width of the 95% anytime interval over that of vw-estimators' `cs.Interval`.

    Rewards are 0 or 1, whatever the weight. Each setting has 50 logs, which both methods see.
    """
    ratios = []
    for value, (weights, chances, bound) in product((0.5, 0.05), WEIGHTS):
        rng = np.random.default_rng(len(ratios))
        logs = (
            (rng.choice(weights, SIZES[-1], p=chances), 1.0 * (rng.random(SIZES[-1]) < value))
            for _ in range(_LOGS)
        )
        ours, theirs = np.mean([list(_widths(*log, bound)) for log in logs], axis=0).T
        ratios.append(ours / theirs)
        cells = {f"n = {n:,}": ratio for n, ratio in zip(SIZES, ratios[-1], strict=True)}
        yield {"value": value, "weights": weights, "bound": bound, **cells}
    overall = f"geometric mean: {np.exp(np.log(ratios).mean()):.3f}"
    means = dict(zip(cells, np.exp(np.log(ratios).mean(axis=0)), strict=True))
    yield {"value": "all", "weights": overall, "bound": "", **means}


def _widths(weights: Floats, rewards: Floats, bound: float) -> Iterator[Floats]:
    from estimators.bandits import cs

    rival = cs.Interval()
    for start, size in zip((0, *SIZES), SIZES, strict=False):
        for weight, reward in np.column_stack([weights, rewards])[start:size].tolist():
            rival.add_example(p_log=1, r=reward, p_pred=weight)
        data = jaxel.BanditData(weights[:size], rewards[:size], (0, bound))
        yield np.ptp([tuple(jaxel.guaranteed_interval(data, anytime=True)), rival.get(0.05)], 1)


def lower_bound_shortfall() -> Iterator[Row]:
    """The mean of 1 − bound / value for one-sided 95% lower bounds, on labelled tables as bandits.

    Each row has three ε-greedy loggers (ε = 0.1, 0.3, 1), three ridge policies (temperature 0,
    0.5, 2) and 50 logs of each. Logarithmic smoothing has λ = 1/√n, and is cut off at 0.
    """
    policies = {str(heat): RidgeLearner(temperature=heat) for heat in (0, 0.5, 2)}
    found: dict[tuple[str, int], list[Floats]] = {}
    for table, epsilon in product(BUNDLED, (0.1, 0.3, 1)):
        bandit = bundled_bandit(table, epsilon=epsilon)
        simulator = Simulator(bandit, policies)
        logs, values = simulator.logs(range(_LOGS), SIZES[2]), simulator.true_values().values
        for size, (policy, value) in product(SIZES[:3], enumerate(values)):
            lows = [_lower_bounds(data) for data in logs.datasets(size, policy)]
            found.setdefault((table, size), []).extend(1 - np.array(lows) / value)
    rows = {**found, ("all", "all"): np.concatenate(list(found.values()))}
    for (table, n), shortfalls in rows.items():
        fixed, anytime, smoothing = np.mean(shortfalls, axis=0)
        yield {
            "table": table,
            "n": n,
            "fixed sample": fixed,
            "anytime": anytime,
            "logarithmic smoothing": smoothing,
            "fixed / smoothing": fixed / smoothing,
            "fixed above the value": np.mean(np.array(shortfalls)[:, 0] < 0),
        }


def _lower_bounds(data: jaxel.BanditData) -> list[float]:
    stake = data.events**-0.5
    growth = np.log1p(stake * data.weights[:, 0] * data.rewards).mean()
    smoothing = max(np.expm1(growth + np.log(0.05) / data.events) / stake, 0)
    ours = [jaxel.guaranteed_interval(data, 0.9, anytime=each).low for each in (False, True)]
    return [*ours, smoothing]
