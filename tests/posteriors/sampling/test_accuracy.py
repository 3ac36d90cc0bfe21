import numpy as np
import pytest
from scipy import stats

import jaxel
from jaxel.bandits.surface import Surface
from jaxel.posteriors.sampling import run as sampling
from tests.posteriors.sampling.logs import assert_within_error, betas, contextual, exact_best, trial

EVENTS = [
    lambda a, b: b > a,
    lambda a, b: b > 1.2 * a,
    lambda a, b: b > a + 0.05,
    lambda a, b: (a > 0.55) & (b < 0.7),
]


@pytest.fixture
def chains_only(monkeypatch):
    monkeypatch.setattr(sampling, "WORST_PARETO_K", -np.inf)


@pytest.mark.parametrize("events", [14, 118, 1024])
def test_two_policies_agree_with_the_grid(events):
    data = contextual(events, 2)
    grid, draws = jaxel.posterior(data), jaxel.posterior(data, method="draws")
    assert draws.sampler.effective_size >= 20_000
    assert draws.sampler.pareto_k <= 0.7
    for event in EVENTS:
        assert draws.probability(event) == pytest.approx(grid.probability(event), abs=0.01)
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    for row in ([1, 0], [0, 1], [-1, 1]):
        found = draws.combination(row).cdf(grid.combination(row).quantile(shares))
        np.testing.assert_allclose(found, shares, atol=0.01)
    assert_within_error(draws.mean, grid.mean)


