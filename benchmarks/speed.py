"""Timings. Each function runs in a process of its own and returns the rows of a table."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

import jaxel
from benchmarks.baseline import baseline
from benchmarks.common import Row, paper_logs, peak_megabytes, seconds, unit_grid
from jaxel import pure
from jaxel._checks import Floats
from jaxel.backends.logarithm import log1p
from jaxel.bandits.data import Atoms

_BASELINE_POINTS = 60


def spot_checks(grid: Floats) -> np.ndarray:
    return np.random.default_rng(0).choice(len(grid), _BASELINE_POINTS, replace=False)


def exact() -> Iterator[Row]:
    """Every point solved: `jaxel.log_likelihood` on 10⁵ points, in µs a point on one core."""
    logs = paper_logs(1)
    for policies in (1, 2):
        grid = unit_grid(10**5, policies)
        for size in (14, 118, 1024):
            (data,) = logs.datasets(size, *range(policies))
            ours = seconds(partial(jaxel.log_likelihood, data, grid)) / len(grid)
            theirs, expected = baseline(data, grid[spot_checks(grid)])
            found = jaxel.log_likelihood(data, grid)[spot_checks(grid)]
            floor = _floor(data, grid, pure.dual_objective)
            simd_floor = _floor(data, grid, _objective_with_simd_log)
            yield {
                "policies": policies,
                "n": size,
                "distinct rows": len(data._atoms.counts),
                "jaxel": ours * 1e6,
                "baseline": theirs * 1e6,
                "speed-up": round(theirs / ours),
                "floor": floor * 1e6,
                "× floor": ours / floor,
                "× SIMD floor": ours / simd_floor,
                "largest gap": np.nanmax(np.abs(found - expected) / (1 + np.abs(expected))),
                "baseline unsure": int(np.isnan(expected).sum()),
            }


def _objective_with_simd_log(
    beta: Any, tau: Any, value: Any, weights: Floats, rewards: Floats, counts: Floats
) -> Any:
    columns = enumerate(weights.T)
    x: Any = sum(beta[j] * (w - 1) + tau[j] * (w * rewards - value[j]) for j, w in columns)
    return (counts * log1p(x)).sum()


def _floor(data: jaxel.BanditData, grid: Floats, dual_objective: Any) -> float:
    """Seconds a point for the dual objective alone, at the solution, in the best of some blocks."""
    weights, rewards, counts, bounds = cast(Atoms, data._atoms)
    points = grid[:: len(grid) // 2**14][: 2**14]
    solution = pure.solve_batch(points, weights, rewards, bounds, counts)
    objective = jax.vmap(partial(dual_objective, weights=weights, rewards=rewards, counts=counts))
    blocks = jax.jit(lambda arguments: jax.lax.map(lambda block: objective(*block), arguments))
    times = []
    with jax.enable_x64(True):
        for lanes in (128, 1024):
            arrays = [
                a.reshape(-1, lanes, data.policies) for a in (solution.beta, solution.tau, points)
            ]
            times.append(
                seconds(partial(lambda a: blocks(a).block_until_ready(), jax.device_put(arrays)))
            )
    return min(times) / len(points)


def joint_grid() -> Iterator[Row]:
    """One joint posterior on 10⁶ points at n = 1024, on one core."""
    (data,) = paper_logs(1).datasets(1024)
    for method in ("grid", "exact"):
        taken = seconds(partial(jaxel.posterior, data, method=method), repeats=1)
        yield {
            "method": method,
            "seconds": taken,
            "peak MB of the process": round(peak_megabytes()),
        }


def real_log(path: str) -> Iterator[Row]:
    """The uniform policy's posterior and Wilks interval on the Open Bandit sample, compiled."""
    if not Path(path).is_file():
        yield {"skipped": "give --log, the Thompson-sampling 'men' sample of st-tech/zr-obp"}
        return
    data = jaxel.read_log(
        path, policy="uniform:34", reward="click", propensity="propensity_score", max_weight=200
    ).data
    ours = seconds(lambda: (jaxel.posterior(data).hpd(), jaxel.wilks_interval(data)))
    theirs, _ = baseline(data, np.linspace(0.002, 0.06, 7)[:, None])
    yield {"jaxel, seconds": ours, "baseline for one point": theirs, "ratio": ours / theirs}


def long_logs() -> Iterator[Row]:
    """From arrays to an HPD and a Wilks interval, every row distinct, on one core."""
    times: list[float] = []
    for rows in (10**5, 10**6):
        rng = np.random.default_rng(0)
        weights = np.minimum(rng.exponential(size=rows), 20)
        rewards = rng.random(rows) < 0.3

        def analyse(weights: Floats = weights, rewards: np.ndarray = rewards) -> None:
            data = jaxel.BanditData(weights, rewards, (0, 20))
            jaxel.posterior(data).hpd()
            jaxel.wilks_interval(data)

        times.append(seconds(analyse, repeats=2))
        yield {
            "distinct rows": rows,
            "seconds": times[-1],
            "× the first": times[-1] / times[0],
            "peak MB of the process": round(peak_megabytes()),
        }


def vmapped() -> Iterator[Row]:
    """1,000 one-policy posteriors with their HPD interval, at n = 118, in one compiled call.

    They are all side by side, as under `vmap`, or in batches, by `lax.map`.
    """
    logs = paper_logs(1000)

    arrays, ends = (logs.weights[:, :118, 0], logs.rewards[:, :118]), []
    for cells, batch in ((2048, 1000), (512, 1000), (2048, 20)):

        def interval(weights: Any, rewards: Any, cells: int = cells) -> Any:
            problem = pure.bandit(weights, rewards, (0, logs.max_weight))
            return problem.posterior(grid_size=cells).hpd(0.95)

        def in_batches(*arrays: Any, batch: int = batch) -> Any:
            return jax.lax.map(lambda log: interval(*log), arrays, batch_size=batch)

        compiled = partial(jax.jit(jax.vmap(interval) if batch == 1000 else in_batches), *arrays)
        with jax.enable_x64(True):
            ours = seconds(partial(lambda run: run().block_until_ready(), compiled)) / 1000
            ends.append(np.asarray(compiled()))
        theirs, _ = baseline(logs.datasets(118, 0)[0], unit_grid(_BASELINE_POINTS, 1))
        yield {
            "grid_size": cells,
            "side by side": batch,
            "µs a posterior": ours * 1e6,
            "posteriors in one baseline point": theirs / ours,
            "largest gap from the first, in widths": (
                abs(ends[-1] - ends[0]) / np.diff(ends[0])
            ).max(),
        }


def many_policies() -> Iterator[Row]:
    """The joint posterior from 20,000 effective draws, every row distinct, on one core."""
    for rows, policies in ((5000, 6), (1000, 10)):
        rng = np.random.default_rng(0)
        logits, logged = rng.normal(size=(rows, 10)), (np.arange(rows), rng.integers(10, size=rows))
        rewards = rng.random(rows) < 1 / (1 + np.exp(-logits[logged]))
        scores = [np.exp(1.5 * (logits + rng.normal(size=logits.shape))) for _ in range(policies)]
        weights = np.stack([10 * each[logged] / each.sum(axis=1) for each in scores], axis=1)
        data = jaxel.BanditData(weights, rewards, (0, 10))
        jaxel.posterior(data, effective_size=10)
        began = time.process_time()
        post = jaxel.posterior(data)
        yield {
            "policies": policies,
            "rows": rows,
            "core-seconds": time.process_time() - began,
            "solves": post.sampler.solves,
            "standard error of P(best)": post.probability_best().standard_error.max(),
        }
