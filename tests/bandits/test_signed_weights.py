"""Weights that may be negative, as those of slates are."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxel
from jaxel import BanditData, InputError, pure
from jaxel.rivals import ClopperPearson, GaussianDR, GaussianIPS


def slates(seed, size):
    """Three slots of four items. The target, which shows item 0 in each, has the value 0.7."""
    generator = np.random.default_rng(seed)
    hits = (generator.random((size, 3)) < 0.25).sum(axis=1)
    return 4.0 * hits - 2, 1.0 * (generator.random(size) < 0.1 + 0.2 * hits)


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_is_the_primal_one_on_the_box(seed):
    weights, rewards = slates(seed, 25)
    w, r = np.append(weights, [-2, -2, 10, 10]), np.append(rewards, [0, 1, 0, 1])
    for value in (0.05, 0.5, 0.95):
        masses = cp.Variable(29, nonneg=True)
        constraints = [cp.sum(masses) == 1, masses @ w == 1, masses @ (w * r) == value]
        expected = cp.Problem(cp.Maximize(cp.sum(cp.log(25 * masses[:25]))), constraints).solve()
        found = jaxel.log_likelihood(BanditData(weights, rewards, (-2, 10)), value)
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_small_logs_answers_stay_in_the_range_of_the_rewards(seed):
    weights, rewards = slates(seed, 3 + 2 * seed)
    data = BanditData(weights, 5 + 2 * rewards, (-2, 10), reward_range=(5, 7))
    for low, high in (jaxel.posterior(data).hpd(), jaxel.wilks_interval(data)):
        assert 5 <= low < high <= 7


@pytest.mark.parametrize(
    "more", [{}, {"clusters": np.arange(3000) // 10}, {"predictions": np.linspace(0.2, 0.3, 3000)}]
)
def test_a_long_log_gets_the_classical_interval_and_the_right_verdict(more):
    weights, rewards = slates(0, 3000)
    data = BanditData(
        np.column_stack([np.ones(3000), weights]), rewards, [(1, 1), (-2, 10)], **more
    )
    result = jaxel.evaluate(data, show_progress=False)
    model = sm.OLS(weights * rewards, sm.add_constant(weights - 1))
    expected = model.fit(cov_type="HC0").conf_int()[0]
    if "clusters" in more:  # their values are self-normalised
        expected = GaussianDR().intervals([data.select(1)], [0.95])[0, 0]
    low, high = result.policies["policy 1"]["hpd"]
    np.testing.assert_allclose([low, high], expected, atol=0.15 * np.ptp(expected))
    assert result.comparisons[0]["verdict"] == "better"


@pytest.mark.parametrize(
    "call",
    [
        jaxel.posterior,
        jaxel.wilks_interval,
        jaxel.evaluate,
        lambda data: jaxel.inference.wilks_intervals([data], [0.9]),
    ],
)
@pytest.mark.parametrize("rewards", [[1, 0, 0], [0, 1, 1]])
def test_a_value_far_outside_the_range_gives_no_interval(call, rewards):
    with pytest.raises(InputError, match="far outside"):
        call(BanditData([-2, 2, 6], rewards, (-2, 10), counts=[127, 127, 46]))


def test_what_cannot_take_them_says_why():
    data = BanditData(*slates(0, 50), (-2, 10))
    assert np.isfinite(GaussianIPS().intervals([data], [0.95])).all()
    for call in (
        lambda: jaxel.guaranteed_interval(data),
        lambda: ClopperPearson().intervals([data], [0.95]),
        lambda: pure.bandit(data.weights, data.rewards, (-2, 10)),
        lambda: jaxel.lower_bound(data.weights, data.rewards, (-2, 10)),
    ):
        with pytest.raises(InputError, match="negative"):
            call()
    with pytest.raises(InputError, match="outside its weight_bounds"):
        BanditData(data.weights, data.rewards, (0, 10))
