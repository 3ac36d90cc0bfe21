import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel import BanditData, InputError
from jaxel.analysis.point_estimates import ips
from jaxel.analysis.robustness import coarse
from jaxel.analysis.robustness.priors import FLAT, p_better
from jaxel.cli.demo import bmi_data

pytestmark = pytest.mark.filterwarnings("error::jaxel.JaxelWarning")


@pytest.mark.parametrize(
    ("other", "own"),
    [((990, 10), (985, 15)), ((990, 10), (900, 100)), ((20, 80), (15, 85)), ((7, 13), (5, 15))],
)
def test_no_warning_where_the_data_decides(trial, other, own):
    assert jaxel.evaluate(trial(other, own)).warnings == []


def test_no_warning_for_a_policy_that_truly_earns_far_more_than_the_log():
    counts = [49500, 450, 50]
    data = BanditData([[1, 0], [1, 100], [1, 100]], [0, 0, 1], [(1, 1), (0, 100)], counts)
    assert jaxel.evaluate(data).warnings == []


def test_no_warning_on_the_bmi_counts():
    assert jaxel.evaluate(bmi_data()).warnings == []


@pytest.mark.parametrize("similar", [False, True])
def test_a_coarse_log_gives_nearly_the_same_probability(similar, monkeypatch):
    monkeypatch.setattr(coarse, "MOST_ROWS", 250)
    rng, size = np.random.default_rng(0), 1000
    first = rng.gamma(2, 0.5, size)
    second = first * rng.uniform(0.99, 1.01, size) if similar else rng.exponential(size=size)
    data = BanditData(np.column_stack([first, second]), rng.uniform(size=size) < 0.2, (0, 20))
    small = coarse.coarsen(data)
    assert len(small.counts) <= 250
    np.testing.assert_allclose(small.counts @ small.weights, data.weights.sum(axis=0))
    np.testing.assert_allclose(ips(small), ips(data))
    full, merged = (p_better(FLAT.posterior(d, grid_size=400**2), False) for d in (data, small))
    assert merged == pytest.approx(full, abs=0.02)


def test_a_coarse_log_keeps_the_spread_of_rewards_far_inside_their_range(monkeypatch):
    monkeypatch.setattr(coarse, "MOST_ROWS", 250)
    rng = np.random.default_rng(0)
    data = BanditData(rng.uniform(0, 2, 1000), rng.normal(0.5, 1e-3, 1000), (0, 2))
    small = coarse.coarsen(data)
    np.testing.assert_allclose(ips(small), ips(data))
    assert np.cov(small.rewards, fweights=small.counts) == pytest.approx(
        data.rewards.var(), rel=0.05
    )


def test_sensitivity_to_priors_matches_the_closed_form(trial, exact_p_better):
    other, own = (4, 3), (2, 5)
    priors = {"sceptical": jaxel.beta_prior(2, 6)}
    result = jaxel.sensitivity(trial(other, own), max_weights=[], priors=priors)
    assert [(row.policy, row.prior) for row in result.rows] == [
        (policy, prior) for policy in ("logging", "new") for prior in ("flat", "sceptical")
    ]
    flat, sceptical = result.rows[2:]
    assert (flat.mean, sceptical.mean) == pytest.approx((6 / 9, 7 / 15), abs=1e-5)
    assert flat.p_better == pytest.approx(exact_p_better(other, own), abs=3e-4)
    assert sceptical.p_better == pytest.approx(
        exact_p_better(other, own, stats.beta(2, 6).pdf), abs=3e-4
    )
    costs = jaxel.sensitivity(trial(other, own), max_weights=[], priors=[], lower_is_better=True)
    assert costs.rows[-1].p_better == pytest.approx(1 - flat.p_better)


def test_default_sensitivity_shows_what_the_bound_and_the_prior_do(short_of_weight):
    frame = jaxel.sensitivity(short_of_weight).to_frame()
    assert set(frame[frame.policy == "logging"].varied) == {"nothing", "prior"}
    new = frame[frame.policy == "new"]
    by_bound = new[new.varied != "prior"].sort_values("weight_bound")
    assert list(by_bound.weight_bound) == [2, 100, 200, 1000]
    assert by_bound["hpd high"].is_monotonic_increasing
    assert by_bound["mean"].iloc[0] == pytest.approx(6 / 972, rel=1e-3)  # Beta(6, 966)
    anchored = jaxel.posterior(short_of_weight, prior=jaxel.beta_prior(1, 130))  # 15 in 2,000
    assert new.set_index("prior").p_better["Beta(1, 130)"] == anchored.probability_greater(1, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_weights": [1.5]}, "largest weight, 2"),
        ({"max_weights": [np.inf]}, "finite"),
        ({"priors": 3}, "list of priors"),
        ({"priors": ["level"]}, "beta_prior"),
    ],
)
def test_bad_settings(short_of_weight, options, message):
    with pytest.raises(InputError, match=message):
        jaxel.sensitivity(short_of_weight, **options)
