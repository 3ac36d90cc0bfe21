"""Valid logs at the edges of the numerics. `JAXEL_EXTREME_LOGS=400` runs the search at length."""

import os
from contextlib import suppress

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxel
from jaxel.bandits.surface import Surface
from jaxel.errors import collected_warnings
from tests.cases import greedy_data, regret_of

LOGS = int(os.environ.get("JAXEL_EXTREME_LOGS", 12))
BMI = jaxel.BanditData(
    [[1, 0], [1, 0], [1, 2], [1, 2]], [0, 1, 0, 1], [(1, 1), (0, 2)], [65, 34, 40, 71]
)


def extreme_data(seed, policies):
    """Counts to 10¹², bounds from 1.0001 to 10⁸, equal rewards and near-duplicate policies."""
    rng = np.random.default_rng([seed, policies])
    rows = rng.choice([1, 2, 3, 6, 30])
    high = rng.choice([1.0001, 1.01, 2, 10, 1e4, 1e8], policies)
    low = rng.choice([0, 0, 0.5, 0.9999], policies)
    if policies > 1 and rng.random() < 0.3:
        low[0] = high[0] = 1
    weights = rng.uniform(low, np.minimum(high, 3), (rows, policies))
    weights = np.choose(rng.choice(3, weights.shape, p=[0.6, 0.3, 0.1]), [weights, low, high])
    if policies > 1 and high[0] > 1 and rng.random() < 0.3:
        low[1], high[1] = low[0], high[0]
        weights[:, 1] = np.clip(weights[:, 0] * (1 + 1e-7 * rng.normal(size=rows)), low[1], high[1])
    rewards = [rng.integers(2, size=rows), rng.random(rows), np.zeros(rows), np.ones(rows)]
    counts = 10 ** rng.uniform(0, rng.choice([2, 6, 12]), rows)
    return jaxel.BanditData(weights, rewards[rng.integers(4)], np.column_stack([low, high]), counts)


@pytest.mark.long
@pytest.mark.parametrize(
    ("policies", "prior", "share"),
    [(1, None, 4), (1, (0.5, 0.5), 2), (2, None, 1), (2, (0.5, 0.5), 0.5), (3, None, 0.25)],
)
@pytest.mark.usefixtures("each_backend")
def test_extreme_logs_give_numbers_that_mirror_with_the_rewards(policies, prior, share):
    options = [{}, {"grid_size": 400**2}, {"effective_size": 500}][policies - 1]
    options["prior"], failed = prior and jaxel.beta_prior(*prior), []
    for seed in range(count := int(LOGS * share)):
        data = extreme_data(seed, policies)
        try:
            with collected_warnings() as warned:
                post, mirrored = (jaxel.posterior(d, **options) for d in (data, regret_of(data)))
        except jaxel.SolverError:
            failed.append(seed)
            continue
        for target in range(policies):
            ours, theirs = post.marginal(target), mirrored.marginal(target)
            assert np.isfinite([ours.mean, ours.hpd().low, ours.hpd().high]).all(), seed
            if warned:  # it has said that its numbers are rough
                continue
            low, high = ours.quantile([0.05, 0.95])
            allowed = (0.3 if policies > 2 else 2e-3) * (high - low) + 1e-12
            assert_allclose(
                1 - theirs.quantile([0.95, 0.05]), [low, high], 0, allowed, err_msg=seed
            )
    if policies > 2 and failed:
        pytest.xfail(f"The samplers cannot yet follow every thin attainable set: seeds {failed}")
    assert len(failed) < 0.01 * count, failed


def test_a_posterior_narrower_than_the_rounding_of_its_scale_is_still_a_number():
    data = jaxel.BanditData([1], [1e6], (1, 1), [1e12], reward_range=(1e6, 1e6 + 1))
    post = jaxel.posterior(data)
    assert_allclose([post.mean, *post.hpd(), post.quantile(0.5)], 1e6, rtol=0, atol=1e-9)
    assert "1" in repr(post)


def test_posteriors_in_a_corner_of_a_thin_attainable_set():
    bounds, counts = [(1, 1), (0.5, 2)], [875000, 124000, 1000]
    data = jaxel.BanditData([[1, 2], [1, 0.5], [1, 1]], [1, 1, 1], bounds, counts)
    assert_allclose(jaxel.posterior(data, grid_size=10000).mean, 1, atol=1e-5)
    data = jaxel.BanditData([[1, 1.25]], [0.25], [(1, 1), (0.9999, 1e4)], [1e6])
    post, top = jaxel.posterior(data, grid_size=10000), jaxel.mle(data)
    assert (top.low - 1e-5 < post.mean).all()
    assert (post.mean < top.high + 1e-5).all()


def test_a_ridge_as_thin_as_rounding_is_refused_and_a_wider_one_is_uniform():
    def ridge(events):
        return jaxel.BanditData([[1, 0.05]], [0], [(1, 1), (0, 1.0001)], [events])

    with pytest.raises(jaxel.SolverError, match="too thin"):
        jaxel.posterior(ridge(7e11), grid_size=400**2)
    post = jaxel.posterior(ridge(1e6), grid_size=400**2)
    assert_allclose(post.marginal(0).quantile([0.05, 0.95]), [0.05, 0.95], atol=1e-3)


