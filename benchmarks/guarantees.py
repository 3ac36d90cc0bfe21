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


def anytime_misses() -> Iterator[Row]:
    """The share of runs in which the 95% anytime interval ever misses, with a look at each event.

    The loggers and targets are the adaptive study's, in 300 further runs of 10,000 events.
    """
    study = AdaptiveStudy(sizes=SIZES[:3])
    for logger, target in product(LOGGERS, TARGETS):
        misses = study._anytime_misses(*study._logs(range(500, 800), logger, target))
        shares = {f"by n = {n:,}": misses[:, :n].any(axis=1).mean() for n in study.sizes}
        yield {"logger": logger, "target": target, **shares}


def anytime_width() -> Iterator[Row]:
    """The mean width of the 95% anytime interval over that of vw-estimators' `cs.Interval`.

    Rewards are 0 or 1, whatever the weight. Both methods see the same logs: 200 a setting at the
    two small sizes, then 50 and 5. After ± comes the standard error.
    """
    rng, ratios, variances = np.random.default_rng(0), [], []
    for value, (weights, chances, bound) in product((0.5, 0.05), WEIGHTS):
        cells = {}
        for n in SIZES:
            shape = min(200, 500_000 // n), n
            logs = zip(
                rng.choice(weights, shape, p=chances), rng.random(shape) < value, strict=True
            )
            ours, theirs = np.transpose([_widths(w, 1.0 * r, bound) for w, r in logs])
            cells[f"n = {n:,}"] = ours.mean() / theirs.mean()
            variances.append(np.var(ours / ours.mean() - theirs / theirs.mean(), ddof=1) / shape[0])
        ratios.append(list(cells.values()))
        yield {"value": value, "weights": weights, "bound": bound, **cells}
    mean = np.exp(np.log(ratios).mean())
    overall = f"geometric mean: {mean:.3f} ± {mean * np.sqrt(sum(variances)) / len(variances):.3f}"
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
    found: dict[tuple[str, int | str], list[Floats]] = {}
    for table, epsilon in product(BUNDLED, (0.1, 0.3, 1)):
        bandit = bundled_bandit(table, epsilon=epsilon)
        simulator = Simulator(bandit, policies)
        logs, values = simulator.logs(range(_LOGS), SIZES[2]), simulator.true_values().values
        for size, (policy, value) in product(SIZES[:3], enumerate(values)):
            lows = [_lower_bounds(data) for data in logs.datasets(size, policy)]
            found.setdefault((table, size), []).append(1 - np.array(lows) / value)
    found["all", "all"] = [problem for row in found.values() for problem in row]
    for (table, n), problems in found.items():
        fixed, anytime, smoothing = np.mean(problems, axis=1).T
        yield {
            "table": table,
            "n": n,
            "fixed sample": fixed.mean(),
            "anytime": anytime.mean(),
            "logarithmic smoothing": smoothing.mean(),
            "fixed / smoothing": fixed.mean() / smoothing.mean(),
            "in the worst problem": max(fixed / smoothing),
            "fixed above the value": np.mean(np.array(problems)[..., 0] < 0),
        }


def _lower_bounds(data: jaxel.BanditData) -> list[float]:
    stake = data.events**-0.5
    growth = np.log1p(stake * data.weights[:, 0] * data.rewards).mean()
    smoothing = max(np.expm1(growth + np.log(0.05) / data.events) / stake, 0)
    ours = [jaxel.guaranteed_interval(data, 0.9, anytime=each).low for each in (False, True)]
    return [*ours, smoothing]
