import numpy as np
import pytest
from arviz_stats.base import array_stats

from jaxel.posteriors.sampling.importance import pareto_shape


@pytest.mark.parametrize("shape", [0.2, 0.7, 1.5])
def test_the_shape_of_pareto_weights_is_found(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=1_000_000)
    assert pareto_shape(log_weights) == pytest.approx(shape, abs=4 * (1 + shape) / 3000**0.5)


@pytest.mark.parametrize("count", [100, 226, 1024, 20_000])
@pytest.mark.parametrize("spread", [0.01, 1, 5])
def test_the_shape_is_that_of_arviz(count, spread):
    log_weights = spread * np.random.default_rng(count).normal(size=count)
    expected = float(array_stats.psislw(log_weights.max() - log_weights)[1])
    assert pareto_shape(log_weights) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("log_weights", [np.arange(99.0), np.zeros(500)])
def test_too_few_or_tied_weights_are_not_trusted(log_weights):
    assert pareto_shape(log_weights) == np.inf
