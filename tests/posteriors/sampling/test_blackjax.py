import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxel import pure


@pytest.mark.long
def test_nuts_through_the_pure_likelihood_finds_the_beta_posterior():
    blackjax = pytest.importorskip("blackjax")

    def log_density(logit):
        likelihood = pure.log_likelihood(
            jax.nn.sigmoid(logit), [2.0, 2.0, 0.0], [1.0, 0.0, 0.0], (0, 2), [7.0, 4.0, 9.0]
        )
        return likelihood + (jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)).sum()

    with jax.enable_x64(True):
        nuts = blackjax.nuts(log_density, step_size=0.4, inverse_mass_matrix=jnp.ones(1))

        def step(state, key):
            state, info = nuts.step(key, state)
            return state, (state.position[0], info.acceptance_rate)

        keys = jax.random.split(jax.random.key(0), 6000)
        chain = jax.jit(lambda start: jax.lax.scan(step, nuts.init(start), keys)[1])
        logits, acceptance = map(np.asarray, chain(jnp.zeros(1)))

    # A wrong gradient would leave the draws right, and show only in the rate of acceptance.
    assert acceptance.mean() > 0.9
    assert stats.kstest(1 / (1 + np.exp(-logits[::6])), stats.beta(8, 5).cdf).pvalue > 1e-3
