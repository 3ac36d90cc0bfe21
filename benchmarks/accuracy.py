"""How far the filled grid is from solving every point."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.common import PAPER_SIZES, Row, paper_logs
from jaxel import pure
from jaxel.inference import grid_posteriors

_MARGINS = (0, 0.05, 0.1)


def interpolation(joint_points: int, logs_a_size: int) -> Iterator[Row]:
    """The largest errors of the filled grid, over some logs at each of the paper's ten sizes.

    HPD ends (90% and 95%) are in widths of the interval. Probabilities are those of every
    half-line, or for the joint posterior those of the comparison study.
    """
    logs = paper_logs(logs_a_size)
    for name, policies, contrast, points in (
        ("baseline", (0,), None, 10**4),
        ("new", (1,), None, 10**4),
        ("difference", (0, 1), (-1, 1), 10**4),
        ("joint", (0, 1), None, joint_points),
    ):
        errors = []
        for size in PAPER_SIZES:
            datasets = logs.datasets(size, *policies)
            both = (
                grid_posteriors(datasets, contrast, None, points, method=m)
                for m in ("grid", "exact")
            )
            errors += [_errors(*pair) for pair in zip(*both, strict=True)]
        ends, probability = np.max(errors, axis=0)
        yield {
            "posterior": name,
            "logs": len(errors),
            "grid points": points,
            "HPD end": ends,
            "probability": probability,
        }


def pure_posteriors(joint_points: int, logs_a_size: int) -> Iterator[Row]:
    """The same logs through `jit(vmap(...))` of `jaxel.pure`, against solving every point.

    A joint posterior gives the baseline's HPD interval, and P(new > baseline + margin).
    """
    logs = paper_logs(logs_a_size)

    def answers(post: Any, joint: bool) -> list[Any]:
        if joint:
            chances = [post.probability_greater(1, 0, margin=margin) for margin in _MARGINS]
            return [*post.marginal(0).hpd(0.95), *chances]
        return [*post.hpd(0.95), *post.cdf(np.linspace(0.05, 0.95, 19))]

    for name, policies, points in (("baseline", 1, 10**4), ("joint", 2, joint_points)):

        def traced(weights: Any, rewards: Any, counts: Any) -> Any:
            post = pure.bandit(weights, rewards, (0, logs.max_weight), counts).posterior()
            return answers(post, weights.shape[1] == 2)

        # A batch takes as long as its longest log, so each size is a batch of its own.
        compiled, arrays = jax.jit(jax.vmap(traced, (0, 0, None))), logs.weights[..., :policies]
        counts = 1.0 * (np.arange(max(PAPER_SIZES)) < np.array(PAPER_SIZES)[:, None])
        with jax.enable_x64(True):
            found = np.hstack([compiled(arrays, logs.rewards, each) for each in counts]).T
        datasets = [data for n in PAPER_SIZES for data in logs.datasets(n, *range(policies))]
        exact = grid_posteriors(datasets, None, None, points, method="exact")
        expected = np.array([answers(post, policies == 2) for post in exact])
        gaps = abs(found - expected)
        yield {
            "posterior": name,
            "logs": len(gaps),
            "not ok": int(np.isnan(gaps).any(axis=1).sum()),
            "HPD end": np.nanmax(gaps[:, :2] / np.diff(expected[:, :2])),
            "probability": np.nanmax(gaps[:, 2:]),
        }


def _errors(filled: Any, exact: Any) -> tuple[float, float]:
    if filled.dimensions == 1:
        ends = [
            np.abs(np.subtract(list(filled.hpd(level)), list(region))).max() / region.width
            for level in (0.9, 0.95)
            for region in [exact.hpd(level)]
        ]
        return max(ends), np.abs(filled.cdf(exact.grid) - exact.cdf(exact.grid)).max()
    questions = [(1, margin) for margin in _MARGINS] + [(1 + margin, 0) for margin in _MARGINS]
    gaps = [
        filled.probability_greater(1, 0, *q) - exact.probability_greater(1, 0, *q)
        for q in questions
    ]
    return _errors(filled.marginal(0), exact.marginal(0))[0], np.abs(gaps).max()
