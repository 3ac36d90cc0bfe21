import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxel
from jaxel.bandits.surface import Surface
from jaxel.inference import grid_posteriors, wilks_intervals
from jaxel.studies import HPDMethod
from tests.cases import DIFFERENCE, greedy_data, random_data, typical_data

SHARES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
SILENT = jaxel.BanditData([[0, 0]], [1], (0, 10), counts=[1e-12], names=["base", "new"])
BMI = jaxel.BanditData(
    [[1, 0], [1, 0], [1, 2], [1, 2]], [0, 1, 0, 1], [(1, 1), (0, 2)], [65, 34, 40, 71]
)


def shortest(law, level):
    def width(tail):
        return law.ppf(tail + level) - law.ppf(tail)

    options = {"xatol": 1e-10}
    tail = optimize.minimize_scalar(width, bounds=(0, 1 - level), options=options).x
    return law.ppf([tail, tail + level])


@pytest.mark.parametrize(("wins", "losses"), [(7, 3), (0, 9), (4, 0), (1, 1e6), (7e8, 3e8)])
def test_flat_prior_gives_the_beta_posterior(wins, losses):
    post, law = jaxel.posterior(greedy_data(wins, losses)), stats.beta(wins + 1, losses + 1)
    assert_allclose(post.cdf(law.ppf(SHARES)), SHARES, atol=3e-6)
    assert law.cdf(post.quantile(0)) + law.sf(post.quantile(1)) < 1e-6
    assert_allclose(post.mean, law.mean(), atol=1e-4 * law.std(), rtol=0)
    for level in (0.5, 0.95):
        assert_allclose(tuple(post.hpd(level)), shortest(law, level), atol=1e-3 * law.std(), rtol=0)
    assert stats.kstest(post.sample(4000, seed=1)[:, 0], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("wins", "losses"), [(0, 0), (0, 5), (7, 3), (7e7, 3e7)])
@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.05, 10), (2, 0.2), (1, 199), (1e9, 3e9)])
def test_grid_follows_a_beta_prior_however_far_narrow_or_infinite(wins, losses, a, b):
    post = jaxel.posterior(greedy_data(wins, losses), prior=jaxel.beta_prior(a, b))
    law = stats.beta(a + wins, b + losses)
    points = np.clip(law.ppf(SHARES), 1e-10, 1 - 1e-10)
    assert_allclose(post.cdf(points), law.cdf(points), atol=1e-4)


def test_every_form_of_prior_gives_the_same_posterior_on_the_reward_scale():
    data, law = greedy_data(7, 3, reward_range=(-2, 6)), stats.beta(2, 5, loc=-2, scale=8)
    by_mean = jaxel.beta_prior(mean=law.mean(), strength=7, reward_range=(-2, 6))
    for prior in (law, [law], lambda value: law.logpdf(value) + 3, by_mean):
        assert_allclose(jaxel.posterior(data, prior=prior).mean, -2 + 8 * 9 / 17, atol=1e-5)


def test_two_needle_priors_split_the_region_and_share_the_mass_by_likelihood():
    def needles(value):
        return np.logaddexp(*(-0.5 * ((value - centre) / 1e-6) ** 2 for centre in (0.6, 0.8)))

    post = jaxel.posterior(greedy_data(7, 3), prior=needles)
    assert_allclose(post.cdf(0.7), 1 / (1 + 0.8**7 * 0.2**3 / (0.6**7 * 0.4**3)), atol=1e-5)
    region = post.hpd(0.9)
    assert_allclose(np.mean(region.intervals, axis=1), [0.6, 0.8], atol=1e-7)
    assert region.contains(0.6)
    assert not region.contains(0.7)
    with pytest.raises(ValueError, match="split"):
        _low, _high = region


def test_ties_give_the_central_interval():
    no_overlap = jaxel.BanditData([0], [1], (0, 10), counts=[50])
    assert_allclose(tuple(jaxel.posterior(no_overlap).hpd(0.9)), [0.05, 0.95])
    assert_allclose(tuple(jaxel.posterior(SILENT).marginal("new").hpd(0.8)), [0.1, 0.9])
    data = jaxel.BanditData([0, 2], [0, 1], (0, 10), [30, 10])
    assert_allclose(np.mean(list(jaxel.posterior(data).hpd(0.5))), jaxel.mle(data).value, atol=2e-4)
    step = jaxel.posterior(SILENT.select(0), prior=lambda v: np.where(v < 0.5, np.log(3), 0))
    assert_allclose(tuple(step.hpd(0.9)), [0, 0.8], atol=1e-4)


