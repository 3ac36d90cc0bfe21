import jax
import numpy as np
import pytest

import jaxel
from jaxel.inference import wilks_intervals

SIZE = 40


def random_log(seed):
    """Varies the bound, the level, the rewards' kind, and whether the mean weight falls short."""
    rng = np.random.default_rng(seed)
    bound, level = rng.choice([3.0, 10.0, 1000.0]), rng.choice([0.5, 0.95, 0.999])
    weights = np.clip(rng.exponential(rng.choice([0.4, 1.0, 1.6]), SIZE), 0.01, bound - 0.01)
    rewards = rng.random(SIZE) if seed % 2 else 1.0 * (rng.random(SIZE) < 0.6)
    return weights, rewards, (0.0, bound), level


@pytest.fixture(scope="module")
def value_and_gradient():
    compiled = jax.jit(jax.value_and_grad(jaxel.lower_bound))

    def call(*log):
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(*log))

    return call


@pytest.mark.parametrize("seed", range(24))
def test_value_matches_the_wilks_interval(seed, value_and_gradient):
    weights, rewards, bounds, level = log = random_log(seed)
    low, _ = jaxel.wilks_interval(jaxel.BanditData(weights, rewards, bounds), level)
    assert value_and_gradient(*log)[0] == pytest.approx(low, abs=1e-9)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.long
def test_gradient_matches_finite_differences_of_the_wilks_interval(seed, value_and_gradient):
    weights, rewards, bounds, level = log = random_log(seed)
    step = 1e-4
    moved = [weights + sign * step * row for sign in (1, -1) for row in np.eye(SIZE)]
    lows = wilks_intervals([jaxel.BanditData(each, rewards, bounds) for each in moved], [level])[
        :, 0, 0
    ]
    differences = (lows[:SIZE] - lows[SIZE:]) / (2 * step)
    assert abs(differences).max() > 1e-3
    np.testing.assert_allclose(value_and_gradient(*log)[1], differences, rtol=0, atol=1e-6)
