"""The guaranteed intervals beside their rivals, on the same logs."""

from collections.abc import Iterator
from itertools import product

import numpy as np

import jaxel
from benchmarks.common import Row
from jaxel._checks import Floats
from jaxel.simulation import RidgeLearner, Simulator, bundled_bandit
from jaxel.simulation.classification import BUNDLED

# The weights, their chances and their bound.
WEIGHTS = (
    ((0, 2), (0.5, 0.5), 2),
    ((0, 10), (0.9, 0.1), 10),
    ((0, 0.5, 2, 100), (0.249, 0.4, 0.35, 0.001), 100),
    ((0.5, 1.5), (0.5, 0.5), 100),
)
SIZES = (100, 1_000, 10_000, 100_000)
_LOGS = 50


def anytime_width() -> Iterator[Row]:
    """The mean width of the 95% anytime interval over that of vw-estimators' `cs.Interval`.

    Rewards are 0 or 1, whatever the weight. Both methods see the same logs: 200 a setting at the
    two small sizes, then 50 and 5.
    """
    rng, ratios = np.random.default_rng(0), []
    for value, (weights, chances, bound) in product((0.5, 0.05), WEIGHTS):
        cells = {}
        for n in SIZES:
            shape = min(200, 500_000 // n), n
            logs = zip(
                rng.choice(weights, shape, p=chances), rng.random(shape) < value, strict=True
            )
            ours, theirs = np.mean([_widths(w, 1.0 * r, bound) for w, r in logs], axis=0)
            cells[f"n = {n:,}"] = ours / theirs
        ratios.append(list(cells.values()))
        yield {"value": value, "weights": weights, "bound": bound, **cells}
    overall = f"geometric mean: {np.exp(np.log(ratios).mean()):.3f}"
    means = dict(zip(cells, np.exp(np.log(ratios).mean(axis=0)), strict=True))
    yield {"value": "all", "weights": overall, "bound": "", **means}


def _widths(weights: Floats, rewards: Floats, bound: float) -> Floats:
    from estimators.bandits import cs

    rival = cs.Interval()
    for weight, reward in zip(weights.tolist(), rewards.tolist(), strict=True):
        rival.add_example(p_log=1, r=reward, p_pred=weight)
    ours = jaxel.guaranteed_interval(jaxel.BanditData(weights, rewards, (0, bound)), anytime=True)
    return np.ptp([ours, rival.get(0.05)], axis=1)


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
