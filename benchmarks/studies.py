"""Timings of the parts of a study."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from benchmarks.common import Row, paper_logs, seconds
from jaxel import pure
from jaxel.studies import HPDMethod, JaxMethod


def study_priors() -> Iterator[Row]:
    """Milliseconds a log for a study's HPD intervals, on 128 logs of 203 rounds, once compiled."""
    datasets = paper_logs(128).datasets(203, 1)
    priors = {"flat": None, "Jeffreys's": (0.5, 0.5), "Beta(5, 15), against the data": (5, 15)}
    for name, beta in priors.items():
        in_a_study = partial(HPDMethod(beta=beta).intervals, datasets, [0.9, 0.95])
        yield {"prior": name, "ms a log": seconds(in_a_study) / len(datasets) * 1e3}


def _gaussian(weights: Any, rewards: Any, _bounds: Any, counts: Any, level: Any) -> Any:
    mean = jnp.average(weights * rewards, weights=counts)
    variance = jnp.average((weights * rewards - mean) ** 2, weights=counts)
    reach = ndtri((1 + level) / 2) * jnp.sqrt(variance / counts.sum())
    return mean - reach, mean + reach


def _bootstrap(weights: Any, rewards: Any, _bounds: Any, counts: Any, level: Any) -> Any:
    noise = jax.random.normal(jax.random.key(0), (500, len(counts)))
    mean = jnp.average(weights * rewards, weights=counts)
    errors = noise @ (jnp.sqrt(counts) * (weights * rewards - mean)) / counts.sum()
    return mean + jnp.quantile(errors, jnp.array([1 - level, 1 + level]) / 2)


def _wilks(weights: Any, rewards: Any, bounds: Any, counts: Any, level: Any) -> Any:
    return pure.bandit(weights, rewards, bounds, counts).wilks(level)


def jax_method() -> Iterator[Row]:
    """µs a log, for 1,024 logs of 32 rounds: as a `JaxMethod`, and under a plain `vmap`."""
    logs = paper_logs(1024)
    datasets, bounds = logs.datasets(32, 0), np.array([0, logs.max_weight])
    arguments = logs.weights[:, :32, 0], logs.rewards[:, :32], bounds, np.ones((1024, 32)), 0.95
    for interval in (_gaussian, _bootstrap, _wilks):
        mapped = jax.jit(jax.vmap(interval, (0, 0, None, 0, None)))
        with jax.enable_x64(True):
            plain = seconds(partial(lambda run: jax.block_until_ready(run(*arguments)), mapped))
        ours = seconds(partial(JaxMethod(interval).intervals, datasets, [0.95]))
        times = {"JaxMethod": ours / 1024 * 1e6, "vmap": plain / 1024 * 1e6}
        yield {"interval": interval.__name__[1:], **times, "ratio": ours / plain}