def test_a_ridge_at_the_edge_is_uniform_under_a_huge_bound():
    bounds = [(1, 1), (0.9999, 1e8)]
    data = jaxel.BanditData([[1, 1.02], [1, 1e8]], [0, 0], bounds, [632, 46_916])
    for each in (data, regret_of(data)):
        post = jaxel.posterior(each, grid_size=400**2).marginal(0)
        assert_allclose(post.quantile([0.05, 0.5, 0.95]), [0.05, 0.5, 0.95], atol=1e-3)


@pytest.mark.parametrize("prior", [None, jaxel.beta_prior(1, 1)])
def test_mass_in_a_sharp_corner_has_the_closed_forms_marginal(prior):
    """With every reward 1 and a policy that is all but the logger, the value is Beta(n + 1, 1)."""
    data = jaxel.BanditData([[1, 0.9999]], [1], [(1, 1), (0.9999, 1e8)], [76])
    shares = np.linspace(0.01, 0.99, 99)
    found = jaxel.posterior(data, prior=prior).marginal(0).cdf(stats.beta(77, 1).ppf(shares))
    assert_allclose(found, shares, rtol=0, atol=2e-4)


@pytest.mark.parametrize("seed", [5, 29, 30, 53])
@pytest.mark.long
def test_a_thin_ridge_under_a_uniform_prior_is_that_of_the_flat_one(seed):
    flat, uniform = (
        jaxel.posterior(extreme_data(seed, 2), prior=prior, grid_size=300**2)
        for prior in (None, jaxel.beta_prior(1, 1))
    )
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    assert_allclose(uniform.marginal(0).cdf(flat.marginal(0).quantile(shares)), shares, atol=5e-3)


@pytest.mark.long
def test_a_ridge_that_the_grid_cannot_find_gives_no_wrong_number():
    data = regret_of(extreme_data(197, 2))  # the likelihood is level from 0 to 0.489
    with suppress(jaxel.SolverError):
        assert_allclose(jaxel.posterior(data, grid_size=400**2).mean, 0.2445, atol=0.002)


def test_failed_points_are_bounded_by_their_neighbours_or_refused(monkeypatch):
    solved = Surface.log_likelihood

    def failing(where):
        def with_gaps(*arguments, **options):
            heights = solved(*arguments, **options)
            heights[where] = np.nan
            return heights

        monkeypatch.setattr(Surface, "log_likelihood", with_gaps)
        return jaxel.posterior(greedy_data(7, 3), method="exact")

    shares = [0.05, 0.5, 0.95]
    assert_allclose(failing(np.s_[::7]).quantile(shares), stats.beta(8, 4).ppf(shares), atol=1e-5)
    for where in (np.s_[5000:9000], np.s_[9000:], np.s_[:]):
        with pytest.raises(jaxel.SolverError, match="solver failed"):
            failing(where)


def test_an_infinite_joint_prior_gives_hpd_ends_that_mirror():
    data = jaxel.BanditData([[1, 0], [1, 2], [1, 2]], [0, 0, 1], [(1, 1), (0, 2)], [9, 2, 1])
    post, mirrored = (
        jaxel.posterior(d, prior=jaxel.beta_prior(0.5, 0.5)) for d in (data, regret_of(data))
    )
    for weights in ([1, 0], [0, 1], [-1, 1]):
        ours, theirs = (each.combination(weights).hpd() for each in (post, mirrored))
        expected = sum(weights) - np.ravel(theirs.intervals)[::-1]
        assert_allclose(np.ravel(ours.intervals), expected, rtol=0, atol=1e-3 * ours.width)


def test_an_event_thinner_than_a_cell_is_resolved():
    post, line = jaxel.posterior(BMI), np.linspace(0.3, 0.9, 2001)

    def thin(a, b):
        return abs(a - 0.5031) < 5e-5

    expected = np.diff(post.marginal(0).cdf([0.5031 - 5e-5, 0.5031 + 5e-5]))
    assert_allclose(post.probability(thin), expected, rtol=0.01)
    mass = np.exp(jaxel.log_likelihood(BMI, np.column_stack([0 * line + 0.5031, line])))
    found = post.probability(lambda a, b: b > 0.63, given=thin)
    assert_allclose(found, np.average(line > 0.63, weights=mass), atol=0.01)
    alone = jaxel.posterior(greedy_data(7, 3))
    assert_allclose(
        alone.probability(lambda v: abs(v - 0.6) < 1e-5), stats.beta(8, 4).pdf(0.6) * 2e-5, 0.03
    )


@pytest.mark.parametrize("data", [greedy_data(7, 3), BMI])
def test_a_narrow_grid_still_warns_once_saved_or_rescaled(data, tmp_path):
    narrow = jaxel.posterior(data, sub_support=0.99, grid_size=10_000)
    narrow.save(tmp_path / "narrow.npz")
    for same in (narrow, narrow.marginal(0).combination([-2]), jaxel.load(tmp_path / "narrow.npz")):
        with pytest.warns(jaxel.JaxelWarning, match="sub_support"):
            same.marginal(0).quantile(0.001)


def test_a_tail_past_the_grid_warns_and_a_wider_grid_has_it():
    data = greedy_data(7, 3)
    with pytest.warns(jaxel.JaxelWarning, match="sub_support"):
        jaxel.posterior(data).quantile(1e-9)
    wide = jaxel.posterior(data, sub_support=1 - 1e-15)
    assert_allclose(wide.quantile(1e-9), stats.beta(8, 4).ppf(1e-9), rtol=1e-3)