@pytest.mark.long
def test_three_policies_agree_with_a_brute_force_grid():
    data, side = contextual(30, 3), 40
    points = (np.indices((side,) * 3).reshape(3, -1).T + 0.5) / side
    mass = np.exp(jaxel.log_likelihood(data, points))
    mass /= mass.sum()
    draws = jaxel.posterior(data)
    leaders = points == points.max(axis=1, keepdims=True)
    best = mass @ (leaders / leaders.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(draws.probability_best(), best, atol=0.01)
    for event in (lambda a, b, c: (a > 0.5) & (c < 0.7), lambda a, b, c: a + b > 2 * c + 1 / 80):
        assert draws.probability(event) == pytest.approx(mass @ event(*points.T), abs=0.01)


@pytest.mark.parametrize("method", ["importance sampling", "Markov chains"])
@pytest.mark.long
def test_standard_errors_match_the_errors_over_seeds(method, request):
    if method == "Markov chains":
        request.getfixturevalue("chains_only")
    counts = [3, 7], [1, 5]
    laws, scores = betas(*counts), []
    for seed in range(24 if method == "importance sampling" else 8):
        found = jaxel.posterior(trial(*counts), method="draws", seed=seed, effective_size=1000)
        assert found.sampler.method == method
        shares = np.array([0.1, 0.5, 0.9])
        pairs = [(found.marginal(j).cdf(law.ppf(shares)), shares) for j, law in enumerate(laws)]
        pairs.append((found.mean, [law.mean() for law in laws]))
        given = found.probability(lambda a, b: a < laws[0].median(), given=lambda a, b: b > 0.6)
        pairs += [(given, 0.5), (found.probability_best()[0], exact_best(laws)[0])]
        scores += [np.ravel((value - exact) / value.standard_error) for value, exact in pairs]
    assert 0.75 < np.sqrt(np.mean(np.concatenate(scores) ** 2)) < 1.3


def test_five_policies_agree_with_the_closed_form():
    counts = [0, 4, 30, 300, 2], [1, 3, 25, 260, 9]
    found = jaxel.posterior(trial(*counts), effective_size=4000)
    assert_within_error(found.probability_best(), exact_best(betas(*counts)))


def test_identical_policies_among_five_are_equally_likely_to_be_best():
    four = contextual(118, 4)
    leader = (four.rewards @ four.weights / four.weights.sum(axis=0)).argmax()
    data = jaxel.BanditData(four.weights[:, [0, 1, 2, 3, leader]], four.rewards, (0, 5))
    found = jaxel.posterior(data, effective_size=4000)
    first, twin = found.probability_best()[[leader, 4]]
    assert first > 0.1
    errors = found.probability_best().standard_error
    assert abs(first - twin) < 3 * (errors[leader] + errors[4])


@pytest.mark.parametrize(
    ("weights", "rewards", "bounds", "counts"),
    [
        ([[1, 2], [1, 0]], [0, 0], [(1, 1), (0, 2)], [500, 500]),  # piled against an edge
        ([[1, 2], [1, 0], [1, 2]], [1, 0, 0], [(1, 1), (0, 2)], [5e6, 1e7, 5e6]),
        ([[2, 2], [2, 2], [0, 0]], [1, 0, 0], (0, 2), [3e5, 2e5, 5e5]),  # a thin ridge
        ([[0, 0]], [1], (0, 10), [3]),  # flat everywhere
        ([[1, 0.5], [0.5, 1.2]], [1, 0], (0, 1e4), [4e3, 5e3]),  # a wide flat top
    ],
)
@pytest.mark.long
def test_hard_shapes_agree_with_the_grid(weights, rewards, bounds, counts):
    data, shares = jaxel.BanditData(weights, rewards, bounds, counts), np.array([0.05, 0.5, 0.95])
    grid, draws = jaxel.posterior(data), jaxel.posterior(data, method="draws", effective_size=4000)
    for target in range(2):
        found = draws.marginal(target).cdf(grid.marginal(target).quantile(shares))
        assert_within_error(found, shares)


def test_contrasts_are_on_the_scale_of_the_rewards():
    data = trial([12, 20], [9, 4], reward_range=(-5, 15))
    for contrast in ([-3, 3], [[1, 0], [-1, 1]]):
        draws = jaxel.posterior(data, contrast, method="draws", effective_size=4000)
        assert_within_error(draws.mean, jaxel.posterior(data, contrast).mean)


@pytest.mark.long
def test_chains_keep_to_a_prior_with_a_hard_edge(chains_only):
    data, prior = trial([3, 7], [1, 5]), lambda a, b: np.where(b > a, 0, -np.inf)
    with pytest.warns(jaxel.JaxelWarning, match="rules out"):
        found = jaxel.posterior(data, prior=prior, method="draws", effective_size=1000)
    first, second = (law.rvs(10**6, random_state=i) for i, law in enumerate(betas([3, 7], [1, 5])))
    assert found.sampler.r_hat < 1.05
    assert_within_error(found.mean, [first[second > first].mean(), second[second > first].mean()])


@pytest.mark.long
def test_no_number_is_given_when_the_chains_fail_too(chains_only, monkeypatch):
    monkeypatch.setattr(sampling, "WORST_R_HAT", 0.5)
    monkeypatch.setattr(sampling, "_LEAST_CHAIN_STEPS", 10)
    with pytest.raises(jaxel.SolverError, match="so did Markov chains"):
        jaxel.posterior(trial([3, 7], [1, 5]), method="draws", effective_size=100)


def test_a_failed_solve_is_not_taken_for_zero_likelihood(monkeypatch):
    from jaxel.bandits import surface
    from jaxel.solver.problem import Status

    def failing(moments, points, *others, solve=surface.solve, **options):
        solved = solve(moments, points, *others, **options)
        return solved._replace(
            log_likelihood=np.where(points[0] < 0.2, np.nan, solved.log_likelihood),
            status=np.where(points[0] < 0.2, Status.STEP_LIMIT, solved.status),
        )

    monkeypatch.setattr(surface, "solve", failing)
    with pytest.raises(jaxel.SolverError, match="solver failed"):
        jaxel.posterior(trial([3, 7], [1, 5]), method="draws", effective_size=1000)


def test_variational_fit_says_that_it_is_uncorrected_and_is_near_on_a_large_log():
    counts = [300, 320], [200, 190]
    with pytest.warns(jaxel.JaxelWarning, match="not corrected"):
        fit = jaxel.posterior(trial(*counts), method="variational")
    assert "uncorrected" in repr(fit)
    np.testing.assert_allclose(fit.probability_best(), exact_best(betas(*counts)), atol=0.01)


def test_variational_fit_has_a_full_covariance():
    data = jaxel.BanditData([[2, 2], [2, 2], [0, 0]], [1, 0, 0], (0, 2), [300, 200, 500])
    with pytest.warns(jaxel.JaxelWarning, match="not corrected"):
        draws = jaxel.posterior(data, method="variational").sample(4000)
    assert stats.pearsonr(*draws.T).statistic > 0.98


def test_draws_follow_a_band_of_values_as_thin_as_the_weight_bounds():
    weights = [[1, 1.004], [1, 0.995], [1, 1.002], [1, 0.997]]
    data = jaxel.BanditData(weights, [1, 1, 0, 0], [(1, 1), (0.99, 1.01)], [9, 5, 4, 6])
    grid, drawn = (jaxel.posterior(data, method=method) for method in ("grid", "draws"))
    assert drawn.sampler.method == "importance sampling"
    assert_within_error(drawn.probability_greater(1, 0), grid.probability_greater(1, 0))
    assert_within_error(drawn.probability(lambda a, b: a < 0.5), grid.marginal(0).cdf(0.5))


@pytest.mark.parametrize("events", [12, 600])
def test_solves_by_matrix_products_are_those_of_the_careful_solver(events):
    data, rng = contextual(events, 3), np.random.default_rng(0)
    surface = Surface(data._atoms, np.eye(3))
    for spread in (0.03, 0.03, 0.4):  # the later rounds start from the earlier ones
        points = jaxel.mle(data).value + spread * rng.normal(size=(200, 3))
        heights, _, unsettled = surface.solve(points.T)
        assert not unsettled.any()
        np.testing.assert_allclose(heights, jaxel.log_likelihood(data, points), 1e-9, 1e-8)


def test_a_band_of_values_holds_the_hpd_region_and_takes_a_prior_that_is_infinite_at_an_end():
    data = jaxel.BanditData([[1, 1.5], [1, 0.5]], [1, 0], [(1, 1), (0.5, 1.5)], [5, 5])
    region = jaxel.posterior(data, method="draws", effective_size=1000).hpd(0.95)
    assert region.contains([[0.5, 0.7], [0.5, 0.9], [0.3, 0.95]]).tolist() == [True, False, False]
    data = jaxel.BanditData(
        [[1, 1.4], [1, 0.6]] * 2, [1, 1, 0, 0], [(1, 1), (0, 1.5)], [48, 45, 2, 5]
    )
    prior = jaxel.beta_prior(0.5, 0.5)
    drawn = jaxel.posterior(data, prior=prior, method="draws", effective_size=2000)
    assert_within_error(drawn.mean, jaxel.posterior(data, prior=prior).mean)
