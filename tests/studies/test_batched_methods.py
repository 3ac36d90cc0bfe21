"""A shard's logs are solved in batches, and give what the same logs give one at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel.studies import ComparisonStudy, HPDMethod, Inference, JaxMethod, WilksMethod, run_study
from tests.cases import greedy_data
from tests.studies.toys import Coins, Soft, Threshold, Undrawn

REACH = {"factor": 1.0}


class Paid(Coins):
    reward_range = (-2.0, 47.0)

    def mean_rewards(self, context):
        return 49 * super().mean_rewards(context) - 2

    def reward(self, key, context, action):
        return 49 * Coins().reward(key, context, action) - 2


def hoeffding(weights, rewards, weight_bounds, counts, level):
    reach = weight_bounds[1] * jnp.sqrt(jnp.log(2 / (1 - level)) / (2 * counts.sum()))
    return counts @ (weights * (rewards == 1)) / counts.sum() + REACH["factor"] * jnp.array(
        [-reach, reach]
    )


def study_of(methods, sizes=(3, 40), environment=None):
    policies = {"soft": Soft(), "hard": Threshold(0.5)}
    return Undrawn(
        environment=environment or Coins(),
        policies=policies,
        methods=methods,
        sizes=sizes,
        true_value_points=1000,
    )


@pytest.mark.long
def test_a_compiled_shard_gives_the_intervals_of_numpy(float64):
    methods = {"hpd": HPDMethod(), "wilks": WilksMethod(), "mine": JaxMethod(hoeffding)}
    study = study_of(methods, environment=Paid())
    with jaxel.use_backend("jax"):
        found, logs = study.compute(range(5, 42), study.prepare()), study.logs(range(5, 42))
    for policy, size, column in np.ndindex(2, 2, 3):
        datasets = logs.datasets(study.sizes[size], policy)
        expected = list(methods.values())[column].intervals(datasets, study.levels)
        ends = [found[end][:, policy, size, column] for end in ("low", "high")]
        np.testing.assert_allclose(np.stack(ends, -1).ravel(), expected.ravel(), atol=1e-9)
    for row, data in enumerate(datasets[:8]):
        exact = jaxel.posterior(data, method="exact", sub_support=0.9999).hpd(0.9)
        assert abs(found["low"][row, 1, 1, 0, 0] - exact.low) < 1e-4 * exact.width
        ips = np.mean(data.weights[:, 0] * (data.rewards + 2)) - 2
        assert found["low"][row, 1, 1, 2, 0] + found["high"][row, 1, 1, 2, 0] == pytest.approx(
            2 * ips
        )


def test_rewards_outside_their_range_are_refused(float64):
    class Wide(Paid):
        reward_range = (0.0, 1.0)

    study = study_of({"wilks": WilksMethod()}, environment=Wide())
    with pytest.raises(jaxel.InputError, match="reward_range"):
        study.compute(range(3), {"true_value": np.zeros(2)})


def test_a_jax_method_that_reads_an_edited_global_is_not_served_stale(tmp_path, monkeypatch):
    study = study_of({"mine": JaxMethod(hoeffding)})
    run_study(study, tmp_path, 2, workers=1)
    run_study(study, tmp_path, 3, workers=1)
    monkeypatch.setitem(REACH, "factor", 2.0)
    with pytest.raises(jaxel.InputError, match="stale results"):
        run_study(study, tmp_path, 4, workers=1)


@pytest.mark.parametrize(
    ("interval", "message"),
    [(lambda w, *_: np.sort(np.asarray(w))[:2], "traced"), (lambda w, *_: w[:2] * np.nan, "nan")],
)
def test_a_jax_method_that_fails_is_named(interval, message, float64):
    with pytest.raises(jaxel.InputError, match=message):
        study_of({"mine": JaxMethod(interval)}).compute(range(2), {"true_value": np.zeros(2)})


@pytest.mark.long
def test_the_comparisons_coarse_grids_give_the_full_grids_probabilities(float64):
    settings = {"environment": Coins(), "sizes": [6, 20, 200], "margins": [0, 0.1]}
    settings["policies"] = {"soft": Soft(), "hard": Threshold(0.5)}
    study = ComparisonStudy(**settings)
    coarse, logs = study.compute(range(4), {}), study.logs(range(4))
    gaps = []
    for column, size in enumerate(study.sizes):
        for row, full in enumerate(Inference().posteriors(logs.datasets(size))):
            expected = [full.probability_greater(1, 0, margin=margin) for margin in study.margins]
            gaps.append(abs(coarse["joint_absolute"][row, column] - expected).max())
    assert 0 < max(gaps) < 1e-3


@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.long)])
@pytest.mark.parametrize("beta", [(0.5, 0.5), (1, 1), (3, 2), (0.1, 1), (40, 400), (1e6, 1e6)])
def test_a_batch_under_a_beta_prior_is_conjugate_however_weak_or_strong(beta, backend):
    outcomes = np.array([(0, 3), (5, 0), (1, 1), (9, 5), (2, 300), (900, 100), (4e5, 6e5)])
    with jaxel.use_backend(backend):
        ends, means = HPDMethod(beta=beta).intervals_and_estimates(
            [greedy_data(*each) for each in outcomes], [0.9]
        )
    exact = stats.beta(*(outcomes + beta).T)
    assert np.isnan(ends[:, 0, 1:]).all()
    low, high = ends[:, 0, 0].T
    np.testing.assert_allclose((means - exact.mean()) / exact.std(), 0, atol=1e-4)
    np.testing.assert_allclose(exact.cdf(high) - exact.cdf(low), 0.9, atol=1e-4)
    inner = (outcomes + beta > 1).all(axis=1)
    np.testing.assert_allclose(exact.pdf(high)[inner], exact.pdf(low)[inner], rtol=5e-3)


def test_a_batch_keeps_both_pieces_of_a_set_that_the_prior_splits():
    # No event has weight, so the likelihood is flat and the posterior is the U-shaped prior.
    silent = jaxel.BanditData([0], [0], (0, 10), [3])
    split, whole = HPDMethod(beta=(0.5, 0.5)).intervals([silent, greedy_data(9, 5)], [0.9])[:, 0]
    np.testing.assert_allclose(split.ravel(), stats.arcsine.ppf([0, 0.45, 0.55, 1]), atol=1e-4)
    assert np.isfinite(whole[0]).all() and np.isnan(whole[1]).all()
