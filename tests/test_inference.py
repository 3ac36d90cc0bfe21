import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxel
from tests.cases import typical_data

GOOD = {"weights": [0, 2, 1], "rewards": [0, 1, 1], "weight_bounds": (0, 2)}
PAIR = typical_data(0, 30)
ONE = PAIR.select(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0, np.nan, 1]}, "weights: row 1 is nan"),
        ({"weights": np.ma.array([0, 2, 1], mask=[0, 0, 1])}, "weights: row 2 is nan"),
        ({"weights": [0, 2.001, 1]}, "weights: row 1 .*weight_bounds"),
        ({"weights": [[0, 1], [2, 1], [1, 3]]}, "weights: row 2, column 1"),
        ({"weights": [0, "two", 1]}, "weights is not"),
        ({"weights": [], "rewards": []}, "no rows"),
        ({"rewards": [0, 1, np.inf]}, "rewards: row 2 is inf"),
        ({"rewards": [0, 1.5, 1]}, "rewards: row 1 .*reward_range"),
        ({"rewards": [0, 1]}, "rewards has shape"),
        ({"counts": [1, -1, 1]}, "counts: row 1"),
        ({"counts": [1, 1e30, 1]}, "counts add up"),
        ({"counts": [0, 0, 0]}, "counts are all 0"),
        ({"weight_bounds": (1.5, 2)}, "mean of 1"),
        ({"weight_bounds": (0, np.inf)}, "weight_bounds"),
        ({"weight_bounds": (0, 1), "weights": [0, 1, 1]}, "row 0 .*every weight is 1"),
        ({"weight_bounds": [(0, 2), (0, 2)]}, "weight_bounds has shape"),
        ({"reward_range": (1, 1)}, "reward_range"),
        ({"names": ["a", "b"]}, "names"),
    ],
)
def test_bad_data_is_refused_by_argument_and_row(change, message):
    with pytest.raises(jaxel.InputError, match=message):
        jaxel.BanditData(**GOOD | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxel.wilks_interval(ONE, 95), "level"),
        (lambda: jaxel.posterior(ONE).hpd(1), "level"),
        (lambda: jaxel.mle(PAIR, [1, 0, -1]), "contrast has shape"),
        (lambda: jaxel.mle(PAIR, [[1, -1], [-2, 2]]), "contrast: row 1"),
        (lambda: jaxel.mle(PAIR, [0, 0]), "contrast: row 0"),
        (lambda: jaxel.mle([1, 2]), "BanditData"),
        (lambda: jaxel.log_likelihood(PAIR, [0.1, 0.2, 0.3]), "values has shape"),
        (lambda: jaxel.log_likelihood(ONE, [0.1, np.nan]), "values: row 1"),
        (lambda: jaxel.posterior(PAIR, grid_size=10**12), "too large"),
        (lambda: jaxel.posterior(ONE, grid_size=10.5), "grid_size"),
        (lambda: jaxel.posterior(ONE, method="mcmc"), "method"),
        (lambda: jaxel.posterior(ONE, prior=(1, 199)), "beta_prior"),
        (lambda: jaxel.posterior(ONE, prior=lambda v: np.log(v - 0.5)), "log density nan"),
        (lambda: jaxel.posterior(ONE).probability(lambda v: v - 0.5), "true or false"),
        (lambda: jaxel.posterior(ONE).probability(lambda v: 0 < v < 1), "whole arrays"),
        (lambda: jaxel.posterior(ONE).probability(lambda v: v > 0, lambda v: v > 2), "given"),
        (lambda: jaxel.posterior(ONE).probability(lambda v: np.max(v) > 0.5), "whole arrays"),
        (lambda: jaxel.posterior(ONE, prior=lambda v: np.log(v).sum()), "whole arrays"),
        (lambda: jaxel.posterior(ONE, prior=lambda v: v > 0.5), "not a log density"),
        (lambda: jaxel.posterior(PAIR, [-1, 1]).probability_best(), "one contrast"),
        (lambda: jaxel.posterior(ONE).marginal("other"), "no 'other'"),
        (lambda: jaxel.posterior(jaxel.BanditData([[1, 1]], [1], (1, 1))), "no density"),
        (lambda: jaxel.mle(jaxel.BanditData(np.ones((1, 17)), [1], (0, 2))), "at most 16"),
        (lambda: jaxel.beta_prior(mean=2, strength=5), "mean"),
        (lambda: jaxel.beta_prior(0, 1), "positive"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(jaxel.InputError, match=message):
        call()


def test_float32_input_at_a_bound_is_at_the_bound():
    weights, rewards = np.float32([1 / 0.7, 0]), np.float32([0.1, 0])
    data = jaxel.BanditData(weights, rewards, (0, 1 / 0.7), reward_range=(0, 0.1)).select(0)
    assert (data.weights.max(), data.rewards.max()) == (1 / 0.7, 0.1)


def test_data_cannot_change_after_it_is_checked():
    weights = np.array([0.0, 2.0])
    data = jaxel.BanditData(weights, [0, 1], (0, 2))
    weights[1] = 50
    assert data.weights[1, 0] == 2
    with pytest.raises(ValueError, match="read-only"):
        data.rewards[0] = 7
    with pytest.raises(AttributeError, match="read-only"):
        data.weight_bounds = (0, 1)


def test_one_dimensional_results_are_floats():
    post, top = jaxel.posterior(ONE), jaxel.mle(ONE)
    results = [*top, *jaxel.wilks_interval(ONE), *post.hpd(), post.mean]
    assert all(type(result) is float for result in results)
    assert jaxel.log_likelihood(ONE, [0.5]).dtype == np.float64
    assert jaxel.log_likelihood(ONE, []).shape == (0,)


def test_new_data_of_another_size_compiles_nothing(caplog):
    def analyse(data):
        jaxel.posterior(data, grid_size=10**4)
        jaxel.wilks_interval(data.select(0))
        jaxel.log_likelihood(data.select(0), np.linspace(0.1, 0.9, len(data.counts)))

    analyse(PAIR)
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1)
        for rows in (3, 200, 3000):
            analyse(typical_data(rows, rows))
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 1


def test_use_changes_no_global_setting_and_loads_nothing_heavy():
    program = """
import os, sys, warnings, jax, numpy
def settings():
    numpys = numpy.geterr(), numpy.get_printoptions(), numpy.random.get_state()[1].tolist()
    return dict(jax.config.values), list(warnings.filters), dict(os.environ), numpys
before = settings()
import jaxel
data = jaxel.BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
assert 0.6 < jaxel.posterior(data).mean < 0.7 and 0.5 < jaxel.wilks_interval(data).low < 0.6
assert jax.numpy.ones(1).dtype == "float32"
assert settings() == before
assert not {"matplotlib", "hydra", "optax", "jaxopt", "scipy.stats"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
