"""Compare a GPU's answers with the CPU's, and time both. This needs only JAX, NumPy and SciPy."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxel import pure
from jaxel._checks import Floats
from jaxel.backends.choice import use_backend
from jaxel.backends.device import current
from jaxel.backends.precision import float64
from jaxel.bandits.data import BanditData
from jaxel.bandits.surface import Surface
from jaxel.display.tables import Table
from jaxel.errors import InputError, JaxelError, SolverError
from jaxel.inference import log_likelihood, posterior
from jaxel.simulation import RidgeLearner
from jaxel.studies import ComparisonStudy, CoverageStudy

_ARMS = 5


class Work(NamedTuple):
    name: str
    run: Callable[[], Any]
    tolerance: float  # the largest allowed |device − CPU| / (1 + |CPU|)


def _log(events: int, policies: int, seed: int = 0) -> BanditData:
    """A log from a uniform logger. Each policy is a softmax of the arms' noisy reward logits."""
    generator = np.random.default_rng(seed)
    logits = generator.normal(size=(events, _ARMS))
    scores = np.exp(logits + generator.normal(size=(policies, events, _ARMS)))
    weights = _ARMS * scores[..., 0] / scores.sum(axis=-1)
    return BanditData(weights.T, generator.logistic(size=events) < logits[:, 0], (0, _ARMS))


def _shard(kind: Any, replicates: int, *arrays: str) -> Callable[[], Floats]:
    """A function that computes one shard of a study of class `kind`, and returns its `arrays`."""

    @cache
    def study_on(_device: Any) -> Any:
        policies = {"soft": RidgeLearner(temperature=0.5), "greedy": RidgeLearner()}
        return kind(policies=policies)

    def compute() -> Floats:
        with float64():
            found = study_on(current()).compute(range(replicates), {"true_value": np.zeros(2)})
        return np.array([found[name] for name in arrays])

    return compute


def standard_work(logs: int = 1024) -> list[Work]:
    one, two, six, long = _log(300, 1), _log(300, 2), _log(5000, 6), _log(1000 * logs, 1)
    many = [_log(100, 1, seed) for seed in range(logs)]
    weights, rewards = np.array([d.weights for d in many]), np.array([d.rewards for d in many])
    points = np.random.default_rng(0).random((100 * logs, 6))
    near = 0.6 + 0.05 * points[: 4 * logs].T
    mapped = jax.jit(jax.vmap(lambda w, r: pure.bandit(w, r, (0, _ARMS)).posterior().hpd(0.95)))

    def under_vmap() -> Floats:
        with float64():
            return np.asarray(mapped(weights, rewards))

    every = f"{len(points):,} points, each solved"
    return [
        Work(f"One policy: {every}", lambda: log_likelihood(one, points[:, 0]), 1e-7),
        Work(
            f"The coverage study: {logs // 2:,} replicates",
            _shard(CoverageStudy, logs // 2, "low", "high"),
            1e-5,
        ),
        Work(
            f"The comparison study: {logs // 16:,} replicates",
            _shard(ComparisonStudy, logs // 16, "joint_relative", "difference_absolute"),
            1e-4,
        ),
        Work(
            f"Six policies on 5,000 rows: {near.shape[1]:,} points",
            lambda: Surface(six._atoms, np.eye(6)).solve(near)[0],
            1e-7,
        ),
        Work(f"Two policies: {every}", lambda: log_likelihood(two, points[:, :2]), 1e-7),
        Work("A joint posterior on 10⁶ points", lambda: posterior(two).probability_best(), 1e-4),
        Work(f"A posterior from {long.events:,.0f} rows", lambda: [*posterior(long).hpd()], 1e-7),
        Work(f"{logs:,} logs: HPD intervals under jit(vmap(...))", under_vmap, 1e-5),
    ]


def _timed(work: Work, device: Any) -> tuple[Floats, float]:
    with jax.default_device(device), use_backend("jax"):
        work.run()  # compile, so that the second run times only the work
        began = time.perf_counter()
        return np.asarray(work.run()), time.perf_counter() - began


def check_device(device: Any, works: list[Work]) -> None:
    """Run each of `works` on `device` and on the CPU. Print both times and how far answers differ.

    This raises if any difference exceeds that computation's `tolerance`.
    """
    try:
        cpu, rows, wrong = jax.local_devices(backend="cpu")[0], [], []
    except RuntimeError as error:
        raise InputError("JAX has no CPU to compare with. Unset JAX_PLATFORMS.") from error
    if device == cpu:
        raise JaxelError(
            "JAX sees no GPU, so there is nothing to check. Install the cuda12 or cuda13 extra."
        )
    print(f"JAX {jax.__version__} on {device.device_kind}. Compiling takes minutes.", flush=True)
    for work in works:
        expected, on_cpu = _timed(work, cpu)
        found, on_device = _timed(work, device)
        with np.errstate(invalid="ignore"):
            gap = np.where(found == expected, 0, abs(found - expected) / (1 + abs(expected))).max()
        rows.append([work.name, on_cpu, on_device, on_cpu / on_device, gap, work.tolerance])
        wrong += [] if gap <= work.tolerance else [work.name]
    print(Table(["work", "CPU, s", "device, s", "speed-up", "largest gap", "allowed"], rows))
    if wrong:
        raise SolverError(
            f"This device's answers differ from the CPU's in: {'; '.join(wrong)}. Do not publish "
            "numbers from it. JAX_PLATFORMS=cpu keeps jaxel on the CPU."
        )
    print("Every answer agrees with the CPU's.")