def test_prior_that_rules_out_likely_values_warns_and_one_that_rules_out_all_raises():
    with pytest.warns(jaxel.JaxelWarning, match="rules out"):
        jaxel.posterior(typical_data(0, 14), DIFFERENCE, prior=stats.beta(2, 2))
    with pytest.raises(jaxel.InputError, match="prior is zero"):
        jaxel.posterior(greedy_data(7, 3), prior=stats.uniform(2, 1))
    with pytest.raises(jaxel.InputError, match="no finite mass"):
        jaxel.posterior(greedy_data(0, 3), prior=lambda value: -np.log(value))


def test_events_on_a_uniform_square_have_their_areas():
    post = jaxel.posterior(SILENT, grid_size=100**2)
    assert_allclose(post.probability(lambda base, new: new > base), 0.5, atol=1e-12)
    assert_allclose(post.probability(lambda a, b: a**2 + b**2 <= 1), np.pi / 4, atol=1e-4)
    assert_allclose(post.probability_greater("new", "base", factor=1.25), 0.4, atol=1e-5)
    assert_allclose(post.probability_greater(0, 1, margin=0.1), 0.405, atol=1e-5)
    given = post.probability(lambda a, b: b > a, given=lambda a, b: b > 0.5)
    assert_allclose(given, 0.75, atol=1e-9)
    assert_allclose(post.combination([-1, 1]).cdf([-0.5, 0.2]), [0.125, 0.68], atol=1e-4)
    region = post.hpd(0.5)
    assert_allclose(region.area, 0.5, atol=1e-3)
    assert region.contains([[0.5, 0.5], [0.02, 0.02], [2, 0.5]]).tolist() == [True, False, False]


def test_joint_priors_carry_to_the_marginals_where_the_data_is_silent():
    laws = [stats.beta(0.5, 0.5), stats.norm(0.9, 1e-5)]
    post = jaxel.posterior(SILENT, prior=laws)
    for target, law in enumerate(laws):
        assert_allclose(post.marginal(target).cdf(law.ppf(SHARES)), SHARES, atol=2e-4)
    ridge = stats.multivariate_normal([0.4, 0.6], 1e-3 * np.array([[1, 0.99999], [0.99999, 1]]))
    post = jaxel.posterior(SILENT, prior=ridge)
    assert_allclose(
        post.probability_greater(1, 0, margin=0.2 + 2e-8**0.5), stats.norm.sf(1), atol=2e-4
    )
    assert_allclose(
        post.hpd(0.9).area, np.pi * 2 * np.log(10) * np.linalg.det(ridge.cov) ** 0.5, rtol=2e-3
    )


@pytest.mark.parametrize(
    ("data", "prior", "box"),
    [
        (BMI, None, [(0.3, 0.7), (0.35, 0.9)]),
        (BMI, stats.beta(1, 199), [(0.08, 0.3), (0.05, 0.35)]),
        (jaxel.BanditData([[1, 0], [1, 2]], [0, 1], [(1, 1), (0, 2)]), None, [(0, 1), (0, 1)]),
        (jaxel.BanditData([[1, 0]], [1], [(1, 1), (0, 1000)]), stats.beta(2, 3), [(0, 1), (0, 1)]),
        (typical_data(3, 14), stats.beta(20, 60), [(0, 0.7), (0, 0.7)]),
    ],
)
def test_joint_posterior_equals_a_plain_sum_over_a_box(data, prior, box):
    axes = [np.linspace(*ends, size)[1::2] for ends, size in zip(box, (801, 799), strict=True)]
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    heights = jaxel.log_likelihood(data, points) + (prior.logpdf(points).sum(1) if prior else 0)
    mass = np.exp(heights - heights.max())
    post = jaxel.posterior(data, prior=prior)
    assert_allclose(post.mean, np.average(points, axis=0, weights=mass), atol=2e-4)
    better = np.average(points[:, 1] > 1.2 * points[:, 0], weights=mass)
    assert_allclose(post.probability(lambda a, b: b > 1.2 * a), better, atol=2e-3)
    assert_allclose(post.sample(40_000).mean(axis=0), post.mean, atol=6e-3)


@pytest.mark.parametrize("spread", [2e-2, 1e-3])
def test_both_modes_of_a_joint_prior_are_kept(spread):
    def two_modes(a, b):
        squares = (a - 0.213) ** 2 + (b - 0.377) ** 2, (a - 0.8) ** 2 + (b - 0.151) ** 2
        return np.logaddexp(-squares[0] / (2 * spread**2), np.log(3) - squares[1] / (2 * spread**2))

    assert_allclose(
        jaxel.posterior(SILENT, prior=two_modes).probability_best(), [0.75, 0.25], atol=1e-4
    )


@pytest.mark.long
def test_infinite_prior_keeps_its_nodes_off_a_slanting_edge():
    data, prior = random_data(36, 2, extreme=True), jaxel.beta_prior(0.5, 0.5)
    post, top = jaxel.posterior(data, prior=prior, grid_size=400**2), jaxel.mle(data)
    assert (top.low - 1e-3 < post.mean).all()
    assert (post.mean < top.high + 1e-3).all()


def test_infinite_prior_at_a_slanting_corner_solves():
    data = jaxel.BanditData([[1, 0]], [1], [(1, 1), (0, 1000)])
    post = jaxel.posterior(data, prior=jaxel.beta_prior(0.5, 3), grid_size=300**2)
    # The likelihood is all but base − new/1000, so the two are nearly Beta(1.5, 3) and the prior.
    assert_allclose(post.mean, [1 / 3, 1 / 7], atol=2e-3)


@pytest.mark.parametrize("weights", [[0.5], [[0.5, 0.505]]])
def test_a_likelihood_that_changes_beside_an_infinite_priors_end_is_solved_there(weights):
    data = jaxel.BanditData(weights, [1e-7], (0, 1000))
    options = {"prior": jaxel.beta_prior(0.05, 2), "grid_size": 200**2}
    filled, exact = (jaxel.posterior(data, method=m, **options) for m in ("grid", "exact"))
    at = [1e-9, 1e-7, 1e-3]
    assert_allclose(filled.marginal(0).cdf(at), exact.marginal(0).cdf(at), atol=1e-4)


def test_prior_that_presses_against_a_slanting_edge_is_followed_along_it():
    post = jaxel.posterior(BMI, prior=[stats.norm(0.2, 1e-4), stats.norm(0.9, 1e-5)])
    base = (0.2 / 1e-8 + 2 * 0.9 / 1e-10) / (1 / 1e-8 + 4 / 1e-10)  # the mode on new = 2 × base
    assert_allclose(post.mean, [base, 2 * base], atol=5e-6)


def test_thin_ridge_of_identical_policies_is_resolved():
    one = typical_data(0, 50, 1)
    data = jaxel.BanditData(np.tile(one.weights, 2), one.rewards, (0, 10), np.full(50, 1e6))
    post = jaxel.posterior(data)
    assert_allclose(post.probability_best(), 0.5, atol=1e-4)
    alone = jaxel.posterior(data.select(0)).hpd()
    for target in (0, 1):
        assert_allclose(tuple(post.marginal(target).hpd()), tuple(alone), atol=5e-3 * alone.width)
    profile = jaxel.posterior(data, DIFFERENCE).hpd()
    assert_allclose(tuple(post.combination(DIFFERENCE).hpd()), tuple(profile), rtol=0.02)


@pytest.mark.long
def test_nearly_equal_policies_are_filled_from_few_solves(monkeypatch):
    rng = np.random.default_rng(0)
    weights = np.minimum(rng.exponential(size=(1000, 1)) * rng.uniform(0.99, 1.01, (1000, 2)), 10)
    data = jaxel.BanditData(weights, rng.random(1000) < 0.5, (0, 10))
    exact = jaxel.posterior(data, method="exact").probability_best()
    monkeypatch.delattr(Surface, "log_likelihood")
    assert_allclose(jaxel.posterior(data).probability_best(), exact, atol=1e-4)


def test_a_sub_support_too_narrow_for_an_interval_says_so():
    data = jaxel.BanditData([2, 2, 0], [1, 0, 0], (0, 2), counts=[71, 40, 99])
    with pytest.warns(jaxel.JaxelWarning, match="leave out"):
        jaxel.posterior(data, sub_support=0.9).hpd(0.95)


def test_paper_sub_support_is_the_wilks_interval():
    data = typical_data(0, 40, 1)
    post = jaxel.posterior(data, sub_support=0.9999, grid_size=500)
    assert len(post.grid) == 500
    assert_allclose(post.quantile([0, 1]), jaxel.wilks_interval(data, 0.9999))


@pytest.mark.parametrize(("policies", "contrast"), [(1, None), (2, DIFFERENCE)])
def test_filled_line_is_within_2e5_of_solving_every_point(policies, contrast):
    for seed in range(25):
        data = random_data(seed, policies, extreme=seed % 2)
        filled, exact = (jaxel.posterior(data, contrast, method=m) for m in ("grid", "exact"))
        assert_allclose(filled.cdf(exact.quantile(SHARES)), SHARES, atol=1e-4)
        for level in (0.9, 0.95):
            region = exact.hpd(level)
            assert_allclose(
                tuple(filled.hpd(level)), tuple(region), atol=2e-5 * region.width, rtol=0
            )


@pytest.mark.long
def test_filled_plane_is_within_1e4_of_solving_every_point():
    for seed in range(8):
        data = random_data(seed, 2) if seed % 2 else typical_data(seed, 8 * (seed + 1))
        filled, exact = (
            jaxel.posterior(data, grid_size=400**2, method=m) for m in ("grid", "exact")
        )
        for weights in ([1, 0], [0, 1], [-1, 1]):
            thresholds = exact.combination(weights).quantile(SHARES)
            assert_allclose(filled.combination(weights).cdf(thresholds), SHARES, atol=1e-4)


@pytest.mark.long
def test_fill_does_not_overshoot_at_the_cliff_around_a_flat_top():
    weights = [[1.18, 1], [3, 3], [1, 0.5], [1.59, 3]]
    data = jaxel.BanditData(weights, [1, 1, 0, 0], (0.5, 3), [5e6, 5e6, 6e6, 3e6])
    filled, exact = (jaxel.posterior(data, method=method) for method in ("grid", "exact"))
    assert_allclose(filled.probability_best(), exact.probability_best(), atol=1e-4)
    assert len(filled.marginal(1).hpd(0.5).intervals) == 1


@pytest.mark.long
def test_marginals_under_a_flat_prior_are_never_split():
    no_overlap = jaxel.BanditData([[1, 0], [1, 0]], [0, 1], [(1, 1), (0, 10)], [20, 20])
    for prior in (None, [stats.beta(2, 2), None]):
        region = jaxel.posterior(no_overlap, prior=prior).marginal(1).hpd(0.5)
        assert_allclose(tuple(region), [0.25, 0.75], atol=1e-3)
    for seed in range(20):
        post = jaxel.posterior(random_data(seed, 2), grid_size=300**2)
        for line in (post.marginal(0), post.marginal(1), post.combination(DIFFERENCE)):
            for level in (0.5, 0.95):
                assert_allclose(np.diff(line.cdf(list(line.hpd(level)))), level, atol=2e-3)


def test_improper_prior_is_taken_where_the_posterior_is_proper():
    post = jaxel.posterior(greedy_data(1, 3), prior=lambda v: -np.log(v) - np.log1p(-v))
    assert_allclose(post.cdf(stats.beta(1, 3).ppf(SHARES)), SHARES, atol=1e-5)


def test_prior_that_jumps_across_cells_warns_and_a_constant_one_is_flat():
    with pytest.warns(jaxel.JaxelWarning, match="sharply"):
        jaxel.posterior(SILENT, prior=lambda a, b: np.where(b > a, 0, -50))
    assert_allclose(jaxel.posterior(greedy_data(7, 3), prior=lambda v: 0.0).mean, 8 / 12, atol=1e-6)


@pytest.mark.usefixtures("each_backend")
@pytest.mark.long
def test_a_result_does_not_depend_on_its_batch():
    datasets = [typical_data(seed % 40, 5 + 9 * (seed % 40), 1) for seed in range(45)]
    together = list(grid_posteriors(datasets))
    intervals = wilks_intervals(datasets, [0.9, 0.95])
    assert together[41] is together[1]
    for index in (0, 17, 44):
        assert_array_equal(together[index].density, jaxel.posterior(datasets[index]).density)
        assert_array_equal(intervals[index], wilks_intervals([datasets[index]], [0.9, 0.95])[0])
        assert_allclose(intervals[index, 1], jaxel.wilks_interval(datasets[index]), rtol=1e-12)


@pytest.mark.usefixtures("each_backend")
@pytest.mark.long
def test_a_studys_intervals_are_those_of_solving_every_point():
    datasets = [typical_data(seed, 5 + 9 * seed, 1) for seed in range(30)]
    datasets.append(jaxel.BanditData([0, 2, 2], [0, 0, 1], (0, 10), [3e9, 5e8, 5e8]))  # cliffs
    found, means = HPDMethod().intervals_and_estimates(datasets, [0.9, 0.95])
    for data, ends, mean in zip(datasets, found, means, strict=True):
        exact = jaxel.posterior(data, method="exact", sub_support=0.9999)
        expected = [exact.hpd(level).intervals for level in (0.9, 0.95)]
        assert_allclose(ends, expected, rtol=0, atol=1e-4 * np.ptp(expected[0]))
        assert_allclose(mean, exact.mean, rtol=0, atol=1e-4 * np.ptp(expected[0]))


def test_plots_return_labelled_axes():
    joint = jaxel.posterior(SILENT, prior=stats.beta(3, 3), grid_size=60**2)
    axes = joint.plot(event=lambda base, new: new > base)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("base", "new")
    assert joint.combination(DIFFERENCE).plot().get_xlabel() == "new − base"


def test_arviz_summarises_the_draws_of_a_closed_form():
    import arviz_stats

    law, post = stats.beta(8, 4), jaxel.posterior(greedy_data(7, 3))
    table = arviz_stats.summary(post.to_arviz(size=20_000), kind="stats", round_to="none")
    assert list(table.index) == [f"value[{post.names[0]}]"]
    assert_allclose(table[["mean", "sd"]].iloc[0], [law.mean(), law.std()], atol=0.004)
